import pytest
import torch
from support.solutions import Portfolio, Rivals, untrained

from jumpcontrol import load


@pytest.mark.parametrize(
    ("problem", "method", "dtype"),
    [
        (Rivals, "generator", None),
        (Portfolio, "paper", torch.float64),
    ],
)
def test_the_exported_control_survives_a_file_and_matches_action(problem, method, dtype, tmp_path):
    solution, learner = untrained(problem(), 0.0, method)
    solution.save(tmp_path / "solution.pt")
    torch.export.save(load(tmp_path).export(dtype), tmp_path / "control.pt2")
    control = torch.export.load(tmp_path / "control.pt2").module()
    for rows in (1, 3, 50):
        x = learner.region.sample(rows, torch.Generator().manual_seed(rows)).to(dtype or torch.float32)
        t = torch.linspace(0, 0.25, rows).to(x)[:, None]
        torch.testing.assert_close(control(t, x), solution.action(t, x))
