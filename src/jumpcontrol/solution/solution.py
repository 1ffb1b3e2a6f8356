"""The object that `solve` and `load` return."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System, View
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.networks.policy import Policy
from jumpcontrol.numerics.region import Region
from jumpcontrol.problems.catalog import BUILT_IN
from jumpcontrol.solution.assembly import assemble
from jumpcontrol.solution.contents import Contents, read_contents, write_contents
from jumpcontrol.solution.coverage import ExtrapolationWarning
from jumpcontrol.solution.export import Control, export_control
from jumpcontrol.solution.fingerprint import matching_system
from jumpcontrol.solution.queries import Query, read_count, read_number, read_query, read_states, read_times
from jumpcontrol.solution.recorded_view import RecordedView

# A saved policy acts without any of these, so they are imported on use.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jumpcontrol.numerics.paths import Paths
    from jumpcontrol.verification import Verification

_FILE_IN_RUN_FOLDER = "solution.pt"


class Solution:
    """A learned policy and its value, in the problem's own units.

    `t` is a number, `[B]` or `[B,1]`; `x` is anything array-like, `[d]` or `[B,d]`. Results always have a
    batch axis, carry no gradient, and take the dtype of a floating tensor `x`, or else torch's default dtype.

    Attributes:
        gamma, method, seed: the settings of the run.
        metrics: what the run wrote to metrics.json.
    """

    def __init__(self, contents: Contents, system: System | None) -> None:
        """Use `solve` or `load`."""
        self._contents, self._system, self._outline = contents, system, contents.outline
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
        """The value, entropy bonus included: `[B]`, or `[B, agents]` in a game."""
        query = self._ask(t, x)
        values = self._in_chunks(lambda t, x: self._contents.critic(t, x, self._view), *query.columns)
        return self._per_agent(values, query)

    def action(self, t: Any, x: Any) -> Tensor:
        """The control if gamma is 0, else the policy's mean: `[B, agents · action_dim]`."""
        query = self._ask(t, x)
        return self._actions(self._in_chunks(lambda t, x: self._policy(t, x).mean(), *query.columns), query)

    def sample(self, t: Any, x: Any, seed: int | None = None) -> Tensor:
        """One draw for each row, from torch's global generator unless seeded. The control if gamma is 0."""
        generator = None if seed is None else stream(read_count("seed", seed, 0), "sample")
        query = self._ask(t, x)
        if self.gamma == 0:
            return self._actions(self._in_chunks(lambda t, x: self._policy(t, x).mean(), *query.columns), query)
        shape = len(query.columns[0]), len(self._outline.action_low)
        noise = torch.randn(shape, generator=generator, dtype=torch.float64)
        draws = self._in_chunks(lambda t, x, z: self._policy(t, x).act(z), *query.columns, noise)
        return self._actions(draws, query)

    def log_prob(self, t: Any, x: Any, u: Any) -> Tensor:
        """The policy's log-density at `u`, −∞ outside the bounds: `[B]`, or `[B, agents]` in a game."""
        if self.gamma == 0:
            raise InputError(
                "log_prob needs gamma > 0: at gamma 0 the control is deterministic and has no density, "
                "so use action(t, x)"
            )
        query = self._ask(t, x, u=u)
        t, x, u = query.columns
        outside = (u < self._outline.action_low) | (u > self._outline.action_high) | u.isinf()
        densities = self._in_chunks(lambda t, x, u: self._policy(t, x).log_prob(u), t, x, u)
        impossible = outside.unflatten(1, (self._outline.agents, -1)).any(2)
        return self._per_agent(densities.masked_fill(impossible, -math.inf), query)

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
        """Euler paths under the policy.

        Args:
            paths: how many; by default 100, or one for each row of `start`.
            start: `[d]` or `[paths, d]`; by default the initial state.
            duration: by default up to the horizon, or else 3/β, cut to the time that was trained on.
            steps: by default 50 for each of the problem's time scales, from 200 to 2000 in all.
        """
        from jumpcontrol.numerics.paths import simulate_paths

        system, outline = self._coefficients("simulate"), self._outline
        first = read_times(outline, "t0", read_number("t0", t0))
        states = read_states(outline, "start", outline.initial_state if start is None else start)
        paths = (100 if len(states) == 1 else len(states)) if paths is None else read_count("paths", paths)
        if len(states) not in (1, paths):
            raise InputError(f"start has {len(states)} rows but paths is {paths}: give one, or one for each")
        left = (outline.horizon or math.inf) - float(first)
        usual = left if outline.horizon else min(3 * system.duration, self._contents.coverage.last_time)
        span = usual if duration is None else read_number("duration", duration)
        if not 0 < span < math.inf or span > left * (1 + 1e-6):
            raise InputError(f"duration must be positive and end by the horizon, {left:g} after t0, got {span:g}")
        fine = min(max(math.ceil(50 * span / self._contents.region.time_scale), 200), 2000)
        steps, seed = read_count("steps", fine if steps is None else steps), read_count("seed", seed, 0)
        if complaint := self._contents.coverage.complaint(first + span, states):
            warnings.warn(complaint, ExtrapolationWarning, stacklevel=2)
        states = states.expand(paths, -1).clone()
        with torch.no_grad():
            return simulate_paths(system, self._contents.actor, states, float(first), min(span, left), steps, seed)

    def plot(self, t: float = 0.0) -> "Figure":
        """A matplotlib figure of the policy and the value at time `t`, across the start region."""
        from jumpcontrol.reporting.figures import policy_figure

        system, kept = self._coefficients("plot"), self._contents
        time, _ = self._ask(read_number("t", t), self._outline.initial_state).columns
        return policy_figure(system, kept.actor, kept.critic, kept.region, float(time))

    def export(self, dtype: torch.dtype | None = None) -> torch.export.ExportedProgram:
        """`action` as a program from `t [B,1]`, `x [B,d]` in `dtype`, for any B. It checks no input."""
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")
        # A recording holds for every batch size, even if the user's observe calls len(x).
        recorded = self._recorded_view()
        view = self._view if isinstance(recorded.methods["observe"], str) else recorded
        control = Control(self._contents.actor, view, self._outline, dtype)
        return export_control(control, self._contents.probes["t"], self._contents.probes["x"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically. `load` reads it."""
        target = _read_path(path)
        if target.is_dir():
            raise InputError(f"path is the folder {target}: name a file, such as {target / 'policy.pt'}")
        if isinstance(reason := self._recorded_view().methods["observe"], str):
            message = f"observe cannot be saved ({reason}), so this policy will need load(path, problem=...)"
            warnings.warn(message, stacklevel=2)
        self._contents.metrics = self.metrics
        write_contents(target, self._contents)

    def __repr__(self) -> str:
        outline = self._outline
        agents = f"agents={outline.agents}, " if outline.is_game else ""
        return (
            f"Solution({outline.name}, status={self.status!r}, gamma={self.gamma:g}, method={self.method!r}, "
            f"seed={self.seed}, {agents}state_dim={outline.state_dim}, action_dim={outline.action_dim})"
        )

    @property
    def _view(self) -> View:
        return self._recorded_view() if self._system is None else self._system

    def _recorded_view(self) -> RecordedView:
        if self._contents.view is None:
            self._contents.view = RecordedView.of(self._coefficients("save"), **self._contents.probes)
        return self._contents.view

    def _coefficients(self, use: str) -> System:
        if self._system is None:
            raise InputError(
                f"{use} needs the problem's coefficients: use load(path, problem={self._outline.name}(...))"
            )
        return self._system

    def _ask(self, t: Any, x: Any, **actions: Any) -> Query:
        query = read_query(self._outline, t, x, **actions)
        if complaint := self._contents.coverage.complaint(*query.columns[:2]):
            warnings.warn(complaint, ExtrapolationWarning, stacklevel=3)
        return query

    def _policy(self, t: Tensor, x: Tensor) -> Policy:
        return self._contents.actor(t, x, self._view)

    @torch.no_grad()
    def _in_chunks(self, function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
        """Memory stays bounded however many rows there are."""
        rows = max(32, 4096 // (self._outline.agents * min(self._outline.action_dim, 16)))
        return torch.cat([function(*chunk) for chunk in zip(*(c.split(rows) for c in columns), strict=True)])

    def _actions(self, u: Tensor, query: Query) -> Tensor:
        return self._outline.cast_action(u, query.dtype).to(query.device)

    def _per_agent(self, values: Tensor, query: Query) -> Tensor:
        return (values if self._outline.is_game else values[:, 0]).to(query.device, query.dtype)


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Read a solution from its file or its run folder. No code that the file names is run.

    A built-in problem is rebuilt. For any other, `verify`, `simulate` and `plot` need `problem`, which must
    be the one that was solved.
    """
    source = _read_path(path)
    if source.is_dir():
        if not (source / _FILE_IN_RUN_FOLDER).exists():
            raise InputError(f"{source} holds no {_FILE_IN_RUN_FOLDER}: pass the folder of one finished run")
        source /= _FILE_IN_RUN_FOLDER
    contents, system = read_contents(source), None
    if problem is not None:
        system = matching_system(problem, contents.outline, contents.fingerprint)
    elif contents.built_in is not None:
        # A built-in that was altered after it was constructed counts as a user's problem.
        with contextlib.suppress(InputError, KeyError, TypeError):
            rebuilt = BUILT_IN[contents.built_in["name"]](**contents.built_in["arguments"])
            system = matching_system(rebuilt, contents.outline, contents.fingerprint)
    return Solution(contents, system)


def _read_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, got a {type(path).__name__}")
    return Path(os.path.expanduser(path))
