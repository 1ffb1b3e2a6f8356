"""Which method a run tries first, with which settings, and what it tries if that does not converge."""

import math
import sysconfig
import traceback
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from jumpcontrol.errors import DivergedError, InputError
from jumpcontrol.experiment.config import RunConfig, build, keys_of, refuse_unknown
from jumpcontrol.experiment.console import warn
from jumpcontrol.experiment.overrides import compose, conf_folder, key_of, select, value_of
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.simulator import Simulator
from jumpcontrol.model.system import System
from jumpcontrol.problems.catalog import conventions
from jumpcontrol.solvers.catalog import SOLVERS
from jumpcontrol.solvers.paper.settings import refusal_of_simulator
from jumpcontrol.solvers.solver import Result
from jumpcontrol.verification import Verification

# A method's `name` and all its settings.
Method = dict[str, Any]

# The keys outside `method.*` that stand for one of its settings.
_ALIASES = {
    "iterations": "iterations",
    **dict.fromkeys(("model", "model.name"), "model"),
    **dict.fromkeys(("optimizer", "optimizer.name"), "optimizer"),
    **{f"model.{name}": name for name in ("hidden", "bins")},
    **{f"optimizer.{name}": name for name in ("actor_lr", "critic_lr")},
}
KEYS = [*(key for solver in SOLVERS.values() for key in keys_of(solver.Settings, "method.")), *_ALIASES]

_BUDGETS = {"iterations", "max_iterations"}
# With a third continuous state the grid is coarse and slow, and so only the second choice.
_MOST_CONTINUOUS = 2
# Up to this many states, a second training run is short enough to be made unasked.
_FEW_STATES = 3
# The grid uses these too, so they do not ask for an actor-critic.
_SHARED_TRAINER_KEYS = ("trainer.threads", "trainer.enable_progress_bar")
# These causes lie in the problem, so no method cures them.
_INCURABLE = ("bounds", "growth")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


@dataclass(frozen=True)
class Attempt:
    """One method's try: its answer with the verdict, or the error that ended it."""

    method: Method
    seconds: float = 0.0
    result: Result | None = None
    verification: Verification | None = None
    error: Exception | None = None

    @property
    def is_converged(self) -> bool:
        return self.verification is not None and self.verification.status == "converged"

    @property
    def outcome(self) -> str:
        if self.verification is not None:
            return f"is unconverged ({self.verification.advice})"
        assert self.error is not None
        if isinstance(self.error, DivergedError | InputError):
            return f"{'diverged' if isinstance(self.error, DivergedError) else 'failed'} ({self.error})"
        return f"failed ({type(self.error).__name__} {_place_of(self.error)}: {self.error})"


def _place_of(error: Exception) -> str:
    """The innermost line of the user's own code, or else of ours."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if frame.filename.startswith(str(Path(__file__).parents[1]))]
    users = [frame for frame in frames if frame not in ours and not frame.filename.startswith(_LIBRARIES)]
    frame = (users or ours)[-1]
    return f"in {frame.name} at {frame.filename}:{frame.lineno}"


def first_method(
    name: str, overrides: Sequence[str], problem: Problem, gamma: float, built_in: str | None
) -> tuple[Method, bool]:
    """The method that `method=name` means here, and whether the other may follow it."""
    given = _given_settings(overrides)
    name = "paper" if name == "auto" and isinstance(problem, Simulator) else name
    is_free = name == "auto" and not given
    if name == "auto":
        order = ["grid", *SOLVERS] if _suits_the_grid(problem, gamma, overrides) else list(SOLVERS)
        name = next((other for other in order if given.keys() <= set(keys_of(SOLVERS[other].Settings))), "generator")
    method = resolve(name, overrides, built_in)
    if reason := obstacle(method, problem, gamma):
        raise InputError(reason)
    if gamma == 0 and method.get("model") == "flow":
        warn("model=flow has no effect at gamma 0, where the control is deterministic")
    return method, is_free


def next_method(
    config: RunConfig, problem: Problem, attempts: Sequence[Attempt], seconds_left: float = math.inf
) -> Method | None:
    """What to try after these attempts, if anything, which the user is told. The grid is quickest, so it goes first."""
    last = attempts[-1]
    if last.is_converged or (config.trainer.max_time and SOLVERS[last.method["name"]].trains):
        return None
    if seconds_left < last.seconds or (last.verification and last.verification.cause in _INCURABLE):
        return None
    untried = [name for name in ("grid", "generator") if all(name != past.method["name"] for past in attempts)]
    others = [resolve(name) for name in untried if config.fallback]
    options = [method for method in others if not obstacle(method, problem, config.gamma)]
    if cured := _cured(config, problem, attempts):
        options.insert(0, cured)
    if not options:
        return None
    method = min(options, key=lambda method: SOLVERS[method["name"]].trains)
    before = next((past.method for past in attempts if past.method["name"] == method["name"]), method)
    changes = "".join(f" method.{key}={value}" for key, value in method.items() if value != before[key])
    warn(f"method={last.method['name']} {last.outcome}; trying method={method['name']}{changes}")
    return method


def best_attempt(attempts: Sequence[Attempt]) -> Attempt:
    """The answer that is least past the verdict's limits. Only a converged one overrules a first that diverged."""
    answered = [(attempt.verification.excess, k) for k, attempt in enumerate(attempts) if attempt.verification]
    best = attempts[min(answered)[1] if answered else 0]
    return attempts[0] if isinstance(attempts[0].error, DivergedError) and not best.is_converged else best


