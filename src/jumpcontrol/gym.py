"""Any problem as a Gymnasium environment. Needs the `gym` extra."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.checks.check import check_problem
from jumpcontrol.model.problem import Problem
from jumpcontrol.model.system import System
from jumpcontrol.numerics.simulator import draw_noise, euler_step
from jumpcontrol.numerics.survey import survey

try:
    import gymnasium
except ImportError as error:
    raise ImportError("jumpcontrol.gym needs Gymnasium: pip install gymnasium") from error

__all__ = ["ProblemEnv"]

# Controls keep this share of their range away from a bound, where a reward such as −1/q has no value.
_MARGIN = 1e-6


class ProblemEnv(gymnasium.Env):
    """Euler steps of length `dt`, from a random state around the problem's initial one at time 0.

    The observation is the state, followed by the time unless the problem is stationary with no horizon.
    Actions lie in [−1, 1], and `control` maps them linearly to the problem's own units. The reward is f·dt,
    plus the discounted terminal reward on the step that reaches a horizon; discount it by `discount_factor`.
    A game takes all agents' actions and pays the sum of their rewards, which makes it cooperative;
    `info["rewards"]` holds each agent's own.

    Args:
        dt: shortened to divide the episode. By default a tenth of the problem's fastest time scale.
        window: the length of an episode. By default the horizon, or else five discount times or more.
        action_range: how far a control reaches, on a side without a bound, from zero or from its other
            bound. By default three times the change of action that matters to the problem.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float | None = None,
        window: float | None = None,
        action_range: float | None = None,
    ) -> None:
        for name, value in (("dt", dt), ("window", window), ("action_range", action_range)):
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"{name} must be a positive number, got {value!r}")
        check_problem(problem)
        self._system = system = System(problem, torch.float64)
        self._region = region = survey(system, 0.0)
        window = window or system.horizon or region.time_span + 5 * system.duration
        if system.horizon is not None and window > system.horizon:
            raise InputError(f"window must be at most the horizon {system.horizon:g}, got {window:g}")
        self.episode_steps = max(math.ceil(window / (dt or region.time_scale / 10) - 1e-9), 1)
        self.dt = window / self.episode_steps
        self.discount_factor = math.exp(-system.discount * self.dt)
        self._terminates = window == system.horizon
        self._shows_time = system.horizon is not None or not problem.stationary

        low, high = system.problem.action_low, system.problem.action_high
        reach = 3 * region.action_scale if action_range is None else action_range
        self._low = torch.where(low.isfinite(), low, high.nan_to_num(posinf=0) - reach)
        self._high = torch.where(high.isfinite(), high, low.nan_to_num(neginf=0) + reach)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (len(low),), np.float32)
        corners = torch.stack([system.problem.state_low, system.problem.state_high])
        lowest, highest = self.observe(corners.new_tensor([[0.0], [window]]), corners).float().numpy()
        self.observation_space = gymnasium.spaces.Box(lowest, highest, dtype=np.float32)
        self._generator = torch.Generator()
        self._x: Tensor | None = None
        self._step = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._generator.manual_seed(int(self.np_random.integers(2**31)))
        self._x, self._step = self.start(1, self._generator), 0
        return self._observation(self._x), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._x is None or self._step == self.episode_steps:
            raise gymnasium.error.ResetNeeded("no episode is running: call reset() first")
        actions = torch.tensor(np.asarray(action, dtype=np.float64)).reshape(1, -1)
        if actions.shape[1] != len(self._low) or not bool(actions.isfinite().all()):
            raise InputError(f"action must hold {len(self._low)} finite numbers, got {actions[0].tolist()}")
        self._x, rewards = self.advance(self._step, self._x, actions, self._generator)
        self._step += 1
        over, info = self._step == self.episode_steps, {"rewards": rewards[0].numpy()}
        terminated = over and self._terminates
        return self._observation(self._x), float(rewards.sum()), terminated, over and not terminated, info

    def control(self, actions: Any) -> Tensor:
        """Actions in [−1, 1], clipped if they are not, in the problem's own units."""
        share = (torch.as_tensor(actions).double() + 1) / 2
        return torch.lerp(self._low, self._high, share.clamp(_MARGIN, 1 - _MARGIN))

    def observe(self, t: Tensor, x: Tensor) -> Tensor:
        """The observations for `t [B,1]` and `x [B,d]`."""
        return torch.cat([x, t], 1) if self._shows_time else x

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        """First states `[count,d]`. With `advance`, this runs many episodes in one batch."""
        return self._region.sample(count, generator)

    @torch.no_grad()
    def advance(self, step: int, x: Tensor, actions: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The next states `[B,d]` and the agents' rewards `[B,n]` of an episode's step, counted from 0."""
        system, t, u = self._system, x.new_full((len(x), 1), step * self.dt), self.control(actions)
        after = euler_step(system, t, x, u, self.dt, draw_noise(system, len(x), generator)).state
        rewards = system.reward(t, x, u) * self.dt
        if self._terminates and step + 1 == self.episode_steps:
            rewards = rewards + self.discount_factor * system.terminal_reward(after)
        return after, rewards

    def _observation(self, x: Tensor) -> np.ndarray:
        return self.observe(x.new_full((1, 1), self._step * self.dt), x)[0].float().numpy()
