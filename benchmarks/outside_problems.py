"""The exact answers to the six problems in examples/, for measuring the solver against."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import lambertw

from examples.consumption import Consumption
from examples.controlled_diffusion import ControlledDiffusion, K
from examples.controlled_intensity import ControlledIntensity
from examples.cross_term import CrossTerm
from examples.fishery import Fishery
from examples.two_modes import TwoModes, log_mixture
from jumpcontrol import Problem
from jumpcontrol.problems.references.policies import Gibbs
from jumpcontrol.problems.references.reference import Reference


@dataclass(frozen=True)
class Case:
    """A problem, its answer at `gamma`, and the time window and steps on which errors are measured."""

    problem: Callable[[], Problem]
    gamma: float
    reference: Reference
    window: float
    steps: int


def _cross_term(gamma: float) -> Reference:
    """V = −a x²/2 − b x + c. The Hamiltonian is −k u² − (x + 2) u plus terms without u, where k = 1 + a/2."""
    a = (math.sqrt(13) - 2) / 3
    k = 1 + a / 2
    b = (1 - 1 / k) / 2
    c = 1 / k + gamma / 2 * math.log(math.pi * gamma / k)
    return Reference.closed_form(
        lambda t, x: -a * x**2 / 2 - b * x + c, lambda t, x: -(x + 2) / (2 * k), covariance=gamma / (2 * k)
    )


def _fishery() -> Reference:
    """V = −a/s − a·growth/β and q = s/√(a + cost)."""
    fishery = Fishery()
    net_rate = fishery.discount + fishery.growth - fishery.volatility**2
    a = 2 * (1 + math.sqrt(1 + fishery.cost * net_rate**2)) / net_rate**2
    return Reference.closed_form(
        lambda t, x: -a / x - a * fishery.growth / fishery.discount,
        lambda t, x: x / math.sqrt(a + fishery.cost),
    )


def _controlled_diffusion() -> Reference:
    return Reference.closed_form(lambda t, x: -K * x.square().sum(-1), lambda t, x: -1.2 * x / (1 / K + 0.02 * x**2))


def _controlled_intensity() -> Reference:
    """H′ = H²/(2 + 20H), H(1) = ½ separates into 20 log H − 2/H = t + constant, which Lambert's W solves."""

    def curvature(t: torch.Tensor) -> torch.Tensor:
        level = (t.detach().numpy() - 5) / 20 + math.log(0.5)
        return torch.from_numpy(0.1 / lambertw(0.1 * np.exp(-level)).real)

    def value(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        H = curvature(t)[:, 0]
        integral = 2 * torch.log(0.5 / H) + 20 * (0.5 - H)
        return -H * x.square().sum(-1) / 2 - 0.45 * integral

    return Reference.closed_form(value, lambda t, x: -curvature(t) * x / (2 + 20 * curvature(t)))


def _consumption() -> Reference:
    """V = c^(p−1) yᵖ/p, with the share that maximises the growth of E yᵖ."""
    p, rate = 0.7, 0.45
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    returns, weights = np.expm1(0.25 + 0.2 * nodes), weights / weights.sum()
    share = brentq(lambda a: 0.012 + (p - 1) * a + rate * weights @ (returns * (1 + a * returns) ** (p - 1)), 0, 1)
    growth = p * (0.02 + 0.012 * share + (p - 1) * share**2 / 2) + rate * (weights @ (1 + share * returns) ** p - 1)
    c = float(0.045 - growth) / (1 - p)
    return Reference.closed_form(
        lambda t, x: c ** (p - 1) * x**p / p, lambda t, x: x.new_tensor([share, c]).expand(len(x), -1)
    )


def _two_modes() -> Reference:
    """V = −x²/4 and π ∝ φ(u) e^(−ux), whose peaks lie at ±1 − 0.35² x."""

    def policy(t: torch.Tensor, x: torch.Tensor) -> Gibbs:
        middle = -(0.35**2) * x[:, 0]
        return Gibbs(lambda u: log_mixture(u) - u * x[:, 0], middle - 4, middle + 4)

    return Reference(lambda t, x: -(x**2) / 4, policy)


CASES: dict[str, Case] = {
    "cross_term": Case(CrossTerm, 0.1, _cross_term(0.1), window=3.0, steps=300),
    "fishery": Case(Fishery, 0.0, _fishery(), window=60.0, steps=600),
    "controlled_diffusion": Case(ControlledDiffusion, 0.0, _controlled_diffusion(), window=3.0, steps=300),
    "controlled_intensity": Case(ControlledIntensity, 0.0, _controlled_intensity(), window=1.0, steps=100),
    "consumption": Case(Consumption, 0.0, _consumption(), window=60.0, steps=600),
    "two_modes": Case(TwoModes, 0.5, _two_modes(), window=3.0, steps=300),
}
