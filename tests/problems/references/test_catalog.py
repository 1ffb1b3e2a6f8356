import pytest
import torch
from support.grid_problems import Escape

from jumpcontrol.errors import InputError
from jumpcontrol.problems.catalog import describe
from jumpcontrol.problems.lq import LQ
from jumpcontrol.problems.references.catalog import reference_for


class Costlier(LQ):
    def reward(self, t, x, u):
        return 2 * super().reward(t, x, u)


def test_a_subclass_gets_no_reference():
    assert describe(Costlier()) is None
    assert reference_for(Costlier(), 0.0) is None


@pytest.mark.parametrize(
    "edit",
    [
        lambda problem: setattr(problem, "discount", 0.5),
        lambda problem: setattr(problem, "drift", lambda t, x, u: u),
        lambda problem: setattr(problem.jumps, "compensated", False),
        lambda problem: problem.jumps.rates.mul_(2),
        lambda problem: problem.action_low.zero_(),
    ],
)
def test_an_edited_problem_gets_no_reference(edit):
    problem = LQ()
    edit(problem)
    assert reference_for(problem, 0.0) is None


def test_the_problems_precision_does_not_reach_its_reference():
    t, x = torch.zeros(1, 1).double(), torch.ones(1, 5).double()
    assert reference_for(LQ().float().eval(), 0.1).value(t, x) == reference_for(LQ(), 0.1).value(t, x)


def test_an_unknown_solver_is_refused():
    with pytest.raises(InputError, match="default, grid or pinn, got 'pin'"):
        reference_for(LQ(), 0.0, "pin")


def test_the_grid_is_a_reference_for_any_small_problem():
    problem = Escape()
    reference, (t, x) = reference_for(problem, 0.0, "grid"), problem.states(100)
    torch.testing.assert_close(
        (reference.value(t, x)[:, 0], reference.policy(t, x).mean()), problem.exact(t, x), atol=2e-4, rtol=0
    )
    with pytest.raises(InputError, match="at most 3 continuous states"):
        reference_for(LQ(), 0.0, "grid")
