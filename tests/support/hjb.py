"""The HJB equation from a problem's own coefficients, by autograd. It shares no code with the solver."""

import numpy as np
import torch

from jumpcontrol import PoissonJumps
from jumpcontrol.problems.references.policies import Control, Gaussian


def jump_measure(jumps):
    """Marks and rates. A normal law gets Gauss-Hermite nodes, or if a vector, nodes exact for quadratics."""
    if jumps is None:
        return [], []
    if isinstance(jumps, PoissonJumps):
        return jumps.marks, jumps.rates
    mean, std = jumps.law.mean.double().reshape(-1), jumps.law.stddev.double().reshape(-1)
    if len(mean) == 1:
        nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(30))
        return mean + std * nodes[:, None], jumps.rates * weights / weights.sum()
    axes = std.diag() * len(mean) ** 0.5
    return mean + torch.cat([axes, -axes]), (jumps.rates / (2 * len(mean))).expand(2 * len(mean))


def hamiltonian(problem, value, t, x, u):
    """f + (∂ₜ + 𝓛ᵘ)V − βV, `[B,n]`, differentiable in `u`."""
    x = x.clone().requires_grad_()
    v = value(t, x)
    drift, sigma = problem.drift(t, x, u), problem.diffusion(t, x, u)
    sigma = sigma.diag_embed() if sigma.ndim == 2 else sigma
    total = problem.reward(t, x, u).reshape(v.shape) - problem.discount * v
    total = total + (value(t + 1e-4, x) - value(t - 1e-4, x)) / 2e-4
    for mark, rate in zip(*jump_measure(problem.jumps), strict=True):
        jump = problem.jump(t, x, u, mark.expand(len(x), -1))
        rate = rate * problem.jump_intensity(t, x, u)[:, None]
        total = total + rate * (value(t, x + jump) - v)
        drift = drift - rate * jump * problem.jumps.compensated
    local = []
    for own in v.T:
        (slope,) = torch.autograd.grad(own.sum(), x, create_graph=True)
        hessian = torch.stack([torch.autograd.grad(s.sum(), x, retain_graph=True)[0] for s in slope.T], 1)
        local.append((drift * slope).sum(1) + (sigma @ sigma.mT * hessian).sum((1, 2)) / 2)
    return total + torch.stack(local, 1)


def hjb_residual(problem, reference, gamma):
    """The largest violation of optimality at random points, relative to the size of the value."""
    generator = torch.Generator().manual_seed(0)
    t = (0.05 + 0.9 * torch.rand(6, 1, generator=generator).double()) * (problem.horizon or 4)
    noise = torch.randn(6, problem.state_dim, generator=generator).double()
    start = problem.initial_state.double()
    x = torch.where(problem.state_low == 0, start * (0.5 * noise).exp(), start + noise)
    policy, size = reference.policy(t, x), reference.value(t, x).abs().max()
    noise = torch.randn(6, problem.agents * problem.action_dim, generator=generator).double()
    if isinstance(policy, Control):
        u = policy.action.clone().requires_grad_()
        at_optimum = hamiltonian(problem, reference.value, t, x, u)
        gaps = [at_optimum]
        for agent, own in enumerate(at_optimum.T):
            (slope,) = torch.autograd.grad(own.sum(), u, retain_graph=True)
            gaps.append((slope * u).unflatten(1, (problem.agents, -1))[:, agent])
        if problem.agents == 1:
            gaps.append(hamiltonian(problem, reference.value, t, x, u * (1 + 0.1 * noise)).clamp_min(0))
        return (torch.cat(gaps, 1).abs().max() / size).item()
    # The optimal density is exp(Hamiltonian / γ), with no further constant, at every action.
    if isinstance(policy, Gaussian):
        u, log_density = policy.act(noise), policy.log_prob_of_noise(noise)
    else:
        picked = torch.tensor([100, 115, 124, 130, 140, 150]), torch.arange(6)
        u, log_density = policy.nodes[picked][:, None], policy.log_density[picked]
    gap = hamiltonian(problem, reference.value, t, x, u)[:, 0] - gamma * log_density
    return (gap.abs().max() / size).item()
