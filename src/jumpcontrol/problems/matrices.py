"""The coefficients of a linear-quadratic problem at one time."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Matrices:
    """dX = (A X + B u + offset) dt + a martingale, with reward −(xᵀQx + uᵀRu + 2xᵀNu).

    `covariance [d,d]` is the martingale's per unit of time, jumps included.
    """

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray
    offset: np.ndarray
    covariance: np.ndarray

    @classmethod
    def decoupled(cls, b: float, q: float, r: float, variance: np.ndarray) -> "Matrices":
        """Independent coordinates, each with drift b·u, reward −(q x² + r u²) and its own `variance [d]`."""
        one = np.eye(len(variance))
        return cls(0 * one, b * one, q * one, r * one, 0 * one, np.zeros(len(one)), np.diag(variance))
