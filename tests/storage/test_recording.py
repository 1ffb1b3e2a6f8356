import numpy as np
import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal
from torch.nn import functional

from jumpcontrol.storage.files import read_file, write_file
from jumpcontrol.storage.operations import ALLOWED, operation
from jumpcontrol.storage.recording import record
from jumpcontrol.storage.replay import RecordingError, check_recording, replay

MATRIX = torch.tensor([[2.0, 0.5, 0.0], [0.5, 1.0, 0.1], [0.0, 0.1, 3.0]], dtype=torch.float64)
MODES = MixtureSameFamily(Categorical(torch.ones(2)), Normal(torch.tensor([-1.0, 1.0]), 0.35))
NETWORK = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.GELU(), torch.nn.Linear(4, 2)).double()


def states(rows, seed=0):
    return torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def filled(x):
    seen = torch.empty(len(x), 3, 2, dtype=x.dtype)
    for agent in range(3):
        seen[:, agent, 0] = x[:, agent]
        seen[:, agent, 1] = x.sum(1)
    seen[..., 1] -= x
    return seen


def masked(x):
    x = x.clone()
    x[x < 0] = 0.5
    return x.log_()


def guarded(x):
    return x if x.abs().max() < 100 else -x


FUNCTIONS = {
    "identity": lambda x: x,
    "own and others": lambda x: torch.stack([x, (x.sum(1, keepdim=True) - x) / 2], -1),
    "nonlinear": lambda x: torch.cat([x.exp(), x.cosh().log(), x.abs() ** 0.7, x.roll(1, 1) * x], 1),
    "quadratic": lambda x: torch.einsum("bi,ij,bj->b", x, MATRIX, x) + x @ MATRIX[0],
    "sizes": lambda x: x.repeat(2, 1).reshape(2, len(x), 3).sum(0) + torch.ones(len(x), 1),
    "squeeze": lambda x: x[:, :1].squeeze().reshape(len(x), 1),
    "indices": lambda x: x[:, [2, 0]] + x[torch.arange(len(x)), x.argmax(1), None] + x.sort(1).values[:, 1:],
    "branches": lambda x: torch.where(x > 0, x, 0.1 * x).clamp(max=1) + (x > 1).float() + functional.softplus(x),
    "made constants": lambda x: x @ torch.linalg.matrix_exp(MATRIX) * torch.tensor([1.0, 2, 3]) * float(MATRIX[0, 0]),
    "constant": lambda x: MATRIX.expand(len(x), 3, 3),
    "mixture": lambda x: MODES.log_prob(x[:, 0]),
    "multivariate": lambda x: MultivariateNormal(MATRIX[0], MATRIX).log_prob(x),
    "network": NETWORK,
    "scratch tensors": lambda x: x.quantile(0.3, 1, keepdim=True) * functional.one_hot(torch.arange(3))[0],
    "filled": filled,
    "masked": masked,
    "guarded": guarded,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_saved_recording_gives_the_functions_values_at_any_batch_size(name, tmp_path):
    write_file(tmp_path / "file", "solution", record(FUNCTIONS[name], states(32)))
    recording = read_file(tmp_path / "file", "solution")
    for rows in (1, 2, 3, 100):
        x = 3 * states(rows, seed=rows)
        torch.testing.assert_close(replay(recording, x), FUNCTIONS[name](x), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.from_numpy(np.sin(x.numpy())),
        lambda x: torch.tensor(x.tolist()),
        lambda x: torch.stack([row.sin() for row in x]),
        lambda x: x * x[0, 0].item(),
        lambda x: x / len(x),
        lambda x: functional.pad(x[:, None], (1, 1), mode="circular"),
        lambda x: x + torch.rand(3),
        lambda x: torch.special.bessel_j0(x),
    ],
)
def test_what_a_recording_would_get_wrong_is_refused(function):
    with pytest.raises(RecordingError):
        record(function, states(32))


def test_a_branch_that_was_not_recorded_is_refused():
    with pytest.raises(RecordingError, match="branch"):
        replay(record(guarded, states(32)), 1000 * states(5))


@pytest.mark.parametrize("name", ["from_file.default", "add_.Tensor", "add.out", "add.__class__", "add", ""])
def test_a_recording_may_name_only_pure_operations(name):
    recording = {"constants": [], "steps": [{"op": name, "args": [], "kwargs": {}}], "result": {"value": 0}}
    with pytest.raises(RecordingError, match="may not name"):
        check_recording(recording)
    with pytest.raises(RecordingError, match="may not name"):
        replay(recording, states(1))


def test_every_allowed_operation_exists():
    for family in ALLOWED:
        assert any(operation(f"{family}.{name}") for name in getattr(torch.ops.aten, family).overloads()), family
