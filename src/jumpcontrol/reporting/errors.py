"""The paper's errors against a reference. They are relative squared errors: no square root is taken."""

import torch
from torch import Tensor

from jumpcontrol.model.randomness import stream
from jumpcontrol.model.system import System
from jumpcontrol.networks.answer import Answer
from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.problems.references.reference import Reference
from jumpcontrol.reporting.comparison import Candidate, Record, Trace, in_double_precision, on_paths
from jumpcontrol.reporting.divergence import gaussian_layer, kl_divergence

# The time integrals cut the window into this many intervals, whatever the simulation's step.
_INTERVALS = 50
# The paper's ε, as a share of the learned quantity's own squared size so that it has no units.
_STABILISER = 1e-12


def measure_errors(
    system: System,
    actor: Actor,
    critic: Critic,
    reference: Reference,
    gamma: float,
    seed: int,
    window: float,
    steps: int,
    paths: int | None = None,
) -> dict[str, float]:
    """Errors over [0, window], with X̂ following the actor and X the reference on the same noise.

        error_state          E∫|X̂ − X|² / E∫|X|²
        error_value          E∫|V̂(t, X̂) − V(t, X)|² / E∫|V(t, X)|²
        error_mean_control   E∫|û(t, X̂) − u*(t, X)|² / E∫|u*(t, X)|², of the policies' means
        error_control        the same at γ = 0, else the mean over time of KL(π*(t, X̂) ‖ π̂(t, X̂))

    A path that exits or stops keeps its state and value, and its control is 0 from then on.
    By default there are up to 128 paths; fewer for a large state, whose coordinates average one another out.
    """
    system, actor, critic = in_double_precision(system, actor, critic)
    learned, exact = _records(system, actor, critic, reference, seed, window, steps, paths)
    mean_control = _relative_errors(learned.times, learned.mean_actions, exact.mean_actions).item()
    return {
        "error_state": _relative_errors(
            learned.times, _nearest_turn(system, learned.states, exact.states), exact.states
        ).item(),
        "error_value": _relative_errors(learned.times, learned.values, exact.values).item(),
        "error_control": _mean_divergence(system, actor, reference, learned, seed)
        if gamma and system.action_dim
        else mean_control,
        "error_mean_control": mean_control,
    }


def errors_by_agent(
    system: System, actor: Actor, critic: Critic, reference: Reference, seed: int, window: float, steps: int
) -> tuple[Tensor, Tensor]:
    """Each agent's own `error_mean_control` and `error_value`, both `[n]`."""
    system, actor, critic = in_double_precision(system, actor, critic)
    learned, exact = _records(system, actor, critic, reference, seed, window, steps, None)
    return (
        _relative_errors(learned.times, learned.mean_actions, exact.mean_actions, system.agents),
        _relative_errors(learned.times, learned.values, exact.values, system.agents),
    )


def _records(
    system: System,
    actor: Actor,
    critic: Critic,
    reference: Reference,
    seed: int,
    window: float,
    steps: int,
    paths: int | None,
) -> tuple[Record, Record]:
    x = system.initial_state[None]
    policy = actor(x.new_zeros(1, 1), x, system)
    # Any other policy's mean and divergence take hundreds of quadrature nodes at every state.
    thinning = 1 if policy.deterministic or gaussian_layer(policy) is not None else 2
    paths = paths or min(128 // thinning, max(16, 1600 // system.state_dim))
    trace = Trace(seed, window, steps, paths, _INTERVALS // thinning + 1)
    learned, exact = (
        Candidate.of_answer(system, Answer(system, actor, critic)),
        Candidate.of_reference(system, reference),
    )
    return trace.record(system, learned), trace.record(system, exact)


def _nearest_turn(system: System, states: Tensor, others: Tensor) -> Tensor:
    """`states`, with each angle in the turn that is closest to that of `others`."""
    width = torch.where(system.states.wrapped, system.states.high - system.states.low, 1)
    return states - system.states.wrapped * width * ((states - others) / width).round().nan_to_num(0, 0, 0)


def _relative_errors(times: Tensor, learned: Tensor, exact: Tensor, groups: int = 1) -> Tensor:
    """`[groups]`, from `[P,K,c]` whose last axis holds the groups one after another."""

    def squared_size(quantity: Tensor) -> Tensor:
        return torch.trapezoid(
            quantity.square().unflatten(-1, (groups, quantity.shape[-1] // groups)).sum((0, -1)), times, dim=0
        )

    error = squared_size(learned - exact)
    return torch.where(error == 0, 0, error / (squared_size(exact) + _STABILISER * squared_size(learned)))


def _mean_divergence(system: System, actor: Actor, reference: Reference, learned: Record, seed: int) -> float:
    generator = stream(seed, "divergence")
    divergence = on_paths(
        lambda t, x: kl_divergence(reference.policy(t, x), actor(t, x, system), generator),
        learned.times,
        torch.where(learned.alive[..., None], learned.states, system.initial_state),
    )
    divergence = divergence * learned.alive[..., None]
    return (torch.trapezoid(divergence.mean((0, 2)), learned.times) / learned.times[-1]).item()
