"""The local solution, against Riccati equations that SciPy solves and against stored optimal paths."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support.known_problems import stated
from support.runs import Landing
from support.training import LEAN, prepared, queries, train, trained_answer

from benchmarks.cases import case
from benchmarks.derived import derived_problem
from benchmarks.score import errors_of
from jumpcontrol import Problem
from jumpcontrol.problems.lq import LQ


def linearised(name):
    """The problem with its drift linearised at rest, its test states, and its value and action at them."""
    full = case(name)
    d, rest = full.state_dim, torch.zeros(full.state_dim + full.action_dim, dtype=torch.float64)
    at = lambda function: lambda w: function(w[None, :1] * 0, w[None, :d], w[None, d:])[0]  # noqa: E731
    for key, value in vars(full).items():
        if isinstance(value, np.ndarray):
            vars(full)[key] = torch.tensor(value)
    moves = torch.autograd.functional.jacobian(at(full.drift), rest)
    cost = -torch.autograd.functional.hessian(at(full.reward), rest).numpy() / 2
    last = -torch.autograd.functional.hessian(lambda x: full.terminal_reward(x[None])[0], rest[:d]).numpy() / 2
    (A, B), Q, R = np.split(moves.numpy(), [d], 1), cost[:d, :d], cost[d:, d:]

    def riccati(_, flat):
        P = flat.reshape(d, d)
        return (A.T @ P + P @ A + Q - P @ B @ np.linalg.solve(R, B.T @ P)).ravel()

    P = torch.tensor(solve_ivp(riccati, (0, full.horizon), last.ravel(), "BDF", rtol=1e-7).y[:, -1].reshape(d, d))
    keywords = {name: getattr(full, name) for name in ("initial_state", "initial_spread", "action_dim", "horizon")}
    problem = stated(
        Problem,
        keywords | {"discount": 0.0},
        drift=lambda t, x, u: torch.cat([x, u], 1) @ moves.T.to(x),
        reward=full.reward,
        terminal_reward=full.terminal_reward,
    )()
    problem.states = full.states
    problem.exact = lambda t, x: (-((x @ P) * x).sum(1), -x @ P @ torch.tensor(np.linalg.solve(R, B.T).T))
    return problem


@pytest.mark.parametrize("name", ["satellite", "burgers"])
def test_a_linearised_public_problem_is_solved(name):
    """One is unstable without feedback, and the other stiff too. A plain start had errors above 10."""
    problem = linearised(name)
    method = train(prepared(problem, max_iterations=32, **LEAN))
    assert max(errors_of(problem, queries(method)).values()) < 3e-3


def test_a_plan_far_from_the_start_meets_a_heavy_terminal_penalty():
    method = prepared(case("quadcopter"), **LEAN).method
    assert max(errors_of(case("quadcopter"), queries(method)).values()) < 1e-3


def test_training_does_not_spoil_a_local_solution_that_is_nearly_right():
    """With the critic's unit that of the whole value, its noise grew until the action's error was 0.08."""
    method = train(prepared(case("tuberculosis"), iterations=96, **LEAN))
    assert max(errors_of(case("tuberculosis"), queries(method)).values()) < 1e-3
    assert method.recent["surprise"] < 0.02


def test_a_better_peak_past_a_valley_is_planned_for():
    """At the near peak the action at the start is 0."""
    problem = case("two_peaks")
    start = problem.initial_state[None]
    assert queries(prepared(problem, **LEAN).method).action(0 * start, start).item() > 0.5


@pytest.mark.parametrize("gamma", [0.0, 0.05])
def test_an_exact_local_solution_needs_no_training(gamma):
    method = train(prepared(LQ(dim=1), gamma, **LEAN))
    assert method.iteration == 3
    x = method.region.centre[None]
    assert queries(method).action(0 * x, x).item() == pytest.approx(-0.2440, rel=1e-3)
    assert gamma or queries(method).value(0 * x, x).item() == pytest.approx(-12.255, rel=3e-3)


def test_a_plan_without_a_horizon_comes_to_rest():
    """Rewards are high far out, but only in passing. A plan that ended there had three times the distance."""
    problem = derived_problem(8)
    t, x = torch.zeros(1, 1, dtype=torch.float64), problem.initial_state[None]
    for _ in range(1000):
        x = x + 0.02 * (problem.drift(t, x, problem.exact(t, x)[1]) + problem.unit * (problem.rates @ problem.leaps))
    end = prepared(problem, **LEAN).method.paths.plan.states[-1]
    assert ((end - x) / problem.unit).norm() < 0.7 * (x / problem.unit).norm()


def test_a_local_solution_jumps_at_a_date():
    """dX = b u dt at the cost ∫ u² + X², with b = 1 and then 3: u = −b x / (1 + ∫ b²). A spline would overshoot."""
    problem = stated(
        Problem,
        {"initial_state": [1.0], "action_dim": 1, "discount": 0.0, "horizon": 1.0, "dates": [0.5]},
        drift=lambda t, x, u: (1 + 2 * (t >= 0.5)) * u,
        reward=lambda t, x, u: -(u[:, 0] ** 2),
        terminal_reward=lambda x: -(x[:, 0] ** 2),
    )
    t = torch.tensor([[0.48], [0.499], [0.501], [0.52]])
    wanted = -(1 + 2 * (t >= 0.5)) / (1 + (0.5 - t).relu() + 9 * (1 - t.clamp_min(0.5)))
    action = queries(prepared(problem(), **LEAN).method).action(t, torch.ones_like(t))
    torch.testing.assert_close(action, wanted, rtol=0.02, atol=0)


def test_a_local_solution_leaves_out_an_integer_state():
    """Its quadratic in the income put the high one's value below the low one's, and training did not recover."""
    errors = errors_of(case("huggett"), trained_answer(case("huggett"), 128))
    assert max(errors.values()) < 0.3


def test_a_local_solution_is_averaged_over_time_only_if_that_costs_little():
    for problem, is_steady in [(derived_problem(11), True), (Landing(), False)]:
        assert (prepared(problem, **LEAN).method.actor.local.pieces == 0) == is_steady
