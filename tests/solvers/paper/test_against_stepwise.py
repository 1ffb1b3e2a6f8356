"""The batched method is Algorithm 1: on the same noise, the printed loop ends with the same parameters."""

from dataclasses import replace

import pytest
import torch
from support.paper_runs import Harvest, paper_module, train, weights

from benchmarks.stepwise import Stepwise
from jumpcontrol.problems.game import PortfolioGame
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.lq_time_dependent import PeriodicLQ
from jumpcontrol.problems.merton import EntropyMerton
from jumpcontrol.solvers.paper import method as method_module
from jumpcontrol.solvers.paper import tape

CORRECTED = {"td_error": "corrected"}
EARLY = {"advantage_before_update": True, "polyak": 0}
AUTHORS = CORRECTED | EARLY | {"advantage": "corrected", "detach_martingale": True}
PAIRED = {"advantage": "paired"}
CASES = {
    "plain": (LQ(dim=2), 0.05, {}),
    "corrected": (LQ(dim=2), 0.05, CORRECTED),
    "corrected advantage": (LQ(dim=2), 0.05, {"advantage": "corrected"}),
    "slower critic": (PeriodicLQ(), 0.0, {"k_critic": 7, "k_actor": 3}),
    "dividing cadences": (LQ(dim=1), 0.0, {"steps": 20, "k_critic": 5, "k_actor": 10}),
    "flow past its warm-up": (
        EntropyMerton(),
        0.05,
        {"steps": 9, "k_critic": 1, "k_actor": 1, "iterations": 4},
    ),
    "game": (PortfolioGame(agents=3), 0.0, {}),
    "corrected game": (PortfolioGame(agents=2), 0.05, CORRECTED),
    "horizon": (Harvest(compound=True), 0.1, {"steps": 21, "model": "gaussian"}),
    "corrected horizon": (Harvest(), 0.1, {"steps": 21, **CORRECTED}),
    "detached": (LQ(dim=2, jump_rate=(1.0, 2.0)), 0.05, AUTHORS),
    "detached game": (PortfolioGame(agents=2), 0.0, AUTHORS),
    "detached on a logarithm": (Harvest(), 0.1, {"steps": 21, "model": "gaussian", **AUTHORS}),
    "paired game": (PortfolioGame(agents=3), 0.0, PAIRED | EARLY),
    "paired within bounds": (Harvest(compound=True), 0.1, {"steps": 21, "model": "gaussian", **PAIRED}),
    "paired flow": (EntropyMerton(), 0.05, {"steps": 9, "k_critic": 1, "k_actor": 1, "iterations": 4, **PAIRED}),
}


def assert_same_as_stepwise(problem, gamma, settings, monkeypatch):
    starts, steps, roll_out = [], [], method_module.roll_out

    def recorded(system, actor, tape, x, first_step, dt, draws, noises, restart):
        starts.extend([x] * (first_step == 0))
        # The printed loop works fixed marks out from the raw noise by itself.
        raw = [replace(noise, events=None) for noise in noises]
        steps.extend(zip(draws.flatten(1, 2).mT, raw, strict=True))
        return roll_out(system, actor, tape, x, first_step, dt, draws, noises, restart)

    monkeypatch.setattr(method_module, "roll_out", recorded)
    settings = {"iterations": 2, "steps": 23, "k_critic": 3, "k_actor": 7, "batch_size": 8} | settings
    module = paper_module(problem, gamma, dtype=torch.float64, **settings)
    method = module.method
    untrained = weights(method.actor), weights(method.critic)
    train(module)

    loop = Stepwise(method.system, method.region, gamma, 0, method.settings)
    loop.start, loop.draw = iter(starts).__next__, iter(steps).__next__
    for _ in range(settings["iterations"]):
        loop.run_iteration()
    for name in ("actor", "critic", "target"):
        ours, printed = weights(getattr(method, name)), weights(getattr(loop, name))
        torch.testing.assert_close(ours, printed, atol=1e-9, rtol=0)
    for before, net in zip(untrained, (method.actor, method.critic), strict=True):
        assert (weights(net) - before).abs().max() > 1e-4


@pytest.mark.parametrize("case", CASES)
def test_same_parameters_as_the_printed_loop(case, monkeypatch):
    assert_same_as_stepwise(*CASES[case], monkeypatch)


def test_the_tape_gives_the_same_in_torch_as_on_other_devices(monkeypatch):
    monkeypatch.setattr(tape, "_library", lambda like: torch)
    assert_same_as_stepwise(*CASES["detached game"], monkeypatch)


def test_the_tape_gives_the_same_in_chunks(monkeypatch):
    monkeypatch.setattr(tape, "_CACHED_NUMBERS", 200)
    assert_same_as_stepwise(*CASES["detached"], monkeypatch)
