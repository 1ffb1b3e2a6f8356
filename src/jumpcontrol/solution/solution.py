"""The object that `solve` and `load` return."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.numerics.region import Region
from jumpcontrol.solution.assembly import assemble
from jumpcontrol.solution.contents import Contents, write_contents
from jumpcontrol.solution.coverage import ExtrapolationWarning
from jumpcontrol.solution.export import ControlModule, export_control
from jumpcontrol.solution.queries import Query, read_count, read_number, read_path, read_query, read_states, read_times
from jumpcontrol.solution.recorded_view import RecordedView

# A saved policy acts without any of these, so they are imported on use.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jumpcontrol.numerics.sampled_paths import Paths
    from jumpcontrol.verification import Verification


class Solution:
    """A learned policy and its value, in the problem's own units.

    `t` is a number, `[B]` or `[B,1]`; `x` is anything array-like, `[d]` or `[B,d]`. Results always have a
    batch axis, carry no gradient, and take the dtype of a floating tensor `x`, or else torch's default dtype.

    Attributes:
        gamma, seed: the settings of the run.
        method: the method that gave this answer: "generator", "grid" or "paper".
        metrics: what the run wrote to metrics.json.
    """

    def __init__(self, contents: Contents, system: System | None) -> None:
        """Use `solve` or `load`."""
        self._contents, self._system, self._declared = contents, system, contents.declaration
        self.gamma, self.method, self.seed = contents.gamma, contents.method, contents.seed
        self.metrics = contents.metrics

    @classmethod
    def from_training(
        cls,
        problem: Problem,
        system: System,
        actor: Actor,
        critic: Critic,
        gamma: float,
        region: Region,
        visited: tuple[Tensor, Tensor],
        verification: "Verification",
        method: str,
        seed: int,
    ) -> Self:
        """For the solver's own use. `system` may have been rounded, so the solution makes its own."""
        run = {"method": str(method), "gamma": float(gamma), "seed": int(seed), "metrics": {}}
        verdict = {"status": verification.status, "verification": verification.to_dict()}
        return cls(*assemble(problem, actor, critic, region, visited, **run, **verdict))

    @property
    def status(self) -> str:
        """The latest verification's verdict, "converged" or "unconverged". It uses no reference solution."""
        return self._contents.status

    @property
    def verification(self) -> "Verification":
        """The estimates behind `status`."""
        from jumpcontrol.verification import Verification

        return Verification.from_dict(self._contents.verification)

    def value(self, t: Any, x: Any) -> Tensor:
        """The value, entropy bonus included: `[B]`, or `[B, agents]` in a game.

        Where it is best to stop it is the stopping reward, and past an exit the exit reward. With `average_reward`
        it is relative to the initial state at time 0.
        """
        query, answer = self._ask(t, x), self._answer
        values = self._in_chunks(answer.value, *query.columns)
        if self._declared.criterion.average:
            values = values - self._in_chunks(answer.value, *read_query(self._declared, 0, self._start).columns)
        return self._per_agent(values, query)

    def stops(self, t: Any, x: Any) -> Tensor:
        """Whether to stop, `[B]`. It is never so without `stopping=True`, nor past an exit."""
        query = self._ask(t, x)
        return self._in_chunks(self._answer.stops, *query.columns).to(query.device)

    @property
    def average_reward(self) -> float | Tensor | None:
        """The long-run mean reward per unit of time, `[agents]` in a game. None without `average_reward=True`."""
        if (means := self._answer.average_reward) is None:
            return None
        return means.detach().to(torch.get_default_dtype(), copy=True) if self._declared.is_game else float(means)

    def action(self, t: Any, x: Any) -> Tensor:
        """The control if gamma is 0, else the policy's mean: `[B, agents · action_dim]`."""
        query = self._ask(t, x)
        return self._actions(self._in_chunks(self._answer.action, *query.columns), query)

    def sample(self, t: Any, x: Any, seed: int | None = None) -> Tensor:
        """One draw for each row, from torch's global generator unless seeded. The control if gamma is 0."""
        generator = None if seed is None else stream(read_count("seed", seed, 0), "sample")
        query = self._ask(t, x)
        if self.gamma == 0:
            return self._actions(self._in_chunks(self._answer.action, *query.columns), query)
        shape = len(query.columns[0]), len(self._declared.action_low)
        noise = torch.randn(shape, generator=generator, dtype=torch.float64)
        draws = self._in_chunks(self._answer.act, *query.columns, noise)
        return self._actions(draws, query)

    def log_prob(self, t: Any, x: Any, u: Any) -> Tensor:
        """The policy's log-density at `u`, −∞ outside the bounds: `[B]`, or `[B, agents]` in a game.

        With `action_choices` it is a log-probability. On a "constrain" face it is that of a draw before it is
        made admissible.
        """
        if self.gamma == 0:
            raise InputError(
                "log_prob needs gamma > 0: at gamma 0 the control is deterministic and has no density, "
                "so use action(t, x)"
            )
        query = self._ask(t, x, u=u)
        t, x, u = query.columns
        outside = (u < self._declared.action_low) | (u > self._declared.action_high) | u.isinf()
        densities = self._in_chunks(lambda t, x, u: self._answer.policy(t, x).log_prob(u), t, x, u)
        if self._declared.actions.choices is None:
            densities = densities.masked_fill(outside.unflatten(1, (self._declared.agents, -1)).any(2), -math.inf)
        return self._per_agent(densities, query)

    def verify(self, seed: int | None = None) -> "Verification":
        """Judge the solution on paths that training never saw, and update `status` and `verification`.

        The run's seed is the default; another gives an independent check.
        """
        from jumpcontrol.verification import verify

        seed = self.seed if seed is None else read_count("seed", seed, 0)
        kept = self._contents
        report = verify(self._coefficients("verify"), kept.actor, kept.critic, self.gamma, kept.region, seed)
        kept.status, kept.verification = report.status, report.to_dict()
        return report

    def simulate(
        self,
        paths: int | None = None,
        *,
        start: Any = None,
        t0: float = 0.0,
        duration: float | None = None,
        steps: int | None = None,
        seed: int = 0,
    ) -> "Paths":
        """Euler paths under the policy. They end at an exit or a stop, as `alive` shows.

        Args:
            paths: how many; by default 100, or one for each row of `start`.
            start: `[d]` or `[paths, d]`; by default the initial state.
            duration: by default up to the horizon, or else 3/β or its like, cut to the time that was trained on.
            steps: by default 50 for each of the problem's time scales, from 200 to 2000 in all.
        """
        from jumpcontrol.numerics.sampled_paths import sample_paths

        system, declared = self._coefficients("simulate"), self._declared
        first = read_times(declared, "t0", read_number("t0", t0))
        states = read_states(declared, "start", self._start if start is None else start)
        paths = (100 if len(states) == 1 else len(states)) if paths is None else read_count("paths", paths)
        if len(states) not in (1, paths):
            raise InputError(f"start has {len(states)} rows but paths is {paths}: give one, or one for each")
        left = (declared.horizon or math.inf) - float(first)
        usual = left if declared.horizon else min(3 * self._contents.region.duration, self._contents.coverage.last_time)
        span = usual if duration is None else read_number("duration", duration)
        if not 0 < span < math.inf or span > left * (1 + 1e-6):
            raise InputError(f"duration must be positive and end by the horizon, {left:g} after t0, got {span:g}")
        fine = min(max(math.ceil(50 * span / self._contents.region.time_scale), 200), 2000)
        steps, seed = read_count("steps", fine if steps is None else steps), read_count("seed", seed, 0)
        self._warn_if_far(first + span, states, stacklevel=3)
        answer, states = self._answer, states.expand(paths, -1).clone()
        grid = float(first), min(span, left), steps
        return sample_paths(system, answer.behaviour, states, *grid, seed, range(steps + 1), answer.stopping_rule)

    def plot(self, t: float = 0.0) -> "Figure":
        """A matplotlib figure of the policy and the value at time `t`, across the start region."""
        from jumpcontrol.reporting.figures import policy_figure

        system, kept = self._coefficients("plot"), self._contents
        time, _ = self._ask(read_number("t", t), self._start).columns
        return policy_figure(system, kept.actor, kept.critic, kept.region, float(time))

    def export(self, dtype: torch.dtype | None = None) -> torch.export.ExportedProgram:
        """`action` as a program from `t [B,1]`, `x [B,d]` in `dtype`, for any B. It checks no input."""
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
        # A recording holds for every batch size, even if the user's observe calls len(x).
        recorded = self._recorded_view()
        answer = self._answer if recorded.policy_obstacle else replace(self._answer, view=recorded)
        control = ControlModule(answer, self._declared, dtype)
        return export_control(control, self._contents.probes["t"], self._contents.probes["x"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically. `load` reads it."""
        target = read_path(path)
        if target.is_dir():
            raise InputError(f"path is the folder {target}: name a file, such as {target / 'policy.pt'}")
        if obstacle := self._recorded_view().policy_obstacle:
            warnings.warn(f"{obstacle}, so this policy will need load(path, problem=...)", stacklevel=2)
        self._contents.metrics = self.metrics
        write_contents(target, self._contents)

    def __repr__(self) -> str:
        declared = self._declared
        agents = f"agents={declared.agents}, " if declared.is_game else ""
        return (
            f"Solution({declared.name}, status={self.status!r}, gamma={self.gamma:g}, method={self.method!r}, "
            f"seed={self.seed}, {agents}state_dim={declared.state_dim}, action_dim={declared.action_dim})"
        )

    @property
    def _answer(self) -> Answer:
        return Answer(self._system or self._recorded_view(), self._contents.actor, self._contents.critic)

    @property
    def _start(self) -> Tensor:
        return self._declared.initial_state

    def _recorded_view(self) -> RecordedView:
        if self._contents.view is None:
            self._contents.view = RecordedView.of(self._coefficients("save"), self._declared, self._contents.probes)
        return self._contents.view

    def _coefficients(self, use: str) -> System:
        if self._system is None:
            raise InputError(
                f"{use} needs the problem's coefficients: use load(path, problem={self._declared.name}(...))"
            )
        return self._system

    def _ask(self, t: Any, x: Any, **actions: Any) -> Query:
        query = read_query(self._declared, t, x, **actions)
        self._warn_if_far(query.columns[0], query.columns[1], stacklevel=4)
        return query

    def _warn_if_far(self, t: Tensor, x: Tensor, stacklevel: int) -> None:
        coverage, names = self._contents.coverage, self._declared.options["state_names"]
        if coverage.complaint(t, x) and self._declared.options["exits"]:
            # Past an exit nothing is extrapolated. A file may be unable to tell where `inside` ends.
            with contextlib.suppress(InputError):
                x = x[~self._answer.view.states.outside(x)]
        if complaint := coverage.complaint(t, x, names):
            warnings.warn(complaint, ExtrapolationWarning, stacklevel=stacklevel)

    @torch.no_grad()
    def _in_chunks(self, function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
        """Memory stays bounded however many rows there are."""
        rows = max(32, 4096 // (self._declared.agents * min(self._declared.action_dim or 1, 16)))
        return torch.cat([function(*chunk) for chunk in zip(*(c.split(rows) for c in columns), strict=True)])

    def _actions(self, u: Tensor, query: Query) -> Tensor:
        return self._declared.cast_action(u, query.dtype).to(query.device)

    def _per_agent(self, values: Tensor, query: Query) -> Tensor:
        return (values if self._declared.is_game else values[:, 0]).to(query.device, query.dtype)
