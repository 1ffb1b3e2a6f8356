import math

import pytest
import torch
from torch.distributions import Normal

from jumpcontrol import CompoundPoisson, PoissonJumps, Problem
from jumpcontrol.model.system import System

MARKS = torch.linspace(-1, 2, 12, dtype=torch.float64)
RATES = torch.linspace(3, 0, 12, dtype=torch.float64)


class Jumpy(Problem):
    def __init__(self, jumps):
        super().__init__(initial_state=[1.0], action_dim=1, discount=1.0, jumps=jumps)

    def jump(self, t, x, u, z):
        return x * z.exp()

    def jump_intensity(self, t, x, u):
        return u[:, 0] ** 2


def arguments(jumps, rows, kind=Jumpy):
    ones = torch.ones(rows, 1, dtype=torch.float64)
    return System(kind(jumps), torch.float64), 0 * ones, 2 * ones, 3 * ones


def seeded():
    return torch.Generator().manual_seed(0)


def test_a_few_fixed_marks_are_summed_exactly():
    jumps, rates = System.jump_nodes(*arguments(PoissonJumps(MARKS, RATES), 3), 12, seeded())
    expected = 9 * (RATES * (2 * MARKS.exp()) ** 2).sum()
    torch.testing.assert_close((rates * jumps[..., 0] ** 2).sum(0), expected.expand(3))


@pytest.mark.parametrize(
    ("law", "second_moment"),
    [
        (PoissonJumps(MARKS, RATES), float((RATES * (2 * MARKS).exp()).sum())),
        (CompoundPoisson(0.7, Normal(-0.1, 0.2)), 0.7 * math.exp(-0.2 + 2 * 0.04)),
    ],
)
def test_sampled_nodes_are_unbiased(law, second_moment):
    jumps, rates = System.jump_nodes(*arguments(law, 5000), 4, seeded())
    assert jumps.shape == (4, 5000, 1)
    assert float((rates * jumps[..., 0] ** 2).sum(0).mean()) == pytest.approx(36 * second_moment, rel=2e-3)


@pytest.mark.parametrize("law", [PoissonJumps(MARKS, RATES), CompoundPoisson(0.7, Normal(0.0, 1.0))])
def test_copies_share_their_marks(law):
    jumps, _ = System.jump_nodes(*arguments(law, 20), 4, seeded(), copies=2)
    assert torch.equal(jumps[:, :10], jumps[:, 10:])
    assert not torch.equal(jumps[:, :5], jumps[:, 5:10])


def test_the_compensator_and_its_gradient_match_the_closed_form():
    system, t, x, u = arguments(CompoundPoisson(0.7, Normal(-0.1, 0.2)), 2000)
    mean = System.compensator(system, t, x, u.requires_grad_(), seeded()).mean()
    mean.backward()
    assert mean.item() == pytest.approx(0.7 * 9 * 2 * math.exp(-0.08), rel=1e-4)
    assert u.grad.sum().item() == pytest.approx(0.7 * 6 * 2 * math.exp(-0.08), rel=1e-4)


def test_a_hook_replaces_the_sum():
    class Hooked(Jumpy):
        def compensator(self, t, x, u):
            return x + u

    assert System.compensator(*arguments(PoissonJumps(MARKS, RATES), 1, Hooked), seeded()).tolist() == [[5.0]]
