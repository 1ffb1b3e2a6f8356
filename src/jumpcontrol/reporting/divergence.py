"""KL(reference ‖ learned) at each state, accurate where it is close to zero."""

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.randomness import normal
from jumpcontrol.networks.base import ActionLaw
from jumpcontrol.networks.choices import Categorical
from jumpcontrol.networks.policy import Affine, Policy
from jumpcontrol.problems.references.policies import Control, Gaussian, Gibbs, OptimalPolicy

_NODES = 193
_SAMPLE_PAIRS = 8
# Below this divergence the density ratio is tame enough to serve as a control variate.
_CLOSE = 0.1


def kl_divergence(exact: OptimalPolicy | ActionLaw, learned: ActionLaw, generator: torch.Generator) -> Tensor:
    """`[B]`. In closed form for Gaussians and choices, by quadrature for a scalar action, else estimated."""
    if isinstance(exact, Control) or getattr(exact, "deterministic", False):
        raise InputError("gamma is positive but the reference is a deterministic control: give it a covariance")
    if isinstance(exact, Categorical) and isinstance(learned, Categorical):
        logs = exact.log_probabilities
        return (logs.exp() * (logs - learned.log_probabilities)).nan_to_num(0, torch.inf).sum((1, 2))
    assert isinstance(learned, Policy)
    if isinstance(exact, Gibbs):
        return _by_quadrature(exact.nodes, exact.masses, exact.log_density, learned)
    layer = gaussian_layer(learned)
    if isinstance(exact, Gaussian) and layer is not None and len(learned.like) == 1 and exact.factor.ndim == 2:
        return _between_gaussians(exact, layer)
    agents, states, size = learned.like.shape
    if agents * size > 1:
        return _by_sampling(exact, learned, normal((_SAMPLE_PAIRS, states, agents * size), generator, learned.like))
    noise = torch.linspace(-7, 7, _NODES, dtype=torch.float64)[:, None, None].expand(-1, states, 1)
    if isinstance(exact, Gaussian):
        masses = torch.softmax(-0.5 * noise[..., 0] ** 2, 0)
        return _by_quadrature(exact.act(noise)[..., 0], masses, exact.log_prob_of_noise(noise), learned)
    # A tabled law's far quantiles coincide, so its density is integrated over the actions and not over the noise.
    low, high = exact.act(noise[[0, -1]])[..., 0]
    law = Gibbs(lambda u: exact.log_prob(u[..., None])[..., 0], low, high)
    return _by_quadrature(law.nodes, law.masses, law.log_density, learned)


def _draw(exact: Gaussian | ActionLaw, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The actions `[..., B, n·m]` for this noise, and their joint log-densities `[..., B]`."""
    if isinstance(exact, Gaussian):
        return exact.act(noise), exact.log_prob_of_noise(noise)
    u, log_density = exact.transform(noise)
    return u, log_density.sum(-1)


def gaussian_layer(policy: ActionLaw) -> Affine | None:
    """The policy's one affine layer, if it has nothing else."""
    if not isinstance(policy, Policy) or len(policy.body) != 1 or policy.squash is not None:
        return None
    return policy.body[0] if isinstance(policy.body[0], Affine) else None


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


def _by_sampling(exact: Gaussian | ActionLaw, learned: Policy, noise: Tensor) -> Tensor:
    """With r = q/p, both −log r and r − 1 − log r have the right mean; near zero the second is quieter."""
    draws = (_draw(exact, z) for z in (*noise, *-noise))
    log_ratio = torch.stack([learned.log_prob(u).sum(-1) - log_density for u, log_density in draws])
    plain, quiet = -log_ratio.mean(0), (torch.expm1(log_ratio) - log_ratio).mean(0)
    return quiet if quiet.mean() < _CLOSE else plain
