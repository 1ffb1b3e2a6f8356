"""What a solution consists of, and its layout in a file. docs/solutions.md describes each entry."""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from jumpcontrol.model.criterion import Criterion
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.networks.catalog import build_network, describe_network
from jumpcontrol.numerics.region import Region
from jumpcontrol.solution.coverage import Coverage
from jumpcontrol.solution.outline import Outline
from jumpcontrol.solution.recorded_view import RecordedView
from jumpcontrol.storage.files import damaged, read_file, write_file


@dataclass
class Contents:
    """Tensors and networks are on the CPU in double precision.

    Attributes:
        built_in: the name and the constructor's arguments, for a built-in problem.
        probes: `t`, `x` and `u` at which the problem is recorded and the control is traced.
        view: None until the solution is first saved or exported.
    """

    method: str
    gamma: float
    seed: int
    status: str
    verification: dict[str, Any]
    metrics: dict[str, Any]
    outline: Outline
    built_in: dict[str, Any] | None
    fingerprint: dict[str, Any]
    probes: dict[str, Tensor]
    region: Region
    coverage: Coverage
    actor: Actor
    critic: Critic
    view: RecordedView | None


def write_contents(path: str | os.PathLike[str], contents: Contents) -> None:
    assert contents.view is not None
    payload = _fields(contents) | {
        "outline": _fields(contents.outline),
        "region": contents.region.to_dict(),
        "coverage": _fields(contents.coverage),
        "actor": describe_network(contents.actor),
        "critic": describe_network(contents.critic),
        "view": contents.view.methods,
    }
    write_file(path, "solution", _plain(payload))


def read_contents(path: str | os.PathLike[str]) -> Contents:
    payload = read_file(path, "solution")
    try:
        built: dict[str, Any] = {
            "outline": Outline(**payload["outline"]),
            "region": Region(**{"duration": _duration(payload["outline"])} | payload["region"]),
            "coverage": Coverage(**payload["coverage"]),
            "actor": build_network(payload["actor"]),
            "critic": build_network(payload["critic"]),
            "view": RecordedView.from_file(payload["view"]),
        }
        return Contents(**payload | built)
    except Exception as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def _duration(outline: dict[str, Any]) -> float:
    return Criterion(outline["discount"], outline["horizon"]).duration


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _plain(value: Any) -> Any:
    """NumPy's numbers and paths, which creep into metrics, would make the file unreadable."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_plain(item) for item in value)
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
