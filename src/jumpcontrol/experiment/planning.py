"""From overrides to a run's resolved settings. Bad input ends here, before anything is written."""

import inspect
import secrets
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from jumpcontrol.errors import InputError
from jumpcontrol.experiment.composition import compose, plain_values
from jumpcontrol.experiment.config import EvaluationConfig, Gamma, LoggerConfig, RunConfig, Seed, TrainerConfig
from jumpcontrol.experiment.methods import METHODS
from jumpcontrol.experiment.overrides import conf_folder, is_for_hydra, key_of
from jumpcontrol.experiment.validation import build, convert, keys_of, refuse_unknown
from jumpcontrol.model.checks.check import check_problem
from jumpcontrol.model.problem import Problem
from jumpcontrol.problems.catalog import BUILT_IN, conventions, describe
from jumpcontrol.problems.files.building import build_problem, read_problem_file

_KEYS = (
    *("problem", "problem_file", "method", "model", "optimizer", "gamma", "seed", "iterations"),
    *("evaluation", "trainer", "logger", "name", "resume"),
)
# Below this many state coordinates, operations are too small for a second thread to help.
_LARGE_STATE = 128
_MOST_THREADS = 8


@dataclass(frozen=True)
class Plan:
    config: RunConfig
    problem: Problem
    composed: DictConfig


def plan(overrides: Sequence[str], given: Problem | None = None) -> Plan:
    """Resolve normalised overrides, for the problem that they name or for the one `given` to `solve`."""
    composed = compose(overrides)
    values, chosen = plain_values(composed), composed.hydra.runtime.choices
    keys = [key_of(override) for override in overrides]
    kind = METHODS[chosen.method]
    nested = [*keys_of(kind.settings, "method."), *keys_of(TrainerConfig, "trainer."), "optimizer.actor_lr"]
    nested += [
        "optimizer.critic_lr",
        *keys_of(EvaluationConfig, "evaluation."),
        "problem.dim",
        "problem.agents",
    ]
    refuse_unknown(values, _KEYS, nested=nested)
    seed = convert("seed", values["seed"], Seed)
    gamma = convert("gamma", values["gamma"], Gamma | None)
    evaluation = build(EvaluationConfig, values["evaluation"], "evaluation.")
    logger = build(LoggerConfig, values["logger"], "logger.")
    trainer = _trainer(values["trainer"], kind.precision)

    if given is None:
        description, folders = _problem_description(values, keys, chosen.problem)
        problem = build_problem(description, folders[0] if folders else Path.cwd())
    else:
        _refuse_other_problems(keys)
        problem, description, folders = given, None, []
    check_problem(problem)
    built_in = describe(problem)
    if built_in and description is None:
        description = {"_target_": f"{type(problem).__module__}.{type(problem).__name__}", **built_in[1]}
    own = conventions(problem)
    _check_evaluation(evaluation, problem, built_in[0] if built_in else None)
    has_the_machine = composed.hydra.launcher._target_.endswith("BasicLauncher") and trainer.devices == 1
    if trainer.threads is None:
        is_large = has_the_machine and problem.state_dim >= _LARGE_STATE
        trainer.threads = min(torch.get_num_threads(), _MOST_THREADS) if is_large else 1
    config = RunConfig(
        name=convert("name", values["name"], str | None) or (built_in[0] if built_in else type(problem).__name__),
        gamma=gamma if gamma is not None else own.gamma if own else 0.0,
        seed=seed,
        problem=description,
        problem_folders=folders,
        method=_method(values, keys, chosen.method, built_in[0] if built_in else None),
        trainer=trainer,
        evaluation=evaluation,
        logger=logger,
        overrides=[override.lstrip("+") for override in overrides if not is_for_hydra(override)],
        id=secrets.token_hex(6),
    )
    return Plan(config, problem, composed)


def _problem_description(values: dict[str, Any], keys: list[str], name: str) -> tuple[dict[str, Any], list[str]]:
    changed = {key.split(".")[1] for key in keys if key.startswith("problem.")}
    if values["problem_file"] is None:
        changes = {key: values["problem"][key] for key in changed}
        refuse_unknown(changes, list(inspect.signature(BUILT_IN[name]).parameters), "problem.")
        return values["problem"], []
    if "problem" in keys:
        raise InputError(f"problem={name} and problem_file={values['problem_file']} are both given: keep one")
    path = Path(str(values["problem_file"])).expanduser()
    changes = {key: values["problem"][key] for key in changed}
    return _merged(read_problem_file(path), changes), [str(path.absolute().parent), str(Path.cwd())]


def _merged(description: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`problem.jumps.rate=2` changes one entry of the file's `jumps`."""
    merged = dict(description)
    for key, value in changes.items():
        is_nested = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(merged[key], value) if is_nested else value
    return merged


def _refuse_other_problems(keys: list[str]) -> None:
    for key in keys:
        if key.split(".")[0] in ("problem", "problem_file"):
            raise InputError(f"overrides cannot hold {key}: solve takes the problem as an object, so build it that way")


def _trainer(values: Any, precision: str) -> TrainerConfig:
    for key in ("max_steps", "max_epochs"):
        if isinstance(values, dict) and key in values:
            raise InputError(f"trainer.{key} does not apply: set iterations={values[key]}")
    trainer = build(TrainerConfig, values, "trainer.")
    trainer.precision = trainer.precision or precision
    return trainer


def _check_evaluation(evaluation: EvaluationConfig, problem: Problem, built_in: str | None) -> None:
    if evaluation.reference == "pinn" and built_in not in ("merton", "merton_entropy"):
        raise InputError("evaluation.reference=pinn is for problem=merton_entropy: leave it out")
    if evaluation.window and problem.horizon and evaluation.window > problem.horizon:
        raise InputError(
            f"evaluation.window must be at most the horizon {problem.horizon:g}, got {evaluation.window:g}"
        )


def _method(values: dict[str, Any], keys: list[str], name: str, built_in: str | None) -> dict[str, Any]:
    """Later ones win: conf/method, conf/<method>/<problem>, model, optimizer, iterations, method.*."""
    refuse_unknown(values["model"], ["name"], "model.", keys_of(METHODS[name].settings, "method."))
    refuse_unknown(values["optimizer"], ["name", "actor_lr", "critic_lr"], "optimizer.")
    settings = {key: value for key, value in values["method"].items() if key != "name"}
    for_problem = conf_folder() / name / f"{built_in}.yaml"
    if for_problem.is_file():
        settings |= OmegaConf.to_container(OmegaConf.load(for_problem))  # type: ignore[arg-type]
    optimizer = dict(values["optimizer"])
    common = {"model": values["model"]["name"], "optimizer": optimizer.pop("name"), **optimizer}
    common["iterations"] = convert("iterations", values["iterations"], int | None)
    settings |= {key: value for key, value in common.items() if value not in (None, "auto")}
    changed = {key.split(".")[1] for key in keys if key.startswith("method.")}
    settings |= {key: values["method"][key] for key in changed}
    return {"name": name, **asdict(build(METHODS[name].settings, settings, "method."))}
