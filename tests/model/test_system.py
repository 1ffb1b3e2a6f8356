import pytest
import torch

from jumpcontrol import Game, PoissonJumps, Problem
from jumpcontrol.model.problem import overrides
from jumpcontrol.model.system import System, shock

GLOBAL = torch.tensor([[1.0, 2.0], [3.0, 4.0]])


class Constants(Problem):
    """Keeps the same matrix in each of the ways that people do."""

    def __init__(self, dtype=torch.float32, **keywords):
        super().__init__(**{"initial_state": [1.0, 1.0], "action_dim": 1, "discount": 0.5} | keywords)
        self.register_buffer("buffer", GLOBAL.to(dtype))
        self.attribute, self.listed = GLOBAL.to(dtype), [GLOBAL.to(dtype)]
        self.parameter = torch.nn.Parameter(GLOBAL.to(dtype))

    def drift(self, t, x, u):
        matrices = [self.buffer, self.attribute, self.listed[0], self.parameter, GLOBAL, GLOBAL.double()]
        return sum(x @ matrix for matrix in matrices) + x @ torch.eye(2)

    def diffusion(self, t, x, u):
        return x[..., None].expand(-1, -1, 3)

    def reward(self, t, x, u):
        return x[:, 0] > 0

    def jump(self, t, x, u, z):
        return x * z


def point(dtype=torch.float64):
    return torch.zeros(3, 1, dtype=dtype), torch.ones(3, 2, dtype=dtype), torch.ones(3, 1, dtype=dtype)


@pytest.mark.parametrize("held", [torch.float32, torch.float64])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constants_follow_the_systems_dtype_and_the_users_problem_is_untouched(held, dtype):
    problem = Constants(held)
    drift = System(problem, dtype).drift(*point(dtype))
    assert drift.dtype == dtype
    assert drift.tolist() == [[25, 37]] * 3
    assert not drift.requires_grad
    assert problem.buffer.dtype == problem.attribute.dtype == held
    assert problem.parameter.requires_grad


def test_the_default_dtype_survives_an_exception():
    with pytest.raises(RuntimeError):
        System(Constants(), torch.float64).drift(*[torch.ones(3, 5)] * 3)
    assert torch.get_default_dtype() == torch.float32


def test_control_is_a_game_with_one_agent():
    system, (t, x, u) = System(Constants(), torch.float64), point()
    assert system.reward(t, x, u).tolist() == [[1.0]] * 3
    assert system.terminal_reward(x).shape == (3, 1)
    assert system.observe(x).shape == (3, 1, 2)
    assert system.noise_dim == 3


def test_many_jumps_in_one_call_match_one_call_each():
    system = System(Constants(jumps=PoissonJumps([1.0, 2.0], [0.5, 3.0])), torch.float64)
    (t, _, u), x = point(), torch.arange(6.0).double().reshape(3, 2)
    marks = torch.arange(12.0).double().reshape(4, 3, 1)
    assert torch.equal(system.jump_many(t, x, u, marks), x * marks)
    assert system.rates(t, x, u).tolist() == [[0.5, 3.0]] * 3


@pytest.mark.parametrize(("discount", "horizon", "duration"), [(0.5, None, 2), (0.5, 1, 1), (0.5, 9, 2), (0, 9, 9)])
def test_duration(discount, horizon, duration):
    assert System(Constants(discount=discount, horizon=horizon), torch.float64).duration == duration


def test_a_start_on_a_bound_stays_on_it_whatever_the_rounding():
    system = System(Constants(initial_state=[0.1, 0.7], state_bounds=([0, 0.7], [0.1, 1])), torch.float64)
    assert system.initial_state.tolist() == [0.1, 0.7]


def test_a_diagonal_matrix_shocks_as_its_diagonal_does():
    generator = torch.Generator().manual_seed(0)
    diagonal, directions = torch.randn(5, 2, generator=generator), torch.randn(4, 5, 2, generator=generator)
    torch.testing.assert_close(shock(diagonal.diag_embed(), directions), shock(diagonal, directions))


def test_overrides_sees_methods_of_the_class_and_of_the_instance():
    game = Game(agents=2, initial_state=[1.0], action_dim=1, discount=1.0)
    assert overrides(Constants(), "diffusion")
    assert not overrides(game, "observe")
    game.observe = lambda x: x
    assert overrides(game, "observe")
