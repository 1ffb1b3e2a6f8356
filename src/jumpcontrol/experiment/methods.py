"""The methods that `method=` names."""

from dataclasses import dataclass
from typing import Any

from jumpcontrol.experiment.config import RunConfig
from jumpcontrol.experiment.validation import build
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator.method import GeneratorMethod
from jumpcontrol.solvers.generator.settings import GeneratorSettings
from jumpcontrol.solvers.paper.method import PaperMethod
from jumpcontrol.solvers.paper.settings import PaperSettings
from jumpcontrol.solvers.training.method import Method, Team


@dataclass(frozen=True)
class MethodKind:
    method: Any
    settings: Any
    precision: str


METHODS = {
    "generator": MethodKind(GeneratorMethod, GeneratorSettings, "64-true"),
    "paper": MethodKind(PaperMethod, PaperSettings, "32-true"),
}


def build_method(config: RunConfig, system: System, region: Region, team: Team) -> Method:
    values = dict(config.method)
    kind = METHODS[values.pop("name")]
    return kind.method(system, region, config.gamma, config.seed, team, build(kind.settings, values, "method."))