def resolve(choice: str, overrides: Sequence[str] = (), built_in: str | None = None) -> Method:
    """Later ones win: conf/model and conf/optimizer, conf/method/<choice>, conf/<choice>/<problem>, the overrides."""
    groups = [f"method={choice}"]
    if choice == "generator":
        groups += [override for override in overrides if key_of(override) in ("model", "optimizer")]
    else:  # the sizes and rates in those two groups are the generator's
        groups += ["~model", "~optimizer"]
    if (conf_folder() / choice / f"{built_in}.yaml").is_file():
        groups.append(f"+{choice}@method={built_in}")
    given = {key: value for key, value in _given_settings(overrides).items() if value is not None}
    interpolated = [override for override in overrides if key_of(override) in ("gamma", "seed")]
    settings = select(
        compose_once([*groups, *interpolated, *(f"++method.{k}={v}" for k, v in given.items())]), "method"
    )
    name = settings.pop("name")
    for key in given.keys() & {"tolerance", *_ALIASES.values()} - set(keys_of(SOLVERS[name].Settings)):
        raise InputError(f"method={name} has no setting {key}: leave it out, or choose method=generator")
    return {"name": name, **asdict(build(SOLVERS[name].Settings, settings, "method."))}


def compose_once(overrides: Sequence[str]) -> DictConfig:
    """Composing takes as long as a small solve, so the result is shared until conf/ changes. Do not alter it."""
    return _composed(tuple(overrides), tuple(path.stat().st_mtime_ns for path in conf_folder().rglob("*.yaml")))


@lru_cache(64)
def _composed(overrides: tuple[str, ...], file_times: tuple[int, ...]) -> DictConfig:
    return compose(overrides)


def settings_of(method: Method) -> Any:
    values = {key: value for key, value in method.items() if key != "name"}
    return build(SOLVERS[method["name"]].Settings, values, "method.")


def obstacle(method: Method, problem: Problem, gamma: float) -> str | None:
    if isinstance(problem, Simulator) and method.get("loop") != "staggered":
        return refusal_of_simulator(type(problem).__name__, method["name"])
    return SOLVERS[method["name"]].obstacle(System(problem, torch.float64), gamma, settings_of(method))


def _suits_the_grid(problem: Problem, gamma: float, overrides: Sequence[str]) -> bool:
    """The paper's problems and runs that set up training keep the actor-critic, unless they have a keyword such as
    `boundary`, at which the grid is better by far."""
    system, keys = System(problem, torch.float64), {key_of(override) for override in overrides}
    sets_trainer = any(key.partition(".")[0] == "trainer" for key in keys.difference(_SHARED_TRAINER_KEYS))
    is_for_networks = conventions(problem) or sets_trainer or value_of(overrides, "evaluation.reference") == "grid"
    is_small = int((~system.states.integer).sum()) <= _MOST_CONTINUOUS
    return (
        is_small and bool(system.extensions or not is_for_networks) and not obstacle({"name": "grid"}, problem, gamma)
    )


def _cured(config: RunConfig, problem: Problem, attempts: Sequence[Attempt]) -> Method | None:
    """The best attempt with the settings that its verdict advises: once in a run, and never over the user's own."""
    best, names = best_attempt(attempts), [attempt.method["name"] for attempt in attempts]
    fixed = {key for key, value in _given_settings(config.overrides).items() if value is not None}
    # The grid has already refined itself, and the paper's algorithm is run to see what its own settings do.
    if (
        best.verification is None
        or best.method["name"] != "generator"
        or fixed & _BUDGETS
        or names.count("generator") > 1
        or _was_long(problem, best)
    ):
        return None
    keys = {key if key == "model" else f"method.{key}": key for key in best.method if key not in fixed}
    changes = best.verification.remedy({name: best.method[key] for name, key in keys.items()})
    cured = best.method | {keys[name]: value for name, value in changes.items()}
    try:
        settings_of(cured)
    except InputError:  # past a setting's limit
        return None
    return cured if changes else None


def _was_long(problem: Problem, attempt: Attempt) -> bool:
    """Such a run took minutes, and its cure would take four times as many. That is for the user to decide."""
    iterations = attempt.result.iterations if attempt.result else 0
    return problem.state_dim > _FEW_STATES and 2 * iterations > attempt.method["max_iterations"]


def _given_settings(overrides: Sequence[str]) -> dict[str, str | None]:
    """The text of each setting that the user named, `method.*` over its alias. None leaves it to the method."""
    aliased: dict[str, str | None] = {}
    direct = {}
    for override in overrides:
        key, value = key_of(override), override.partition("=")[2]
        group, _, setting = key.partition(".")
        if key in _ALIASES:
            aliased[_ALIASES[key]] = None if value in ("null", "auto") else value
        elif group in ("model", "optimizer"):
            known = [alias.partition(".")[2] for alias in _ALIASES if alias.startswith(f"{group}.")]
            refuse_unknown({setting: value}, known, f"{group}.", KEYS)
        elif group == "method" and setting:
            if setting == "name":
                raise InputError(f"unknown key method.name: write method={value}")
            direct[setting] = value
    return aliased | direct
