"""An answer against the reference, where there is one: errors and figures."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from jumpcontrol.experiment.config import RunConfig
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.system import System
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.problems.catalog import conventions
from jumpcontrol.problems.references.catalog import reference_for
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.reporting.errors import measure_errors
from jumpcontrol.solvers.solver import Result
from jumpcontrol.storage.atomic import write_atomically

_STEPS = 1000
_DISCOUNT_TIMES = 10
_TIME_SCALES = 20


@dataclass(frozen=True)
class Assessment:
    config: RunConfig
    problem: Problem
    system: System
    region: Region
    result: Result

    @cached_property
    def reference(self) -> Reference | None:
        return reference_for(self.problem, self.config.gamma, self.config.evaluation.reference)

    @cached_property
    def grid(self) -> tuple[float, int]:
        """The window and the number of steps. A longer window keeps the paper's step."""
        asked, paper, system = self.config.evaluation, conventions(self.problem), self.system
        if paper is not None:
            window = asked.window or paper.window
            return window, asked.steps or max(4, round(paper.steps * window / paper.window))
        settled = min(_DISCOUNT_TIMES * system.duration, _TIME_SCALES * self.region.time_scale)
        return asked.window or system.horizon or settled, asked.steps or _STEPS

    def errors(self) -> dict[str, float]:
        """The paper's errors, and the same for the networks as they were before training."""
        config, reference, (window, steps) = self.config, self.reference, self.grid
        if reference is None:
            return {}

        def measure(actor: Actor, critic: Critic) -> dict[str, float]:
            return measure_errors(
                self.system,
                actor,
                critic,
                reference,
                config.gamma,
                config.seed,
                window,
                steps,
                config.evaluation.paths,
            )

        before = measure(*self.result.untrained) if self.result.untrained else {}
        return measure(self.result.actor, self.result.critic) | {f"untrained_{name}": e for name, e in before.items()}

    def draw(self, folder: Path) -> list[Path]:
        from jumpcontrol.reporting.figures import run_figures

        config, result, (window, steps) = self.config, self.result, self.grid
        figures = run_figures(
            self.system,
            result.actor,
            result.critic,
            config.gamma,
            self.region,
            self.reference,
            window,
            steps,
            config.seed,
            result.history,
            config.title,
        )
        for name, figure in figures.items():
            write_atomically(folder / f"{name}.png", partial(figure.savefig, format="png", dpi=130))
        return [folder / f"{name}.png" for name in figures]
