"""The Riccati equations of linear-quadratic control, for full matrices that may depend on time.

With V = xᵀHx + 2hᵀx + g, S = BᵀH − Nᵀ and the martingale's covariance C, the HJB equation is

    H′ = βH + Q − AᵀH − HA − SᵀR⁻¹S
    h′ = βh − Aᵀh − H·offset − SᵀR⁻¹Bᵀh
    g′ = βg − 2hᵀoffset − hᵀBR⁻¹Bᵀh − tr(CH) − (γ/2)(m log πγ − log det R)

and the optimal policy is N(R⁻¹(Sx + Bᵀh), γR⁻¹/2). Solvers return None where the value is not finite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.integrate import solve_ivp

from jumpcontrol.problems.matrices import Matrices

_TOLERANCE = 1e-11
_MOST_PERIODS = 2000


@dataclass(frozen=True)
class Quadratic:
    """V(x) = xᵀHx + 2hᵀx + g."""

    H: np.ndarray
    h: np.ndarray
    g: float

    def flat(self) -> np.ndarray:
        return np.concatenate([self.H.ravel(), self.h, [self.g]])

    @classmethod
    def from_flat(cls, flat: np.ndarray) -> "Quadratic":
        d = math.isqrt(len(flat))
        H = flat[: d * d].reshape(d, d)
        return cls((H + H.T) / 2, flat[d * d : -1], float(flat[-1]))

    @classmethod
    def pure(cls, H: np.ndarray) -> "Quadratic":
        return cls(H, np.zeros(len(H)), 0.0)


Schedule = Callable[[float], Matrices]
Curve = Callable[[float], Quadratic]


def time_derivative(c: Matrices, v: Quadratic, beta: float, gamma: float) -> Quadratic:
    S, s = c.B.T @ v.H - c.N.T, c.B.T @ v.h
    gain, shift = np.linalg.solve(c.R, S), np.linalg.solve(c.R, s)
    entropy = gamma / 2 * (len(c.R) * math.log(math.pi * gamma) - np.linalg.slogdet(c.R)[1]) if gamma else 0.0
    return Quadratic(
        beta * v.H + c.Q - c.A.T @ v.H - v.H @ c.A - S.T @ gain,
        beta * v.h - c.A.T @ v.h - v.H @ c.offset - S.T @ shift,
        beta * v.g - 2 * v.h @ c.offset - s @ shift - np.vdot(c.covariance, v.H) - entropy,
    )


def solve_stationary(c: Matrices, beta: float, gamma: float) -> Quadratic | None:
    """The solution for constant coefficients and an infinite horizon."""
    H = _algebraic_root(c, beta)
    if H is None:
        return None
    closed_loop = c.A + c.B @ np.linalg.solve(c.R, c.B.T @ H - c.N.T)
    h = H @ c.offset
    if h.any():
        h = np.linalg.lstsq(beta * np.eye(len(H)) - closed_loop.T, h)[0]
    return Quadratic(H, h, -time_derivative(c, Quadratic(H, h, 0.0), beta, gamma).g / beta)


def solve_backward(schedule: Schedule, beta: float, gamma: float, end: float, final: Quadratic) -> Curve | None:
    """The solution on [0, end] that equals `final` at the end, and stays there."""

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        return time_derivative(schedule(t), Quadratic.from_flat(flat), beta, gamma).flat()

    start = final.flat()
    # Tolerances follow the sizes that H, h and g have or soon reach, so that units do not matter.
    reach = Quadratic.from_flat(np.abs(start) + np.abs(slope(end, start)) / max(beta, 1 / end))
    c, curvature = schedule(end), max(reach.H.max(), 1e-100)
    length = max(math.sqrt((np.abs(c.covariance).max() + end * c.offset @ c.offset) * end), 1e-50)
    sizes = Quadratic(curvature + 0 * reach.H, curvature * length + reach.h, curvature * length**2 + reach.g)
    with np.errstate(over="ignore", invalid="ignore"):
        tolerances = {"rtol": _TOLERANCE, "atol": 1e-3 * _TOLERANCE * sizes.flat()}
        result = solve_ivp(slope, (end, 0.0), start, "DOP853", dense_output=True, **tolerances)
    if not result.success or not np.isfinite(result.y).all():
        return None
    return lambda t: Quadratic.from_flat(result.sol(min(t, end)))


def solve_periodic(schedule: Schedule, beta: float, gamma: float, period: float) -> Curve | None:
    """The solution with V(period) = V(0): the fixed point of integrating back over one period."""
    final = solve_stationary(schedule(0.0), beta, gamma) or Quadratic.pure(0 * schedule(0.0).Q)
    for _ in range(_MOST_PERIODS):
        curve = solve_backward(schedule, beta, gamma, period, final)
        if curve is None:
            return None
        first = curve(0.0)
        if _close(first.H, final.H) and _close(first.h, final.h) and _close(first.g, final.g):
            return lambda t: curve(t % period)
        # g(0) is affine in g(period), with slope e^(−β·period), so its fixed point is known at once.
        final = Quadratic(first.H, first.h, final.g - (first.g - final.g) / math.expm1(-beta * period))
    return None


def _close(first: np.ndarray | float, second: np.ndarray | float) -> bool:
    return bool(np.abs(first - second).max() <= 1e-9 * np.abs(first).max())


def _algebraic_root(c: Matrices, beta: float) -> np.ndarray | None:
    """Of the algebraic equation's roots, the one that long finite horizons tend to."""
    cross = np.linalg.solve(c.R, c.N.T)
    A, Q = c.A - c.B @ cross - beta / 2 * np.eye(len(c.A)), c.Q - c.N @ cross
    authority = c.B @ np.linalg.solve(c.R, c.B.T)
    a, q, k = A.diagonal(), Q.diagonal(), authority.diagonal()
    if (q > 0).all() and (k > 0).all() and not any((M - np.diag(M.diagonal())).any() for M in (A, Q, authority)):
        root = np.sqrt(a**2 + k * q)
        return -np.diag(np.where(a > 0, (root + a) / k, q / (root + np.abs(a))))
    # In units in which each coordinate costs the same, ranks and signs can be judged by one threshold.
    unit = np.sqrt(np.where(c.Q.diagonal() > 0, c.Q.diagonal(), 1.0))
    A, B, Q = A * unit[:, None] / unit, c.B * unit[:, None], Q / unit / unit[:, None]
    costs, directions = np.linalg.eigh(Q)
    threshold = 1e-12 * np.abs(c.Q / unit / unit[:, None]).max()
    if costs[0] < -threshold:
        return _long_horizon_limit(c, beta)
    # Directions that never show in the cost are best left alone, even if they are unstable.
    seen = _invariant_span(A.T, directions[:, costs > threshold])
    if seen.size == 0:
        return 0 * Q
    A, B, Q = seen.T @ A @ seen, seen.T @ B, seen.T @ Q @ seen
    try:
        P = linalg.solve_continuous_are(A, B, (Q + Q.T) / 2, c.R)
    except (linalg.LinAlgError, ValueError):
        return None
    stable = np.linalg.eigvals(A - B @ np.linalg.solve(c.R, B.T @ P)).real.max() < 0
    # Rounding gives a mode that no action reaches a root of about 1/ε², in place of none.
    finite = np.abs(P).max() * np.abs(A).max() < 1e13
    return -(seen @ P @ seen.T) * unit * unit[:, None] if stable and finite else None


def _invariant_span(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the smallest subspace that holds `basis` and is mapped into itself."""
    while 0 < basis.shape[1] < len(matrix):
        wider = linalg.orth(np.hstack([basis, matrix @ basis / (np.abs(matrix).max() or 1.0)]), rcond=1e-12)
        if wider.shape == basis.shape:
            break
        basis = wider
    return np.eye(len(matrix)) if basis.shape[1] == len(matrix) else basis


def _long_horizon_limit(c: Matrices, beta: float) -> np.ndarray | None:
    """For a cost of both signs, where a stabilising root may exist though the value is infinite."""
    final = Quadratic.pure(0 * c.Q)
    for _ in range(100):
        curve = solve_backward(lambda t: c, beta, 0.0, 2 / beta, final)
        if curve is None:
            return None
        if _close(curve(0.0).H, final.H):
            return curve(0.0).H
        final = Quadratic.pure(curve(0.0).H)
    return None
