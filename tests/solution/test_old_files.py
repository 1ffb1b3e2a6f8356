import json
from pathlib import Path

import pytest
import torch
from support.solutions import FIXTURE_PROBLEMS

from jumpcontrol import load
from jumpcontrol.storage.files import FORMAT

FILES = sorted((Path(__file__).parents[1] / "fixtures" / "solutions").glob("*.pt"))


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_there_is_a_file_of_every_format(version):
    assert any(path.name.startswith(f"format{version}-") for path in FILES)


@pytest.mark.parametrize("with_problem", [False, True])
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_an_old_file_gives_the_answers_that_it_gave_then(path, with_problem):
    then = json.loads(path.with_suffix(".json").read_text())
    solution = load(path, problem=FIXTURE_PROBLEMS[then["problem"]]() if with_problem else None)
    t, x = then["t"], torch.tensor(then["x"], dtype=torch.float64)
    now = {"value": solution.value(t, x), "action": solution.action(t, x)}
    now["log_prob"] = solution.log_prob(t, x, then["u"])
    torch.testing.assert_close(now, {key: x.new_tensor(then[key]) for key in now})
    assert solution.status == solution.verification.status == then["status"]
