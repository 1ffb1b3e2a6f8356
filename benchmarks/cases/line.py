"""A reference for problems with one state and one action: policy iteration on a fine, even grid.

Central differences where they are monotone, upwind elsewhere. Jumps do not depend on the action.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve
from scipy.special import softmax, xlogy


def solve(
    x,
    actions,
    drift,
    variance,
    reward,
    discount,
    jumps=(),
    terminal=None,
    horizon=None,
    steps=400,
    *,
    edges=("reflect", "reflect"),
    paid=(0.0, 0.0),
    gamma=0.0,
    choices=False,
):
    """Returns (times, V [T,N], u [T,N]), where u is the mean action if gamma > 0.

    Args:
        jumps: a list of (rate, landing points).
        edges: at each end "exit" or "constrain", which act at the last node, or "reflect" or "wrap", which act
            half a cell beyond it.
        paid: at each end, the reward for an exit or for a unit of push.
        choices: `actions` are all that there are, and not a mesh of an interval.
    """
    h, n, rows = x[1] - x[0], len(x), np.arange(len(x))
    b, a, f = (
        np.broadcast_to(g(x[:, None], actions[None]), (n, len(actions))).copy() for g in (drift, variance, reward)
    )
    central = a >= h * np.abs(b)
    up = a / (2 * h * h) + np.where(central, b / (2 * h), np.maximum(b, 0) / h)
    down = a / (2 * h * h) + np.where(central, -b / (2 * h), np.maximum(-b, 0) / h)
    above, below, goes_on, exit_value = (rows + 1) % n, (rows - 1) % n, np.ones(n), np.zeros(n)
    for end, outward, edge, amount in zip((0, -1), (down, up), edges, paid, strict=True):
        if edge == "exit":
            goes_on[end], exit_value[end] = 0, amount
        elif edge == "reflect":
            f[end] += outward[end] * h * amount
        elif edge == "constrain":
            f[end, outward[end] > 0] = -1e30
        if edge != "wrap":
            outward[end] = 0

    def moves(rate, to):
        return sparse.csr_matrix((rate, (rows, to)), (n, n)) - sparse.diags(rate)

    base = sparse.csr_matrix((n, n))
    for rate, landing in jumps:
        at = np.clip((landing - x[0]) / h, 0, n - 1 - 1e-9)
        base = base + moves(rate * (1 - at % 1), at.astype(int)) + moves(rate * (at % 1), at.astype(int) + 1)
    widths = np.ones(len(actions)) if choices else np.convolve(np.diff(actions), [0.5, 0.5])

    def respond(v):
        """The gain of each action, and the reward and rates of the best policy."""
        gain = f + up * (v[above] - v)[:, None] + down * (v[below] - v)[:, None]
        if gamma == 0:
            best = gain.argmax(1)
            return gain, f[rows, best], up[rows, best], down[rows, best]
        chance = softmax(gain / gamma + np.log(widths), axis=1)
        income, p, q = ((chance * table).sum(1) for table in (f, up, down))
        return gain, income - gamma * xlogy(chance, chance / widths).sum(1), p, q

    def action(gain):
        if gamma > 0:
            return softmax(gain / gamma + np.log(widths), axis=1) @ actions
        k = gain.argmax(1)
        if choices:
            return actions[k]
        j = np.clip(k, 1, len(actions) - 2)
        lo, mid, hi = (gain[rows, j + s] for s in (-1, 0, 1))
        shift = np.where(j == k, (lo - hi) / np.minimum(2 * (lo + hi - 2 * mid), -1e-200), 0)
        return actions[k] + np.clip(shift, -0.5, 0.5) * (actions[1] - actions[0])

    def settle(v, rate, source):
        for _ in range(2 * n):
            gain, income, p, q = respond(v)
            matrix = rate * sparse.identity(n) - moves(p, above) - moves(q, below) - base
            matrix = sparse.diags(goes_on) @ matrix + sparse.diags(1 - goes_on)
            old, v = v, spsolve(matrix.tocsc(), goes_on * (income + source) + exit_value)
            if np.ptp(v - old) <= 1e-7 * np.ptp(v):
                return v, action(gain)
        raise RuntimeError("policy iteration found no fixed point")

    if horizon is None:
        v, u = settle(np.zeros(n), discount, 0)
        return np.zeros(1), v[None], u[None]
    dt, vs, us = horizon / steps, [terminal(x)], []
    for step in range(steps):  # second-order backward differences after one Euler step
        weight, source = (1, vs[-1]) if step == 0 else (1.5, 2 * vs[-1] - 0.5 * vs[-2])
        v, u = settle(vs[-1], discount + weight / dt, source / dt)
        vs.append(v)
        us.append(u)
    return np.linspace(0, horizon, steps + 1), np.array(vs[::-1]), np.array([*us[::-1], us[0]])


def read(x, solution, t, at):
    """(V, u) at times `t [B,1]` and states `at [B,1]`, as tensors."""
    times, t, at = solution[0], t.numpy()[:, 0], at.numpy()[:, 0]
    if len(times) == 1:
        v, u = (np.interp(at, x, table[0]) for table in solution[1:])
    else:
        where = np.c_[np.clip(t, 0, times[-1]), np.clip(at, x[0], x[-1])]
        v, u = (RegularGridInterpolator((times, x), table)(where) for table in solution[1:])
    return torch.tensor(v), torch.tensor(u)[:, None]
