"""From a problem's traits to a recipe. Training follows the recipe, and does not ask what kind of problem it has."""

from dataclasses import asdict, dataclass, replace

from jumpcontrol.analysis.traits import Traits
from jumpcontrol.model.support import unsupported
from jumpcontrol.model.system import System
from jumpcontrol.numerics.generator import Resolution
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator.settings import GeneratorSettings

TAKES = ("action_bounds", "discount", "stopping_dates", "impulse_dim", "recursive")


@dataclass(frozen=True)
class Recipe:
    """How to train. A setting `method.<name>` overrides each field, except the last three.

    Attributes:
        local: try a local solution as the start.
        model: "gaussian" or "flow", for a policy with entropy. A flow has splines of so many `bins`.
        hidden: the networks' width.
        time_functions: how many smooth functions of time they see.
        paths, steps_per_rollout: the size of a rollout.
        step_size: the share of the region's spread that a step may cover. It causes no bias.
        trace: the λ of TD(λ) (Sutton, 1988) without noise. Lower is less noisy, and carries values back more slowly.
        points: how many points stand for the generator in a return. With more noise sources, they are sampled.
        batches, batch_size: about so many iterations, each on so many states, follow each rollout.
        value_weight: of a value's squared error, beside that of its gradient over one spread.
        optimizer: "soap" (Vyas et al., 2024) or "adam", with the first learning rates `actor_lr` and `critic_lr`.
        trust: the actor's rate is halved while the costates differ from the critic's gradient by this share.
        reach: a path ends so many standard deviations out. Its return then rests on a critic that was never fitted
            there, and if that is common, training learns to send paths out.
        whole_generator: compare actions by the whole generator, and not by their drift alone.
        score: improve the policy by its score function, which moves mass between modes, and not along its draws.
    """

    local: bool
    model: str
    bins: int = 12
    hidden: int = 64
    time_functions: int = 0
    paths: int = 192
    steps_per_rollout: int = 24
    step_size: float = 0.25
    trace: float = 0.98
    points: int = 8
    batches: int = 16
    batch_size: int = 384
    value_weight: float = 0.3
    optimizer: str = "soap"
    actor_lr: float = 1.6e-2
    critic_lr: float = 2e-2
    trust: float = 0.5
    reach: float = 12.0
    whole_generator: bool = False
    score: bool = False

    def resolution(self, system: System, traits: Traits, times: int = 1) -> Resolution:
        """A stencil of about `times` as many `points`, shared between the noise and the jumps."""
        jumps, points = system.jumps, times * self.points
        marks = jumps.nodes_for(points, 8, max(2, points // 4 * 2)) + jumps.has_central_node if jumps else 0
        return Resolution(min(system.noise_dim, max(1, (points - marks) // 2)) if traits.diffuses else 1, marks)


def recipe_for(system: System, region: Region, traits: Traits, settings: GeneratorSettings) -> Recipe:
    agents, cells = system.agents, len(region.time_nodes)
    recipe = Recipe(
        local=True,
        model="gaussian" if traits.gaussian else "flow",
        hidden=64 if agents == 1 else 32,
        time_functions=min(2 + cells // 8 * 2, 32) if region.time_span else 0,
        batches=16 if traits.pathwise else 8,
    )
    if traits.steers_noise:  # the best action depends on the critic's curvature, which large steps make rough
        recipe = replace(recipe, whole_generator=True, actor_lr=5e-3, critic_lr=1e-2, trust=0.2)
    if system.states.can_exit:  # paths are short, and the likelihood ratio of an exit is noisy
        recipe = replace(recipe, paths=384, steps_per_rollout=16, actor_lr=min(recipe.actor_lr, 8e-3), critic_lr=4e-3)
    if system.horizon is None and traits.powers.any():  # returns may grow exponentially in a logarithm, without end
        recipe = replace(recipe, reach=5.0)
    given = {name: value for name in asdict(recipe) if (value := getattr(settings, name, None)) not in (None, "auto")}
    recipe = replace(recipe, **given)
    return replace(
        recipe,
        local=recipe.local and traits.plannable,
        score=recipe.model == "flow" and system.action_dim <= 2,
        # Every agent has its own share of the rows.
        paths=agents * max(recipe.paths // agents, min(recipe.paths, 16)),
        batch_size=agents * max(recipe.batch_size // agents, min(recipe.batch_size, 32)),
    )


def obstacle(system: System) -> str | None:
    return unsupported(system, "generator", TAKES[:2]) if system.agents > 1 else None
