"""The verdict on an answer, with the estimates behind it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from torch import Tensor

# An answer within 3% in value and action should pass, and one that is 17% off must not. Each limit lies between.
LIMITS = {
    "value_gap": 0.035,
    # The best response follows the critic's slope, whose error is about three times this one. It is a lower bound.
    "centred_gap": 0.06,
    # These two are squared. The regret is blind to where an error lies, so it must also let a steep policy pass.
    "action_offset": 2e-3,
    "regret": 1.2e-2,
    "policy_kl": 0.01,
    # The gain of a policy that is right to 3% is of second order, about 0.1%.
    "rival_gain": 0.01,
}
# `excess` for a flaw, or for a measure that has no value.
FAILED = 1e6

_FIT = "try a larger method.hidden or method.max_iterations, or a smaller initial_spread"
_REFINE = "try a larger method.max_nodes, or method=generator"
_SETTLE = "try a smaller method.tolerance and a larger method.max_iterations"
_ADVICE = {
    "value_gap": "the critic is off the policy's simulated value by {value_gap:.1%}: {fit}",
    "centred_gap": "how the critic varies with the state is off by {centred_gap:.0%}: {fit}",
    "noise": "returns are too noisy to confirm the critic, which may be off by {value_gap:.1%} or more: {fit}",
    "action_offset": "the best response differs from the action by {action_gap:.1e} (relative, squared): " + _SETTLE,
    "regret": "a better action gains as much as if this one were off by {regret:.1e} (relative, squared): {fit}",
    "policy_kl": "the policy is at a KL divergence of {policy_kl:.2g} from its best response: "
    "use model=flow, and then a larger method.bins",
    "rival_gain": "{rival} earns at least {rival_gain:.1%} more, so the policy is at a local optimum: "
    "widen initial_spread until starts reach the better states, or use method=grid for up to three states",
    "overflow": "simulated paths of the policy overflow: look for an unstable drift or a missing state bound",
    "undefined": "the critic or the policy has no finite value on the policy's own paths: "
    "declare the state_bounds and action_bounds within which the problem is defined",
    "bounds": "paths leave state_bounds: if the bounds are barriers, say what happens there with boundary='reflect', "
    "'exit' or 'constrain'; otherwise bound the actions, or make drift and noise vanish there",
    "growth": "the discounted value does not die out along paths, so the true value may be infinite: "
    "check that the discount exceeds the reward's rate of growth",
}
# For a cause that a setting may cure, the factors on the settings.
_REFIT = {"method.hidden": 2, "method.max_iterations": 2, "method.tolerance": 0.1}
_REMEDIES: dict[str, dict[str, float]] = {
    **dict.fromkeys(["value_gap", "centred_gap", "noise", "regret"], _REFIT),
    "action_offset": {"method.max_iterations": 2, "method.tolerance": 0.1},
    "policy_kl": {"method.bins": 2, "method.max_iterations": 2, "method.tolerance": 0.1},
}


@dataclass(frozen=True)
class Verification:
    """Estimates from fresh paths. Lists have one entry for each agent, at the initial state and time 0.

    With `average_reward`, their values are long-run means.

    Attributes:
        status: "converged" or "unconverged".
        advice: why not, and what to try; empty if converged.
        critic_value: the learned value.
        simulated_value, half_width: the learned policy's value and its 95% interval, time step included.
        gain: what a better policy could add to it. It is never less than the error of a critic that failed.
        measures: the relative figures behind `status`, each for the worst agent.
        cause: the name of the measure or the flaw that `advice` speaks of.
        excess: the largest measure over its limit, so at most 1 if converged; 1e6 for a flaw.
    """

    status: str
    advice: str
    critic_value: list[float]
    simulated_value: list[float]
    half_width: list[float]
    gain: list[float]
    measures: dict[str, float]
    cause: str = ""
    excess: float = FAILED

    def summary(self) -> list[str]:
        """A few lines for a person. In a game, the values are those of the agent with the largest gap."""
        gaps = [abs(a - b) for a, b in zip(self.critic_value, self.simulated_value, strict=True)]
        agent, measures = gaps.index(max(gaps)), self.measures
        whose = f" of agent {agent + 1}" if len(gaps) > 1 else ""
        lines = [
            f"value{whose} at the start: critic {self.critic_value[agent]:.6g}, "
            f"simulated {self.simulated_value[agent]:.6g} ± {self.half_width[agent]:.1g} (95%)"
        ]
        if "residual" not in measures:
            figures = [f"{name.replace('_', ' ')} {value:.1e}" for name, value in measures.items() if value > 0]
            return lines + ([f"estimates: {', '.join(figures)}"] if figures else [])
        gain = f"{measures['gain']:.1e} of the value"
        if not all(measures.get(name, 0) <= LIMITS[name] for name in ("value_gap", "centred_gap")):
            gain = "unknown, since the critic failed"
        elif self.advice:
            gain = "unknown" if self.excess == FAILED else f"at least {gain}"
        residual, action = measures["residual"], measures["action_gap"]
        return [*lines, f"estimates: HJB residual {residual:.1e}, gain left {gain}, action gap {action:.1e}"]

    def remedy(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """New values for those of a run's `settings` that may cure the cause. Keys are as in overrides."""
        if self.cause == "policy_kl" and settings.get("model", "flow") != "flow":
            return {"model": "flow"}
        factors = _REMEDIES.get(self.cause, {})
        return {key: settings[key] * factor for key, factor in factors.items() if settings.get(key) is not None}

    def with_cure(self, cure: str) -> Self:
        """For a method that lacks the settings which the advice names."""
        return replace(self, advice=f"{self.advice.rpartition(': ')[0]}: {cure}") if self.cause in _REMEDIES else self

    def metrics(self) -> dict[str, float]:
        figures = self.measures | {"excess": self.excess}
        return {f"estimated_{name}": value for name, value in figures.items() if math.isfinite(value)}

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, contents: dict[str, Any]) -> Self:
        """Format 1 kept no `excess`, so there it is the most that the status allows."""
        fields: dict[str, Any] = {"excess": 1.0 if contents["status"] == "converged" else FAILED, **contents}
        return cls(**fields)

    def __str__(self) -> str:
        return "\n".join([f"{self.status}: {self.advice}" if self.advice else self.status, *self.summary()])


