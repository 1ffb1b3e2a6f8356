"""What a problem promises so that the solver can take short cuts: `stationary`, `period`, `compensator`."""

from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.checks.methods import UserMethod, difference
from jumpcontrol.model.checks.probes import Probes, brief

# After this many discount times, nothing counts any more.
_DURATIONS = 20
# Without a discount or a horizon, this stands in for the discount time.
_UNDISCOUNTED = 50.0


def check_time_promises(method: UserMethod, probes: Probes, result: Tensor) -> None:
    system, problem = method.system, method.system.problem
    if "t" not in method.arguments:
        return
    last = system.horizon or _DURATIONS * (system.duration if system.discount else _UNDISCOUNTED)
    if problem.stationary:
        for t in _times(last, len(probes)):
            if found := difference(method(replace(probes, t=t)), result, 1e-6):
                raise InputError(
                    f"stationary=True, but {method} returned {found.got} at "
                    f"t={brief(probes.t[found.row, 0])} and {found.other} at t={brief(t[found.row, 0])}, "
                    "expected the same: remove stationary=True"
                )
    elif problem.period is not None and (system.horizon is None or problem.period < last):
        span = last - problem.period if system.horizon else max(last, problem.period)
        for t in _times(span, len(probes)):
            now, later = method(replace(probes, t=t)), method(replace(probes, t=t + problem.period))
            if found := difference(later, now, 1e-4, torch.cat([now, result])):
                raise InputError(
                    f"period={problem.period:g}, but {method} returned {found.got} at "
                    f"t={brief(t[found.row, 0])} and {found.other} one period later, expected the same: "
                    "correct or remove period"
                )


def _times(last: float, count: int) -> list[Tensor]:
    """Times `[count, 1]` in (0, last), evenly and geometrically spread, and off any round number."""
    levels = (torch.arange(count, dtype=torch.float64)[:, None] + 0.5**0.5) / count
    return [last * levels, last * 1e-6 ** (1 - levels)]


def check_compensator(hook: UserMethod, jump: UserMethod, probes: Probes) -> None:
    """The hook against Σ rate × mean jump: exactly for fixed marks, within sampling error otherwise."""
    system, jumps = hook.system, hook.system.jumps
    claimed, rates = hook(probes), system.rates(probes.t, probes.x, probes.u)
    assert jumps is not None
    marks, _ = jumps.examples(jumps.atoms or min(max(2**22 // system.state_dim**2, 256), 2**16), 1)
    for row in range(3):
        changes = jump(replace(probes.rows(torch.full((len(marks),), row)), z=marks))
        terms = rates[row, :, None] * changes
        if jumps.atoms:
            mean, allowed = terms.sum(0), 1e-5 * terms.abs().sum(0) + 1e-12 * terms.abs().max()
        else:
            # The last two terms allow for heavy tails, and for marks too rare to have been drawn.
            mean, allowed = terms.mean(0), 8 * terms.std(0) / len(marks) ** 0.5
            allowed = allowed + 0.01 * terms.abs().mean(0) + 10 * terms.abs().max() / len(marks)
        wrong = (claimed[row] - mean).abs() > allowed
        if bool(wrong.any()):
            column = int(wrong.nonzero()[0])
            raise InputError(
                f"{hook} returned {brief(claimed[row, column])} in coordinate {column} at "
                f"{probes.describe(row, 'txu')}, expected about {brief(mean[column])}, the mean of jump "
                "times the rate and any jump_intensity: correct it, or remove this optional method"
            )
