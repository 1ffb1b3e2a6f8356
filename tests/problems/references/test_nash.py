import numpy as np
import torch
from support.hjb import hjb_residual

from jumpcontrol.problems.game import PortfolioGame
from jumpcontrol.problems.references.catalog import reference_for


def test_no_agent_gains_by_deviating_when_all_differ():
    game = PortfolioGame(
        agents=3,
        b=[0.05, 0.2, -0.03],
        sigma=[0.5, 0.1, -0.2],
        jump_size=[0.2, -0.4, 0.1],
        jump_rate=[0.2, 1.0, 0.0],
        common_jump_size=[-0.3, 0.2, 0.1],
        competition=[0.9, -0.3, 0.2],
        risk_tolerance=[1.0, 2.0, 0.5],
    )
    assert hjb_residual(game, reference_for(game, 0.0), 0.0) < 1e-9


def test_the_value_agrees_with_simulation():
    """Constant actions let wealth be drawn exactly at an exponential time τ, and V = E f(X_τ) / β."""
    game, paths, random = PortfolioGame(agents=5), 400_000, np.random.default_rng(0)
    reference, origin = reference_for(game, 0.0), torch.zeros(1, 5, dtype=torch.float64)
    t, u = origin[:, :1], reference.policy(origin[:, :1], origin).mean()
    time = random.exponential(1 / game.discount, (paths, 1))
    expected_jumps = game.jumps.rates.numpy() * time
    x = (
        time * game.drift(t, origin, u).numpy()
        + np.sqrt(time) * random.normal(size=(paths, 6)) @ game.diffusion(t, origin, u)[0].T.numpy()
        + (random.poisson(expected_jumps) - expected_jumps) @ game.jump(t, origin, u, game.jumps.marks).numpy()
    )
    returns = game.reward(t, torch.tensor(x), u) / game.discount
    standard_error = returns.std(0) / paths**0.5
    assert standard_error.max() < 2e-4
    assert ((returns.mean(0) - reference.value(t, origin)[0]).abs() < 4 * standard_error).all()


def test_there_is_no_reference_with_entropy_or_for_an_infinite_value():
    assert reference_for(PortfolioGame(agents=2), 0.1) is None
    rival_wins = PortfolioGame(agents=2, b=[0.0, 0.5], competition=[0.9, 0.0], discount=0.01)
    assert reference_for(rival_wins, 0.0) is None
