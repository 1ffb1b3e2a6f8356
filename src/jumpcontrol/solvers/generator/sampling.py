"""How many states a batch has, and how finely the generator is sampled at each."""

from dataclasses import dataclass

from jumpcontrol.model.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.model.marks import GRID_NODES, is_scalar
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic
from jumpcontrol.numerics.generator import Resolution

PARTS = ("diffusion", "jumps")


@dataclass(frozen=True)
class Sampling:
    """A batch has `states` states. Each is evaluated `replicas` times with independent actions and stencils."""

    states: int
    paths: int  # how many the states are drawn from
    replicas: int
    resolution: Resolution
    mirrored: bool  # whether the replicas are two pairs with opposite action noise
    by_score: bool  # whether the actor's gradient is the score function's, or goes through the action


def plan_sampling(
    system: System, actor: ScaledActor, critic: FeatureCritic, states: int | None, refined: list[str]
) -> Sampling:
    """A few noise sources are summed and many are sampled, more finely for the `refined` of `PARTS`."""
    features = critic.weights.numel()
    coarse, fine = (3, 1), (min(32, max(4, 6000 // features)), min(4, max(1, 1200 // features)))
    summed, sampled = fine if "diffusion" in refined else coarse
    directions = system.noise_dim if system.noise_dim <= summed else sampled
    summed, sampled = fine if "jumps" in refined else coarse
    jumps, marks, on_grid = system.jumps, 2 * sampled, False
    if isinstance(jumps, PoissonJumps):
        marks = len(jumps.marks) if len(jumps.marks) <= summed + 1 else sampled
    elif isinstance(jumps, CompoundPoisson) and is_scalar(jumps.law):
        on_grid = "jumps" in refined or system.agents <= 4
        marks = GRID_NODES if on_grid else 2
    resolution = Resolution(directions, marks)
    exact = resolution.is_exact(system)
    # Another agent's action adds noise of first order, which does not fade at an equilibrium.
    mirrored = actor.stochastic and system.agents > 1
    replicas = 4 if mirrored or actor.flow is not None else 2 if actor.stochastic or not exact else 1
    # How a flow shares its mass between modes shows in few actions' gradients, but in every action's score.
    # The score needs a q that varies with the agent's own action alone.
    quiet = exact or (on_grid and directions == system.noise_dim)
    by_score = actor.flow is not None and quiet and system.agents == 1 and system.action_dim <= 2
    usual = 256 if replicas == 1 and directions <= 8 else 128 if system.agents * replicas <= 24 else 64
    states = states or max(usual, critic.weights.shape[1] * 2 // 3)
    return Sampling(
        states, max(2 * states, min(512, 4 * usual), 2 * critic.plain), replicas, resolution, mirrored, by_score
    )
