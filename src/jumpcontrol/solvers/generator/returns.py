"""What the critic is fitted to: the returns of rollouts that end in the target critic V̄.

A return is V̄ plus the discounted sum of V̄'s errors along the path, and each step's error has two estimates. The TD
error, less its martingale part, is bounded by V̄'s own error but biased by the time step. The residual r times the
step has no bias where V̄ is the policy's value, but is erratic where V̄ is rough. They are weighted by their inverse
variances, so the first finds the value and the second takes over as it is found.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.solvers.generator import tuning
from jumpcontrol.solvers.generator.conditions import Conditions, Encounters, encounters
from jumpcontrol.solvers.generator.exploration import Walked
from jumpcontrol.solvers.generator.q_function import LinearForm, QFunction
from jumpcontrol.solvers.generator.sampling import Sampling
from jumpcontrol.solvers.generator.value_scale import ValueScale
from jumpcontrol.solvers.training.method import Team

_POINTS_AT_ONCE = 8000
_SLOW_FEATURES = 45


@dataclass(frozen=True)
class Returns:
    """States `t [N,1]`, `x [N,d]` with the `value [N,n]` returned from them, and the paths' `step [N,1]` there.

    `size [N,n]` is what a miss of the value is measured against, and `trust [N,1]` is its weight.
    """

    t: Tensor
    x: Tensor
    value: Tensor
    step: Tensor
    size: Tensor
    novelty: Tensor
    trust: Tensor

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: Tensor) -> "Returns":
        return Returns(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Returns") -> "Returns":
        return Returns(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    def draw(self, count: int, generator: torch.Generator) -> "Returns":
        """Different states, each with a chance in proportion to its `novelty [N]`."""
        rows = torch.multinomial(self.novelty.cpu(), min(count, len(self)), generator=generator).to(self.t.device)
        return self[rows]


@dataclass(frozen=True)
class Lesson:
    """What one rollout teaches.

    Attributes:
        income: `[n]`, the typical size of all rewards, as a rate.
        margin: how much lower the discount could be before the value became infinite.
        sound: the share of the states at which everything was finite.
    """

    returns: Returns
    conditions: Conditions
    scale: ValueScale
    income: Tensor
    margin: Tensor
    sound: float

    def for_actor(self, batch: Returns) -> Returns:
        """A narrowed scale would all but stop the actor wherever values are large."""
        return replace(batch, size=batch.size + self.scale.surplus)


@torch.no_grad()
def learn_from(
    walked: Walked, q: QFunction, target: BasisCritic, sampling: Sampling, reach: float, team: Team, only_costs: bool
) -> Lesson | None:
    """The returns from every step that was taken, or None if there is no finite one."""
    system, t, x, taken, steps = q.system, walked.t, walked.x, walked.taken, walked.rollout.steps
    met = encounters(system, q.region, walked.rollout, t[1:], x[1:], taken)
    arrived = taken & (steps.decay[..., 0] > 0)
    arrived[met.step, met.path] = True
    leaves, dt = _padded(taken), _padded(steps.dt * taken[..., None])
    where = (leaves | _padded(arrived).roll(1, 0)).nonzero(as_tuple=True)

    slow, rates, income, stopping = _evaluate(q, target, t[where], x[where], sampling)
    finite = rates.isfinite().all(2).all(1)
    sums = _sums_along_paths(walked, q, target, met, dt, where, slow[..., -1], rates, stopping)
    kept = finite & leaves[where]
    if float(team.average(kept.any().to(x))) < 1:
        return None
    where = tuple(index[kept] for index in where)
    slow, sums, step, income = slow[kept], sums[where], dt[where], income[kept]
    value, by_residual, by_td = slow[..., -1], sums[..., -2], sums[..., -1]
    scale = _scale_of(q, target, slow, by_td, income * tuning.RESIDUAL_STEPS * step.median(), met.conditions)
    size = scale(value)
    variances = [(miss / size).abs().mean(0).square() for miss in (by_residual, by_td)]
    miss = by_residual.lerp(by_td, (variances[0] / (variances[0] + variances[1])).nan_to_num(0))
    # A few states at which the policy does terribly must not wreck the whole fit.
    miss = miss.clamp(*(miss.median(0).values + sign * tuning.OUTLIER * size for sign in (-1, 1)))
    settles = x.new_ones(())
    if system.horizon is None:
        further, settles = _extrapolation(slow[..., :-1], sums[..., :-3], miss, size, reach, team)
        # The estimate is noisy where it matters most, close to instability.
        level = further.median(0).values
        excess = ((further - level) / size).square().mean(0).sqrt() / tuning.LARGEST_EXTRAPOLATION
        miss = miss + level + (further - level) / excess.clamp_min(1)
    # As (β − 𝓛)V = f, that is the ratio of f's variation to V's, once V is dominated by its fastest growth.
    variations = [((part - part.median(0).values) / size).square().mean(0).sqrt() for part in (income, value + miss)]
    margin = (variations[0] / variations[1]).nan_to_num(torch.inf).min()
    # That does not hold where paths end.
    has_ends = len(met.conditions) > 0 or system.criterion.stopping
    margin = margin if margin > 0 and not has_ends else margin.new_tensor(torch.inf)
    margin = margin.minimum(settles * (1 / q.region.duration + q.extra_discount))
    value = value + miss
    if only_costs and bool((income <= 0).all()):
        # A positive value could come only from the target's extrapolation, and would lure the policy out there.
        value = value.clamp_max(0)
    income = income.abs().mean(0) + met.conditions.paid.abs().mean(0).nan_to_num(0) / q.region.duration
    novelty = (walked.novelty * walked.rarity)[where]
    returns = Returns(t[where], x[where], value, step, size, novelty, torch.ones_like(step))
    return Lesson(returns, met.conditions, scale, income, margin, float(finite.double().mean()))


def _sums_along_paths(
    walked: Walked,
    q: QFunction,
    target: BasisCritic,
    met: Encounters,
    dt: Tensor,
    where: tuple[Tensor, ...],
    value: Tensor,
    rates: Tensor,
    stopping: Tensor,
) -> Tensor:
    """`[S+1,B,n,F+2]`: from each step on, the discounted sums of the `rates`, and last of the TD errors.

    `value`, `rates` and `stopping` are those of V̄ at the steps `where`.
    """

    def on_paths(values: Tensor) -> Tensor:
        """`[S+1,B,·]`, with 0 where there is none."""
        return values.new_zeros(*dt.shape[:2], *values.shape[1:]).index_put_(where, values.nan_to_num(0, 0, 0))

    # The chance of not stopping, by an implicit step, as the rate of stopping is high.
    goes_on = 1 / (1 + on_paths(stopping) * torch.maximum(dt, dt.roll(1, 0)))
    decay = torch.exp(-(q.system.discount + q.extra_discount) * dt)
    rates = on_paths(rates) * goes_on[..., None]
    errors = torch.addcmul(rates, decay[..., None], rates.roll(-1, 0)) * (dt[..., None] / 2)
    if len(met.conditions):
        misses = _with_slow_features(met.conditions.misses(target, q.system), target)[1].nan_to_num(0, 0, 0)
        errors.index_put_((met.step, met.path), misses * met.amount[:, None, None], accumulate=True)
    td = _padded(_td_errors(walked, q, target, on_paths(value), on_paths(stopping)[:-1], goes_on[:-1]))
    sums, decay = torch.cat([errors, td[..., None]], -1), (decay * goes_on)[..., None]
    for k in reversed(range(len(walked.taken))):
        sums[k].addcmul_(decay[k], sums[k + 1])
    return sums


def _scale_of(
    q: QFunction, target: BasisCritic, slow: Tensor, by_td: Tensor, earned: Tensor, conditions: Conditions
) -> ValueScale:
    value, rewards, start = slow[..., -1], slow[..., 1 : 1 + len(target.rewards)], None
    if target.encoding.has_powers and bool(((rewards >= 0).all(0) | (rewards <= 0).all(0)).any()):
        start = target(value.new_zeros(1, 1), q.region.centre[None], q.system)[0]
    scale = ValueScale.of(value, [value + by_td, conditions.paid[conditions.weights[:, 1] == 0]], earned, start)
    return scale if q.system.horizon is None else scale.narrowed(value + by_td)


def _padded(by_step: Tensor) -> Tensor:
    """With a last row of zeros, for the states at which the rollout ends."""
    return torch.cat([by_step, torch.zeros_like(by_step[:1])])


def _td_errors(
    walked: Walked, q: QFunction, target: BasisCritic, value: Tensor, stopping: Tensor, goes_on: Tensor
) -> Tensor:
    """`[S,B,n]`, from V̄ at the paths' states. The mean with the mirror image of each step's noise takes that out."""
    system, steps, later = q.system, walked.rollout.steps, value[1:]
    t, x = walked.t[1:].flatten(0, 1), walked.x[1:].flatten(0, 1)
    if bool(steps.diffused.any()):
        mirror, crossed = confine(system, x, x - 2 * steps.diffused.flatten(0, 1))
        mirrored = torch.cat([target(*rows, system) for rows in zip(t.split(1024), mirror.split(1024), strict=True)])
        # Near a boundary the two steps are not equally likely to end inside.
        free = ~crossed.view(walked.taken.shape) & ~steps.pushes.any(2)
        later = torch.where(free[..., None], (later + mirrored.view_as(later)) / 2, later)
    paid, kept = steps.paid, torch.exp(-q.extra_discount * steps.dt / 2)
    if system.criterion.average:
        paid = paid - steps.dt * target(t[:1] * 0, q.region.centre[None], system) / q.region.duration
    errors = kept * (paid + kept * steps.decay * later) - value[:-1]
    if system.criterion.stopping:
        stopped = system.stopping_reward(steps.t.flatten(0, 1), steps.x.flatten(0, 1)).view_as(errors)
        errors = errors + stopping * steps.dt * (stopped - value[:-1])
    return torch.where(walked.taken[..., None], errors * goes_on, 0).nan_to_num(0, 0, 0)


def _evaluate(q: QFunction, target: BasisCritic, t: Tensor, x: Tensor, sampling: Sampling) -> tuple[Tensor, ...]:
    """The slow features `[N,n,F]`; what each adds to r, and then r, `[N,n,F+1]`; income; the rate of stopping."""
    once = replace(sampling, replicas=1, mirrored=False, by_score=False, rough=None)
    rows = max(64, _POINTS_AT_ONCE // ((1 + 2 * once.resolution.directions + once.resolution.marks) * q.system.agents))
    parts = []
    for states in zip(t.split(rows), x.split(rows), strict=True):
        samples = q.sample(target, q.actor(*states, q.system), *states, once)
        slow, rates = _with_slow_features(samples.q, target)
        rates[..., -1] += samples.bonus
        parts.append((slow, rates, samples.income + samples.bonus, samples.stopping))
    return tuple(torch.cat(part) for part in zip(*parts, strict=True))


def _with_slow_features(form: LinearForm, critic: BasisCritic) -> tuple[Tensor, Tensor]:
    """The constant, smooth functions of the state and the critic itself; and the form's rows for them, then itself."""
    plain = [form.features[0][..., :: critic.encoding.clock.size], form.features[1][..., :: critic.times]]
    slow = [
        torch.cat(
            [*plain[: 1 + (plain[1].shape[-1] <= _SLOW_FEATURES)], critic.combine(form.features).T[..., None]], -1
        )
    ]
    rows = form.rows(slow).transpose(0, 1)
    return form.at_first_points(slow).transpose(0, 1), torch.cat([rows, rows[..., -1:] + form.given[..., None]], -1)


