import pytest
import torch
from support.sketches import POSITIVE, system_of

LIMITED = {"state_bounds": POSITIVE, "boundary": "constrain"}


def admissible(system, x, u):
    x, u = (torch.tensor(rows, dtype=torch.float64) for rows in (x, u))
    return system.admissible(0 * x[:, :1], x, u.requires_grad_()), u


def test_only_an_outward_action_on_the_face_is_moved():
    system = system_of(**LIMITED, drift=lambda t, x, u: 2 - u.exp())
    moved, u = admissible(system, [[0], [0], [1e-9]], [[3], [-1], [3]])
    assert moved.flatten().tolist() == pytest.approx([torch.tensor(2.0).double().log().item(), -1, 3], rel=1e-9)
    assert torch.autograd.grad(moved.sum(), u)[0].flatten().tolist() == pytest.approx([0, 1, 1], abs=1e-6)


def test_the_move_is_the_shortest_one_within_the_action_bounds():
    spends = {"action_dim": 2, "action_bounds": POSITIVE, "drift": lambda t, x, u: 1 - u.sum(1, keepdim=True)}
    moved, u = admissible(system_of(**LIMITED, **spends), [[0], [0]], [[2, 1.5], [5, 0.5]])
    torch.testing.assert_close(moved, moved.new_tensor([[0.75, 0.25], [1, 0]]))
    torch.testing.assert_close(torch.autograd.grad(moved[0, 0], u)[0][0], u.new_tensor([0.5, -0.5]))


def test_a_corner_and_the_noise_across_a_face_are_respected():
    system = system_of(
        initial_state=[1.0, 1.0],
        action_dim=3,
        state_bounds=(0, 2),
        boundary="constrain",
        drift=lambda t, x, u: torch.stack([u[:, 0], u[:, 0] + u[:, 1]], 1),
        diffusion=lambda t, x, u: torch.stack([u[:, 2], 0 * u[:, 2]], 1),
    )
    moved, _ = admissible(system, [[0, 2], [1, 2]], [[-1, 3, 4], [-1, 3, 4]])
    torch.testing.assert_close(moved, moved.new_tensor([[0, 0, 0], [-2, 2, 4]]))


def test_a_choice_gives_way_to_the_nearest_that_is_allowed():
    system = system_of(**LIMITED, drift=lambda t, x, u: 1 - u, action_choices=[0, 0.5, 2, 3])
    assert admissible(system, [[0], [0], [1]], [[3], [0], [3]])[0].flatten().tolist() == [0.5, 0, 3]
