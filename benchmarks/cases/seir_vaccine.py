"""Vaccination in an SEIR epidemic (ritamf/APSEI-Assignment3, SEIR_optimal_control/OptimalControlSEIR.mod, for Ipopt).

S' = -1.9 S I - u S, E' = 1.9 S I - 0.1887 E, I' = 0.1887 E - 0.1 I from (0.88, 0.07, 0.05), 0 <= u <= 0.9;
minimise int_0^36 (I + u^2) dt. Truth: Pontryagin's conditions, by damped forward and backward sweeps.
"""

import numpy as np
import torch

from jumpcontrol import Problem

CONTACT, ONSET, RECOVERY, END, MOST = 1.9, 0.1887, 0.1, 36.0, 0.9


def flow(y, u):
    new = CONTACT * y[0] * y[2]
    return np.stack([-new - u * y[0], new - ONSET * y[1], ONSET * y[1] - RECOVERY * y[2]])


def pull(p, y, u):
    edge = CONTACT * (p[1] - p[0])
    return np.stack([edge * y[2] - u * p[0], ONSET * (p[2] - p[1]), 1 + edge * y[0] - RECOVERY * p[2]])


def sweep(t, x, steps=200, rounds=60, guess=0.5):
    """Times, states, controls and cost of the optimal path from each (t, x), by Heun steps that start small."""
    times = t + (END - t) * np.linspace(0, 1, steps + 1)[:, None] ** 2
    h, u = np.diff(times, axis=0), np.full(times.shape, guess)
    y, p = np.zeros((2, steps + 1, 3, len(t)))
    y[0] = x.T
    for _ in range(rounds):
        for k in range(steps):
            slope = flow(y[k], u[k])
            y[k + 1] = y[k] + h[k] / 2 * (slope + flow(y[k] + h[k] * slope, u[k + 1]))
        total = np.trapezoid(y[:, 2] + u**2, times, axis=0)
        for k in range(steps, 0, -1):
            slope = pull(p[k], y[k], u[k])
            p[k - 1] = p[k] + h[k - 1] / 2 * (slope + pull(p[k] + h[k - 1] * slope, y[k - 1], u[k - 1]))
        u += 0.3 * (np.clip(p[:, 0] * y[:, 0] / 2, 0, MOST) - u)
    return times, y, u, total


class Case(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[0.88, 0.07, 0.05],
            initial_spread=0.01,
            action_dim=1,
            discount=0.0,
            horizon=END,
            state_bounds=(0.0, 1.0),
            action_bounds=(0.0, MOST),
        )

    def drift(self, t, x, u):
        s, e, i = x.unbind(1)
        return torch.stack([-CONTACT * s * i - u[:, 0] * s, CONTACT * s * i - ONSET * e, ONSET * e - RECOVERY * i], 1)

    def reward(self, t, x, u):
        return -x[:, 2] - u[:, 0] ** 2

    def exact(self, t, x, **options):
        _, _, u, total = sweep(t[:, 0].double().numpy(), x.double().numpy(), **options)
        return torch.tensor(-total), torch.tensor(u[0])[:, None]

    def states(self, n):
        """Optimal paths from near the start, with more of the times early, when vaccination matters."""
        rng = np.random.default_rng(0)
        times, y, _, _ = sweep(np.zeros(n), [0.88, 0.07, 0.05] + 0.01 * rng.standard_normal((n, 3)))
        k, each = rng.integers(0, len(times) - 1, n), np.arange(n)
        return torch.tensor(times[k, each])[:, None], torch.tensor(y[k, :, each])
