"""The same problem in other units."""

import math
from dataclasses import replace

from torch import Tensor

from benchmarks.outside_problems import Case
from jumpcontrol import Problem
from jumpcontrol.problems.references.policies import Control, Gaussian
from jumpcontrol.problems.references.reference import Reference


class Restated(Problem):
    """`inner` with its state, action, value and time multiplied by the given factors."""

    def __init__(self, inner: Problem, state: float, action: float, value: float, time: float) -> None:
        super().__init__(
            initial_state=inner.initial_state.double() * state,
            action_dim=inner.action_dim,
            discount=inner.discount / time,
            jumps=inner.jumps,
            action_bounds=(inner.action_low * action, inner.action_high * action),
            state_bounds=(inner.state_low * state, inner.state_high * state),
            horizon=inner.horizon and inner.horizon * time,
            stationary=inner.stationary,
            period=inner.period and inner.period * time,
            initial_spread=None if inner.initial_spread is None else inner.initial_spread * state,
        )
        self.inner, self.state, self.action, self.value, self.time = inner, state, action, value, time

    def drift(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.inner.drift(*self._original(t, x, u)) * (self.state / self.time)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.inner.diffusion(*self._original(t, x, u)) * (self.state / math.sqrt(self.time))

    def jump(self, t: Tensor, x: Tensor, u: Tensor, z: Tensor) -> Tensor:
        return self.inner.jump(*self._original(t, x, u), z) * self.state

    def jump_intensity(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.inner.jump_intensity(*self._original(t, x, u)) / self.time

    def reward(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.inner.reward(*self._original(t, x, u)) * (self.value / self.time)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self.inner.terminal_reward(x / self.state) * self.value

    def _original(self, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return t / self.time, x / self.state, u / self.action


def restated(case: Case, state: float, action: float, value: float, time: float) -> Case:
    """For a case whose policy is a control or a Gaussian, and whose horizon is infinite if gamma > 0."""
    problem, gamma = case.problem(), case.gamma * value / time
    # A density depends on the action's unit, so the entropy gains a constant.
    shift = gamma * problem.action_dim * math.log(action) * time / problem.discount if gamma else 0.0

    def policy(t: Tensor, x: Tensor) -> Control | Gaussian:
        original = case.reference.policy(t / time, x / state)
        if isinstance(original, Gaussian):
            return Gaussian(original.loc * action, original.factor * action)
        return Control(original.mean() * action)

    return replace(
        case,
        problem=lambda: Restated(case.problem(), state, action, value, time),
        gamma=gamma,
        reference=Reference(lambda t, x: case.reference.value(t / time, x / state) * value + shift, policy),
        window=case.window * time,
    )
