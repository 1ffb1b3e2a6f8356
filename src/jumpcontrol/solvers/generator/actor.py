"""Policy improvement: each agent ascends its Hamiltonian at the paths' costates."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softshrink

from jumpcontrol.model.randomness import normal
from jumpcontrol.networks.actor import ControlActor, ListActor
from jumpcontrol.solvers.generator.critic import robust
from jumpcontrol.solvers.generator.equation import Equation, own
from jumpcontrol.solvers.generator.recipe import Recipe
from jumpcontrol.solvers.generator.targets import Targets

# Actions that are drawn at each state for the score function.
_DRAWS = 4
# A location may lie so many units beyond a bound. With less room it must bend sharply there, and is harder to fit.
_BEYOND = 3.0


def actor_loss(equation: Equation, recipe: Recipe, batch: Targets, pace: float) -> Tensor:
    """A loss whose gradient improves the policy. Its value has no meaning."""
    actor, loss = equation.actor, batch.x.new_zeros(())
    if isinstance(actor, ListActor):
        loss = _of_choices(equation, recipe, batch, pace)
    elif equation.system.action_dim:
        kind = _of_control if isinstance(actor, ControlActor) else _by_score if recipe.score else _along_draws
        loss = kind(equation, recipe, batch)
    return loss if actor.intervention is None else loss + _of_impulses(equation, batch)


def hamiltonian(equation: Equation, recipe: Recipe, batch: Targets, u: Tensor) -> Tensor:
    """What a step earns, in units of `size` and up to terms without `u`, which may hold several copies of the batch."""
    system, copies = equation.system, len(u) // len(batch.x)
    t, x, step = (column.repeat(copies, 1) for column in (batch.t, batch.x, batch.step))
    u = system.admissible(t, x, u, step)
    if recipe.whole_generator:
        # Costates would show what a risk earns before the critic shows what it costs.
        worth = equation.q(t, x, u, step, copies)
    else:
        costate = (batch.slope * ~system.states.integer + batch.slope_error).repeat(copies, 1)
        worth = equation.flow(t, x, u, batch.value.repeat(copies)) + (costate * system.drift(t, x, u)).sum(1)
    return worth * _weight(batch).repeat(copies)


def affordable(batch: Targets, recipe: Recipe, agents: int) -> Targets:
    """Every other state if the whole generator is needed, which costs some thirty values at each."""
    rows = torch.arange(len(batch.x), device=batch.x.device).view(-1, agents)
    return batch[rows[::2].flatten()] if recipe.whole_generator else batch


def _weight(batch: Targets) -> Tensor:
    return batch.step.median() / batch.size


def own_actions(equation: Equation, batch: Targets) -> Tensor:
    """`[B,n·m]`: the actions of the agent whose row it is."""
    agents = torch.arange(equation.system.agents, device=batch.x.device)
    owners = agents.repeat(len(batch.x) // len(agents))
    return (owners[:, None] == agents).repeat_interleave(equation.system.action_dim, 1)


def slopes(equation: Equation, recipe: Recipe, batch: Targets, location: Tensor, unit: Tensor) -> Tensor:
    """The Hamiltonian's gradient in a `ControlActor`'s `location [n,·,m]`, in its unit, as `[·,n·m]`."""
    actor, copies = equation.actor, location.shape[1] // len(batch.x)
    assert isinstance(actor, ControlActor)
    with torch.enable_grad():
        wish = joined(actor.link(leaf := location.detach().requires_grad_()))
        # Beyond a bound, the gradient is that on it.
        u = wish + (wish.clamp(equation.system.actions.low, equation.system.actions.high) - wish).detach()
        (slope,) = torch.autograd.grad(hamiltonian(equation, recipe, batch, u).sum(), leaf)
    return joined(slope.nan_to_num(0, 0, 0) * unit) * own_actions(equation, batch).repeat(copies, 1)


def joined(by_agent: Tensor) -> Tensor:
    """`[n,B,m] -> [B,n·m]`."""
    return by_agent.transpose(0, 1).flatten(1)


def split(joint: Tensor, agents: int) -> Tensor:
    return joint.unflatten(1, (agents, -1)).transpose(0, 1)


def _of_control(equation: Equation, recipe: Recipe, batch: Targets) -> Tensor:
    system, actor, batch = equation.system, equation.actor, affordable(batch, recipe, equation.system.agents)
    assert isinstance(actor, ControlActor)
    z, base, unit = actor.encode(batch.t, batch.x, system)
    output = actor.network(z)[0]
    with torch.no_grad():
        location = base + unit * output
        slope, u = slopes(equation, recipe, batch, location, unit), actor.link(location).clamp(actor.low, actor.high)
        u = split(system.admissible(batch.t, batch.x, joined(u), batch.step), system.agents)
        # Beyond a bound that binds, the location is free for some way. Beyond any other it is drawn back.
        excess = joined((location - actor.unlink(u)) / unit).nan_to_num(0, 0, 0) * own_actions(equation, batch)
        slope = slope * ~(slope * excess > 0.3 * slope.abs())
        size = slope.norm(dim=1)
        strayed = softshrink(excess, _BEYOND).clamp(-1, 1) * (excess * joined(output) > 0)
        back = strayed + excess.clamp(-_BEYOND, _BEYOND) * (slope * excess < 0)
        slope = slope * robust(size)[:, None] - back * size.mean() * 0.3
    return -(slope * joined(output)).sum(1).mean()


def _along_draws(equation: Equation, recipe: Recipe, batch: Targets) -> Tensor:
    """The estimator of Roeder et al. (2017), which has no noise at the optimum."""
    mine = own_actions(equation, batch)
    noise = normal(tuple(mine.shape), equation.generator, batch.x)
    drawn, log_prob = equation.actor(batch.t, batch.x, equation.system).transform(noise, path_gradient=True)
    u, bonus = drawn.detach().requires_grad_(), -equation.gamma * own(log_prob) * _weight(batch)
    slope = torch.autograd.grad(hamiltonian(equation, recipe, batch, u).sum(), u)[0].nan_to_num(0, 0, 0) * mine
    return -((slope * drawn).sum(1) + bonus).mean()


def _by_score(equation: Equation, recipe: Recipe, batch: Targets) -> Tensor:
    """Each draw is held against the others at its state (Kool et al., 2019)."""
    system = equation.system
    batch = batch[: system.agents * max(1, len(batch.x) // system.agents // 2)]
    mine = own_actions(equation, batch)
    noise = normal((_DRAWS, *mine.shape), equation.generator, batch.x)
    u, log_prob = equation.actor(batch.t, batch.x, system).draw(noise.where(mine, noise[0]))  # type: ignore[attr-defined]
    log_prob = own(log_prob.permute(1, 2, 0)).T
    with torch.no_grad():
        worth = hamiltonian(equation, recipe, batch, u.flatten(0, 1)).view(_DRAWS, -1)
        worth = worth - equation.gamma * log_prob * _weight(batch)
        advantage = (worth - worth.mean(0)).nan_to_num(0, 0, 0)
    return -(advantage * log_prob).mean()


def _of_choices(equation: Equation, recipe: Recipe, batch: Targets, pace: float) -> Tensor:
    """Fits the Gibbs policy. Without entropy its temperature is a share of the best choice's lead, and falls."""
    system, mine = equation.system, own_actions(equation, batch)
    policy = equation.actor(batch.t, batch.x, system)
    logs = own(policy.log_probabilities)  # type: ignore[attr-defined]
    with torch.no_grad():
        others = (
            policy.centre()
            if policy.deterministic
            else policy.act(normal(tuple(mine.shape), equation.generator, batch.x))
        )
        u = torch.where(mine, policy.choices.repeat(1, system.agents)[:, None], others)  # type: ignore[attr-defined]
        worth = hamiltonian(equation, recipe, batch, u.flatten(0, 1)).view(len(u), -1).T.nan_to_num(-1e30, -1e30, -1e30)
        lead = worth.amax(1, keepdim=True) - worth
        cooled = (0.1 + 0.4 * pace) * lead.masked_fill(lead == 0, torch.inf).amin(1).nan_to_num(0, 0).mean() + 1e-30
        best = (-lead / (equation.gamma * _weight(batch)[:, None] if equation.gamma else cooled)).softmax(1)
    return -(best * logs).sum(1).mean()


def _of_impulses(equation: Equation, batch: Targets) -> Tensor:
    """The impulse ascends what it is worth at every state. Whether to take it is learned as a classification."""
    actor, t, x = equation.actor, batch.t, batch.x
    assert actor.intervention is not None
    (logit, wish), (low, high, _, unit) = (
        actor.intervention(actor.encode(t, x, equation.system)[0]),
        actor.intervention.box,
    )
    y = wish.detach().clamp(low, high).requires_grad_()
    gain = (equation.after_impulse(t, x, y) - equation.value(t, x)) / batch.size
    slope = torch.autograd.grad(gain.sum(), y)[0].nan_to_num(0, 0, 0) * unit
    slope = slope * ~(slope * (wish.detach() - y.detach()) / unit > 0.3 * slope.abs())
    gain = gain.detach().nan_to_num(-1, -1, -1)
    choice = binary_cross_entropy_with_logits(logit, (gain > 0).to(logit), (gain.abs() / 0.01).clamp(0.1, 1).to(logit))
    return choice - (slope * robust(slope.norm(dim=1))[:, None] * wish / unit).sum(1).mean()
