"""KL(reference ‖ learned) at each state, accurate where it is close to zero."""

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.randomness import normal
from jumpcontrol.networks.policy import Affine, Policy
from jumpcontrol.problems.references.policies import Control, Gaussian, Gibbs, OptimalPolicy

_NODES = 193
_SAMPLE_PAIRS = 8
# Below this divergence the density ratio is tame enough to serve as a control variate.
_CLOSE = 0.1


def kl_divergence(exact: OptimalPolicy, learned: Policy, generator: torch.Generator) -> Tensor:
    """`[B]`. In closed form for two Gaussians, by quadrature for a scalar action, else estimated."""
    if isinstance(exact, Control):
        raise InputError("gamma is positive but the reference is a deterministic control: give it a covariance")
    if isinstance(exact, Gibbs):
        return _by_quadrature(exact.nodes, exact.masses, exact.log_density, learned)
    layer = gaussian_layer(learned)
    if layer is not None and len(learned.like) == 1 and exact.factor.ndim == 2:
        return _between_gaussians(exact, layer)
    if exact.loc.shape[1] > 1:
        return _by_sampling(exact, learned, generator)
    noise = torch.linspace(-7, 7, _NODES, dtype=torch.float64)[:, None, None].expand(-1, len(exact.loc), 1)
    masses = torch.softmax(-0.5 * noise[..., 0] ** 2, 0)
    return _by_quadrature(exact.act(noise)[..., 0], masses, exact.log_prob_of_noise(noise), learned)


def gaussian_layer(policy: Policy) -> Affine | None:
    """The policy's one affine layer, if it has nothing else."""
    first = policy.body[0]
    return first if isinstance(first, Affine) and len(policy.body) == 1 and policy.squash is None else None


def _between_gaussians(exact: Gaussian, learned: Affine) -> Tensor:
    """The learned factor is diag(scale)(I + mixing), so the trace term is a quadratic form in 1/scale."""
    identity = torch.eye(len(exact.factor), dtype=torch.float64)
    mixing = identity if learned.mixing is None else identity + learned.mixing[0]
    unmix = torch.linalg.solve_triangular(mixing, identity, upper=False)
    log_scale = learned.log_scale[0].expand_as(exact.loc)
    precision = torch.exp(-log_scale)
    trace = (precision @ ((unmix.T @ unmix) * (exact.factor @ exact.factor.T)) * precision).sum(-1)
    distance = (((exact.loc - learned.loc[0]) * precision) @ unmix.T).square().sum(-1)
    return (trace - len(identity) + distance) / 2 + (log_scale - exact.factor.diagonal().log()).sum(-1)


def _by_quadrature(nodes: Tensor, masses: Tensor, log_density: Tensor, learned: Policy) -> Tensor:
    """∫ p log(p/q) − p + q over the nodes `[N,B]`, plus the mass of q beyond them.

    That integrand is of second order in q − p, and so is the quadrature's error at a spline's knots.
    """
    log_ratio = learned.log_prob(nodes[..., None])[..., 0] - log_density
    within = torch.where(masses > 0, masses * (torch.expm1(log_ratio) - log_ratio), 0).sum(0)
    ends = nodes[[0, -1], None, :, None]
    for layer in reversed([*learned.body, *([] if learned.squash is None else [learned.squash])]):
        ends = layer.inverse(ends)[0]
    return within + torch.special.ndtr(ends[0, 0, :, 0]) + torch.special.ndtr(-ends[1, 0, :, 0])


def _by_sampling(exact: Gaussian, learned: Policy, generator: torch.Generator) -> Tensor:
    """With r = q/p, both −log r and r − 1 − log r have the right mean; near zero the second is quieter."""
    noise = normal((_SAMPLE_PAIRS, *exact.loc.shape), generator, exact.loc)
    log_ratio = torch.stack(
        [learned.log_prob(exact.act(z)).sum(-1) - exact.log_prob_of_noise(z) for z in (*noise, *-noise)]
    )
    plain, quiet = -log_ratio.mean(0), (torch.expm1(log_ratio) - log_ratio).mean(0)
    return quiet if quiet.mean() < _CLOSE else plain
