"""The methods that `method=` names."""

from dataclasses import dataclass
from typing import Any

from jumpcontrol.dynamics.region import Region
from jumpcontrol.dynamics.system import System
from jumpcontrol.learning.generator_method.method import GeneratorMethod
from jumpcontrol.learning.generator_method.settings import GeneratorSettings
from jumpcontrol.learning.method import Method, Team
from jumpcontrol.learning.paper_method.method import PaperMethod
from jumpcontrol.learning.paper_method.settings import PaperSettings
from jumpcontrol.runs.config import RunConfig
from jumpcontrol.runs.validation import build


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
