import math

import pytest
import torch
from support.sketches import KEYWORDS, seeded, sketch
from support.solutions import on_a_grid

from jumpcontrol import load
from jumpcontrol.errors import InputError
from jumpcontrol.storage.files import read_file, write_file

pytestmark = pytest.mark.filterwarnings("error::jumpcontrol.solution.ExtrapolationWarning")


def solved(name):
    return on_a_grid(name)[0]


def starts(solution, count=40):
    return solution._contents.region.sample(count, seeded(1))


@pytest.mark.parametrize("name", KEYWORDS)
def test_a_file_answers_the_same_without_the_class(name, tmp_path):
    (solution := solved(name)).save(tmp_path / "solution.pt")
    x, loaded = starts(solution), load(tmp_path)
    for query in ("value", "action", "sample", "stops"):
        torch.testing.assert_close(getattr(loaded, query)(0.0, x), getattr(solution, query)(0.0, x))
    assert loaded.average_reward == solution.average_reward and loaded.method == "grid"
    again = load(tmp_path, problem=sketch(**KEYWORDS[name]))
    assert torch.equal(again.simulate(3, steps=4).states, solution.simulate(3, steps=4).states)


@pytest.mark.parametrize("name", ["constrain", "choices"])
def test_the_exported_control_keeps_the_constraint_and_the_choices(name, monkeypatch):
    # Tracing takes time in proportion, and a linear drift needs no more.
    monkeypatch.setattr("jumpcontrol.model.constraint._ITERATIONS", 2)
    solution = solved(name)
    x = starts(solution).float()
    torch.testing.assert_close(solution.export().module()(0 * x[:, :1], x), solution.action(0.0, x))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("exit", {"boundary": ("exit", "reflect")}, "boundary"),
        ("exit", {"exit_reward": lambda t, x: 0}, "exit_reward"),
        ("inside", {"inside": lambda x: 2 - (x**2).sum(1)}, "inside"),
        ("reflect", {"reflection_reward": lambda t, x: -1}, "reflection_reward"),
        ("stopping", {"stopping_reward": lambda t, x: 2 - x}, "stopping_reward"),
        ("choices", {"action_choices": [-1, 0, 1]}, "action_choices"),
    ],
)
def test_another_problem_is_refused(name, changes, message, tmp_path):
    solved(name).save(tmp_path / "solution.pt")
    with pytest.raises(InputError, match=message):
        load(tmp_path, problem=sketch(**KEYWORDS[name] | changes))


def test_past_an_exit_the_value_is_the_exit_reward(tmp_path):
    assert solved("exit").value(0, [[-1.0], [50.0]]).tolist() == [-3, 150]
    solved("inside").save(tmp_path / "solution.pt")
    assert load(tmp_path).value(0, [[7.0, 0.0]]).tolist() == [7]


def test_a_perpetual_put_is_exercised_below_its_threshold():
    solution, power = solved("stopping"), 0.5 - math.sqrt(0.25 + 2 / 0.4**2)
    threshold = power / (power - 1)
    x = [[0.8 * threshold], [1.0]]
    assert solution.stops(0, x).tolist() == [True, False] and solution.action(0, x).shape == (2, 0)
    assert solution.value(0, x).tolist() == pytest.approx([1 - x[0][0], (1 - threshold) / threshold**power], rel=0.02)
    paths = solution.simulate(200, steps=40)
    ended = paths.states[~paths.alive]
    assert len(ended) > 0 and solution.stops(0, ended).all() and not solution.stops(0, paths.states[paths.alive]).any()


def test_the_long_run_value_is_relative_to_the_initial_state():
    solution = solved("average")
    assert solution.average_reward == pytest.approx(-0.25, rel=0.05) and solved("wrap").average_reward is None
    assert solution.value(0, [[1.0], [0.0]]).tolist() == pytest.approx([0, 1], rel=0.05)


def test_angles_may_be_given_in_any_turn_and_integers_must_be_whole():
    torch.testing.assert_close(solved("wrap").value(0, [1 - 4 * math.pi]), solved("wrap").value(0, [1.0]))
    with pytest.raises(InputError, match="whole number in coordinate 0"):
        solved("integer").value(0, [2.5])
    with pytest.raises(InputError, match="within state_bounds"):
        solved("integer").value(0, [9])


def test_actions_are_choices_exactly_and_admissible_on_a_face():
    assert set(solved("choices").action(0, starts(solved("choices"))).flatten().tolist()) <= {-1.0, 0.1, 1.0}
    assert solved("constrain").action(0, torch.zeros(1, 2).double()).item() <= 0.01 + 1e-15


def test_a_network_far_larger_than_its_weights_is_refused_before_it_is_built(tmp_path):
    solved("wrap").save(path := tmp_path / "solution.pt")
    payload = read_file(path, "solution")
    payload["critic"]["spec"]["sizes"] = [10**11]
    write_file(path, "solution", payload)
    with pytest.raises(InputError, match="far more numbers than it holds"):
        load(path)
