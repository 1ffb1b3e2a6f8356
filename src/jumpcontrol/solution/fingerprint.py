"""Telling whether a problem is the one that was solved, by its coefficients at a few saved points."""

import dataclasses
import warnings
from typing import Any

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.checks.declaration import check_declaration
from jumpcontrol.model.checks.methods import difference, one_line
from jumpcontrol.model.checks.probes import brief
from jumpcontrol.model.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.model.marks import sample_marks
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.system import System, shock
from jumpcontrol.solution.outline import Outline

_ROWS = 8
# Wide enough for constants that were rounded to single precision.
_TOLERANCE = 1e-5


def take_fingerprint(system: System, t: Tensor, x: Tensor, u: Tensor) -> dict[str, Any]:
    z = x.new_zeros(_ROWS, 0)
    if isinstance(system.jumps, CompoundPoisson):
        z = sample_marks(system.jumps.law, _ROWS, 0, x)
    points = {"t": t[:_ROWS].clone(), "x": x[:_ROWS].clone(), "u": u[:_ROWS].clone(), "z": z}
    return {"points": points, "values": _coefficients(system, **points)}


def matching_system(problem: Problem, outline: Outline, fingerprint: dict[str, Any]) -> System:
    """The problem in double precision, or an InputError that says how it differs from the solved one."""
    check_declaration(problem)
    given = Outline.of(problem)
    for name in (field.name for field in dataclasses.fields(Outline) if field.name != "name"):
        _compare(outline, name, getattr(given, name), getattr(outline, name))
    try:
        system = System(problem, torch.float64)
        values = _coefficients(system, **fingerprint["points"])
    except Exception as error:
        raise _mismatch(outline, f"evaluating it raised {one_line(error)}") from error
    if values.keys() != fingerprint["values"].keys():
        raise _mismatch(outline, "it has another kind of jumps")
    for name, saved in fingerprint["values"].items():
        _compare(outline, name, values[name], saved)
    return system


@torch.no_grad()
def _coefficients(system: System, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> dict[str, Tensor]:
    """Each `[rows, ·]`. Sums with fixed, unequal weights stand in for what would be large."""
    diffusion, jumps = system.diffusion(t, x, u), system.jumps
    values = {
        "drift": system.drift(t, x, u),
        "diffusion": shock(diffusion, _weights(diffusion.shape[-1]).expand(len(x), -1)),
        "reward": system.reward(t, x, u),
        "terminal_reward": system.terminal_reward(x),
        "observe": torch.einsum("bno,n->bo", system.observe(x), _weights(system.agents)),
    }
    if jumps is not None:
        values["jump rate"] = system.rates(t, x, u)
        values["compensated"] = x.new_full((1, 1), jumps.compensated)
    if isinstance(jumps, PoissonJumps):
        changes = system.jump_many(t, x, u, jumps.marks[:, None].expand(-1, len(x), -1))
        values["jump"] = torch.einsum("jbd,j->bd", changes, _weights(len(changes)))
    if isinstance(jumps, CompoundPoisson):
        values["jump"] = system.jump(t, x, u, z)
        values["law of the marks"] = _law(system, jumps.law, z)
    return {name: value.clone() for name, value in values.items()}


def _law(system: System, law: torch.distributions.Distribution, z: Tensor) -> Tensor:
    """Log-densities where the law has them: unlike its draws, they are the same in every version of torch."""
    try:
        with warnings.catch_warnings(action="ignore"):
            marks = z.reshape(len(z), *law.batch_shape, *law.event_shape)
            return system.call(law.log_prob, marks).reshape(len(z), -1)
    except (NotImplementedError, ValueError, RuntimeError):
        return sample_marks(law, len(z), 0, z)


def _weights(count: int) -> Tensor:
    return 2 + torch.arange(count, dtype=torch.float64).cos()


def _compare(outline: Outline, name: str, given: Any, saved: Any) -> None:
    if isinstance(given, float) and isinstance(saved, float):
        given, saved = torch.tensor([given, saved], dtype=torch.float64)
    if not isinstance(saved, Tensor):
        if given != saved:
            raise _mismatch(outline, f"its {name} is {given}, not {saved}")
    elif given.shape != saved.shape:
        raise _mismatch(outline, f"its {name} has shape {list(given.shape)}, not {list(saved.shape)}")
    elif found := difference(torch.atleast_2d(given), torch.atleast_2d(saved), _TOLERANCE):
        if saved.ndim == 2:
            raise _mismatch(outline, f"a probe of its {name} gives {found.other}, not {found.got}")
        raise _mismatch(outline, f"its {name} is {brief(given)}, not {brief(saved)}")


def _mismatch(outline: Outline, how: str) -> InputError:
    return InputError(f"problem is not the {outline.name} that was solved: {how}; build it with the same arguments")
