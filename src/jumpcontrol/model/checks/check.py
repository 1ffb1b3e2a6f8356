"""Checking a user's problem once, before any training."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.checks.declaration import check_declaration
from jumpcontrol.model.checks.gradients import check_gradient
from jumpcontrol.model.checks.methods import UserMethod, check_rows, one_line, user_methods
from jumpcontrol.model.checks.probes import Probes, batch_sizes, brief, draw_probes
from jumpcontrol.model.checks.promises import check_compensator, check_time_promises
from jumpcontrol.model.jumps import PoissonJumps
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.randomness import seeded
from jumpcontrol.model.system import System

_SHRINKAGES = (1.0, 1e-3, 1e-6, 1e-9)
# Larger results are about to overflow, and would do so in differences and gradients.
_HUGE = 1e100


def check_problem(problem: Problem) -> None:
    """Raise an InputError that names the faulty method, what it returned and what was expected.

    The methods are tried in double precision at a few dozen points near the initial state and strictly
    inside the bounds, so a fault that shows only far away passes. The problem and the global random state
    are left as they were.
    """
    check_declaration(problem)
    with seeded(0), torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        system = _copy(problem)
        batch, fewer = batch_sizes(system)
        methods = {method.name: method for method in user_methods(system)}
        usable = {name: _usable_probes(method, batch) for name, method in methods.items()}
        for name, method in methods.items():
            probes, result = usable[name]
            check_rows(method, probes, result, fewer)
            check_time_promises(method, probes, result)
            for letter in "xu" if system.action_dim and system.actions.choices is None else "x":
                if letter in method.arguments:
                    check_gradient(method, probes, result, letter)
        if "jump" in methods:
            _check_every_mark(methods["jump"], usable["jump"][0])
        if "compensator" in methods:
            check_compensator(methods["compensator"], methods["jump"], usable["compensator"][0])


def _copy(problem: Problem) -> System:
    try:
        return System(problem, torch.float64)
    except Exception as error:
        raise InputError(
            f"{type(problem).__name__} cannot be copied ({one_line(error)}): keep open files, locks and "
            "tensors that are part of an autograd graph out of its attributes"
        ) from error


def _usable_probes(method: UserMethod, batch: int) -> tuple[Probes, Tensor]:
    """The widest probes at which the method is sound, and its result there.

    A scale that was only guessed may be far too large for the problem's units, so any fault is retried
    closer in. Within the scales that the problem states, only overflow is excused.
    """
    faults: list[InputError] = []
    overflowed = False
    for shrinkage in _SHRINKAGES:
        probes = draw_probes(method.system, batch, shrinkage, shrinkage if overflowed else 1.0)
        try:
            result = method(probes)
            overflowed |= bool((result.abs() > _HUGE).any())
            _check_values(method, probes, result)
        except InputError as fault:
            faults.append(fault)
            continue
        if float(result.abs().max()) <= _HUGE or shrinkage == _SHRINKAGES[-1]:
            return probes, result
    raise faults[0]


def _check_values(method: UserMethod, probes: Probes, result: Tensor) -> None:
    if not bool(result.isfinite().all()):
        row, column = (~result.isfinite()).nonzero()[0].tolist()
        got = "NaN" if result[row, column].isnan() else brief(result[row, column])
        raise InputError(
            f"{method} returned {got} at {probes.describe(row, method.arguments)}, expected a finite number: "
            "correct the formula, or rule such inputs out with state_bounds and action_bounds"
        )
    if method.name == "jump_intensity" and bool((result < 0).any()):
        row = int(result.amin(1).argmin())
        raise InputError(
            f"{method} returned {brief(result.min())} at {probes.describe(row, method.arguments)}, "
            "a negative rate, expected 0 or more: correct the formula, or rule such inputs out with bounds"
        )


def _check_every_mark(jump: UserMethod, probes: Probes) -> None:
    jumps = jump.system.jumps
    if isinstance(jumps, PoissonJumps) and len(jumps.marks) > len(probes):
        probes = replace(probes.rows(torch.arange(len(jumps.marks)) % len(probes)), z=jumps.marks)
        _check_values(jump, probes, jump(probes))