def _extrapolation(
    slow: Tensor, sums: Tensor, miss: Tensor, size: Tensor, reach: float, team: Team
) -> tuple[Tensor, Tensor]:
    """How the returns would change further if this rollout were repeated up to `reach` times.

    It is least-squares TD on the slow features, which a small discount would leave far behind the rest. Under an
    unstable policy the returns never settle, and TD's fixed point has the wrong sign. So it reaches less far then.
    The second result is how fast the slowest component settles, as a share of how fast the level does.
    """
    weighted = (slow / size[..., None]).transpose(0, 1)
    gram = team.average(weighted.mT @ weighted).nan_to_num(0, 0, 0)
    norm = gram.diagonal(dim1=1, dim2=2).clamp_min(torch.finfo(gram.dtype).tiny).rsqrt()[..., None]
    variances, directions = torch.linalg.eigh(gram * norm * norm.mT)
    distinct = variances > torch.finfo(gram.dtype).eps ** 0.45
    basis = norm * directions * torch.where(distinct, variances.abs().rsqrt(), 0)[:, None]
    moments = (weighted @ basis).mT @ (torch.cat([sums, miss[..., None]], -1) / size[..., None]).transpose(0, 1)
    moments = team.average(moments).nan_to_num(0, 0, 0)
    settling = -moments[..., :-1] @ basis + torch.diag_embed((~distinct).to(gram))
    slowest = torch.linalg.eigvals(settling.cpu()).real.amin(1).to(gram)
    damping = (1 / reach - 3 * slowest.clamp_max(0))[:, None, None]
    # The level can do no harm, and while it is off the residual would bend the slopes to make up for it.
    level = basis.mT @ gram[..., :1] * norm[:, :1]
    identity = torch.eye(gram.shape[-1]).to(gram)
    settles = (slowest / (level.mT @ settling @ level)[:, 0, 0]).nan_to_num(1).min()
    settling = settling + damping * (identity - level @ level.mT) + identity / tuning.LONGEST_EXTRAPOLATION
    change = basis @ torch.linalg.solve_ex(settling, moments[..., -1:]).result
    return ((slow + sums).transpose(0, 1) @ change)[..., 0].T.nan_to_num(0, 0, 0), settles