@dataclass
class Findings:
    """What the checks have found so far. Tensors are `[n]`.

    Attributes:
        claimed, gap, half_width: the critic's value, what the policy earns beyond it, and the interval of that.
        noisy: whether the value's error is possible only, and not shown.
        grid: the `self_check` of a grid's answer.
    """

    claimed: Tensor
    gap: Tensor
    half_width: Tensor
    gain: Tensor
    measures: dict[str, float] = field(default_factory=dict)
    limits: dict[str, float] = field(default_factory=LIMITS.copy)
    flaw: str = ""
    rival: str = ""
    noisy: bool = False
    grid: dict[str, Any] | None = None

    def note(self, **figures: Tensor) -> None:
        self.measures |= {name: float(figure.max()) for name, figure in figures.items()}

    def verdict(self) -> Verification:
        """Converged if there is no flaw and every measure that has a limit is within it. A NaN is within none."""
        grid = self.grid or {"measures": {}, "limits": {}, "advice": ""}
        measures, limits = self.measures | grid["measures"], self.limits | grid["limits"]
        shares = {name: measures[name] / limit for name, limit in limits.items() if name in measures}
        shares = {name: share if share < FAILED else FAILED for name, share in shares.items()}
        failed = sorted((name for name in shares if shares[name] > 1), key=shares.__getitem__, reverse=True)
        if "value_gap" in failed:
            # An error in the value explains the others, unless it is only possible.
            failed.remove("value_gap")
            failed = [*failed, "noise"] if self.noisy else ["value_gap", *failed]
        cause = self.flaw or ("grid" if grid["advice"] else next(iter(failed), ""))
        words = {"rival": self.rival, "fit": _FIT if self.grid is None else _REFINE}
        advice = _ADVICE[cause].format(**measures, **words) if cause in _ADVICE else grid["advice"] or cause
        excess = FAILED if self.flaw or (cause and not failed) else max(shares.values())
        critic, simulated, half_width, gain = (
            part.tolist() for part in (self.claimed, self.claimed + self.gap, self.half_width, self.gain)
        )
        status = "unconverged" if cause else "converged"
        return Verification(status, advice, critic, simulated, half_width, gain, measures, cause, excess)
