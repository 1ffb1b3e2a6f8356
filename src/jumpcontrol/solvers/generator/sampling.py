"""How many states, actions and stencil points a batch has."""

from dataclasses import dataclass

from torch import Tensor

from jumpcontrol.model.laws import GRID_NODES
from jumpcontrol.model.system import System
from jumpcontrol.networks.actor import BasisActor, ContinuousActor
from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.numerics.generator import Resolution
from jumpcontrol.solvers.generator import tuning


@dataclass(frozen=True)
class Sampling:
    """A batch has `states` states. Each is evaluated `replicas` times with independent actions and stencils."""

    states: int
    replicas: int
    resolution: Resolution
    steers: bool  # whether the action moves the noise or the jumps, so that its gradient must be as fine as q
    mirrored: bool  # whether the replicas are two pairs with opposite action noise
    by_score: bool  # whether the actor's gradient is the score function's, or goes through the action
    rough: Resolution | None  # for gradients, if `resolution` has so many points that they are taken without
    path_gradient: bool = True  # whether the entropy's gradient leaves out a term of mean zero

    @classmethod
    def plan(
        cls, system: System, actor: BasisActor, critic: BasisCritic, states: int | None, refined: bool, steers: bool
    ) -> "Sampling":
        agents, is_split = system.agents, refined and not steers and system.agents == 1
        points = tuning.MOST_POINTS if is_split else tuning.FINE_POINTS if refined else tuning.COARSE_POINTS
        resolution, is_quiet = _resolution(system, points)
        has_small_flow = isinstance(actor, ContinuousActor) and actor.flow is not None and system.action_dim <= 2
        # Another agent's action adds noise of first order, which does not fade at an equilibrium.
        mirrored = actor.stochastic and agents > 1
        is_random = actor.stochastic or not resolution.is_exact(system)
        replicas = 4 if mirrored or has_small_flow else 1 + is_random
        if is_split:
            states = states or max(tuning.ROUGH_STATES // replicas, critic.fixed // 3)
            return cls(states, replicas, resolution, steers, False, False, _resolution(system, tuning.COARSE_POINTS)[0])
        # How a flow shares its mass between modes shows in few actions' gradients, but in every action's score.
        # The score needs a q that varies with the agent's own action alone.
        by_score = has_small_flow and is_quiet and agents == 1
        usual = 256 if replicas == 1 and agents <= 4 else 128 if agents * replicas <= 16 else 64
        return cls(states or max(usual, critic.fixed * 2 // 3), replicas, resolution, steers, mirrored, by_score, None)

    @property
    def gradient_resolution(self) -> Resolution:
        return self.rough or self.resolution

    def others(self, residuals: Tensor) -> Tensor:
        """The mean of the other replicas. Its noise is independent, so r times it estimates (E r)² without bias."""
        if self.replicas == 1:
            return residuals
        replicas = residuals.unflatten(0, (self.replicas, -1))
        if self.mirrored:
            return replicas.unflatten(0, (2, 2)).mean(1).flip(0).repeat_interleave(2, 0).flatten(0, 1)
        return ((replicas.sum(0) - replicas) / (len(replicas) - 1)).flatten(0, 1)


def _resolution(system: System, points: int) -> tuple[Resolution, bool]:
    """Noise sources are summed if that takes about `points` for each state, or else sampled. True if all are."""
    agents, jumps, marks, is_quiet = system.agents, system.jumps, 0, True
    points = points // min(agents, 8) if agents > 2 else points
    draws = max(1, points // 12)
    if jumps is not None:
        is_quiet = jumps.is_exact(max(3, points // 2)) or (agents <= 4 and bool(jumps.nodes_for(0, 1, 0)))
        marks = jumps.nodes_for(points, GRID_NODES, 0) if is_quiet else jumps.nodes_for(draws, 2, 2 * draws)
        marks += jumps.has_central_node
    directions = system.noise_dim if 2 * system.noise_dim <= max(6, points - marks) else draws
    return Resolution(directions, marks), is_quiet and directions == system.noise_dim
