"""The scorer's rules and the random problems' seeds. tests/verification holds their truths against simulation."""

from types import SimpleNamespace

import pytest
import torch

from benchmarks.random_problems import KEYWORDS, keyword_problem, random_problem
from benchmarks.score import problem_named, score
from jumpcontrol import check_problem


@pytest.mark.parametrize(
    ("factor", "status", "outcome"),
    [
        (1.03, "converged", "solved"),
        (1.03, "unconverged", "rejected"),
        (1.1, "converged", "missed"),
        (1.2, "unconverged", "missed"),
        (1.2, "converged", "WRONG"),
    ],
)
def test_an_outcome_follows_from_the_error_and_the_status(factor, status, outcome):
    firm = problem_named("firm")
    answer = SimpleNamespace(
        value=lambda t, x: firm.exact(t, x)[0],
        action=lambda t, x: factor * firm.exact(t, x)[1],
        status=status,
        method="",
        verification=SimpleNamespace(advice=""),
    )
    result = score(firm, answer)
    assert result.outcome == outcome
    assert result.errors["action"] == pytest.approx((factor - 1) ** 2)


def test_a_seed_is_one_valid_problem_and_a_third_have_many_states():
    problems = [random_problem(seed) for seed in range(45)]
    for problem in problems:
        check_problem(problem)
    assert sum(problem.state_dim >= 5 for problem in problems) == 15
    assert torch.equal(random_problem(1).mixing, problems[1].mixing)


@pytest.mark.parametrize("keyword", KEYWORDS)
def test_each_keyword_has_a_valid_problem_with_five_states_or_more(keyword):
    problem = keyword_problem(keyword)
    check_problem(problem)
    assert problem.state_dim >= 5
