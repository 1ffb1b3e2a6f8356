"""The portfolio game's Nash equilibrium in constant amounts.

Agent i's reward is fᵢ = −exp(−wᵢ·x). Under constant actions 𝓛fᵢ = Λᵢ(u) fᵢ, so Vᵢ = fᵢ / (β − Λᵢ), and in
equilibrium each uᵢ minimises Λᵢ, which is convex in it.
"""

import numpy as np
import torch
from scipy.optimize import root

from jumpcontrol.model.jumps import PoissonJumps
from jumpcontrol.problems.game import PortfolioGame
from jumpcontrol.problems.references.reference import Reference


def solve_nash(game: PortfolioGame) -> tuple[np.ndarray, np.ndarray] | None:
    """The actions and the growth rates Λ, each `[n]`; None if no equilibrium is found."""
    assert isinstance(game.jumps, PoissonJumps)
    b, loadings = game.b.numpy(), game.loadings.numpy()
    marks, rates = game.jumps.marks.numpy().T, game.jumps.rates.numpy()
    weights = np.diag(game.own_weight.numpy()) - game.total_weight.numpy()[:, None]

    def exposures(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of wᵢ·X to each Brownian motion and each jump source, both `[n, n+1]`."""
        return (weights * u) @ loadings, (weights * u) @ marks

    def marginal_growth(u: np.ndarray) -> np.ndarray:
        """∂Λᵢ/∂uᵢ over wᵢᵢ."""
        diffusive, jumps = exposures(u)
        return -b + (diffusive * loadings).sum(1) - (np.expm1(-jumps) * marks) @ rates

    with np.errstate(over="ignore", invalid="ignore"):
        u = root(marginal_growth, np.zeros(len(b)), tol=1e-13).x
        if not np.abs(marginal_growth(u)).max() <= 1e-10 * np.abs(b).max() or not weights.diagonal().all():
            return None
    diffusive, jumps = exposures(u)
    return u, -weights @ (u * b) + (diffusive**2).sum(1) / 2 + (np.expm1(-jumps) + jumps) @ rates


def nash_reference(game: PortfolioGame) -> Reference | None:
    equilibrium = solve_nash(game)
    if equilibrium is None or (equilibrium[1] >= game.discount).any():
        return None
    actions, growth = map(torch.from_numpy, equilibrium)
    return Reference.closed_form(
        lambda t, x: game.reward(t, x, actions.expand_as(x)) / (game.discount - growth),
        lambda t, x: actions.expand_as(x),
    )
