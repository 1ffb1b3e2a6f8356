"""The verdict on an answer, with the estimates behind it."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

_LONGER = "train longer (a larger iterations=), or narrow initial_spread"
# For each measure: its limit, what it means, and what to try.
_CHECKS = {
    "value_gap": (0.04, "the critic and the simulated value may differ by {:.1%}", _LONGER),
    "residual": (0.03, "the HJB residual is {:.1%} of the equation's terms", _LONGER),
    "gain": (0.01, "a better policy could still gain {:.1%} of the value", _LONGER),
    "action_gap": (
        1e-3,
        "the best response to the critic differs from the action by {:.1e} (relative, squared)",
        _LONGER,
    ),
    # A few hundred paths understate a heavy tail, so this limit is the tightest.
    "path_gap": (3e-4, "the action's error builds up to {:.1e} in the value along paths (relative, squared)", _LONGER),
    "policy_kl": (
        0.01,
        "the policy is at a KL divergence of {:.2g} from its best response",
        f"use model=flow, or {_LONGER}",
    ),
}
_FLAWS = {
    "paths": "simulated paths of the policy overflow: look for an unstable drift or a missing state bound",
    "bounds": "paths leave state_bounds, which must be a domain that the dynamics stay in, not a barrier: "
    "bound the actions or make drift and noise vanish there",
    "growth": "the discounted value does not die out along paths, so the true value may be infinite: "
    "check that the discount exceeds the reward's rate of growth",
    "kink": "the critic has a kink that the generator cannot see: make observe() smooth, "
    "or set method.reward_prior=false",
}


@dataclass(frozen=True)
class Verification:
    """Estimates from fresh paths. Lists have one entry for each agent, at the initial state and time 0.

    Attributes:
        status: "converged" or "unconverged".
        advice: why not, and what to try; empty if converged.
        critic_value: the learned value.
        simulated_value, half_width: the learned policy's value and its 95% interval, time step included.
        gain: what a better policy could add to it.
        measures: the relative figures that decide `status`, each for the worst agent.
    """

    status: str
    advice: str
    critic_value: list[float]
    simulated_value: list[float]
    half_width: list[float]
    gain: list[float]
    measures: dict[str, float]

    def summary(self) -> list[str]:
        """A few lines for a person. In a game, the values are those of the agent with the largest gap."""
        gaps = [abs(a - b) for a, b in zip(self.critic_value, self.simulated_value, strict=True)]
        agent = gaps.index(max(gaps))
        whose = f" of agent {agent + 1}" if len(gaps) > 1 else ""
        lines = [
            f"value{whose} at the start: critic {self.critic_value[agent]:.6g}, "
            f"simulated {self.simulated_value[agent]:.6g} ± {self.half_width[agent]:.1g} (95%)"
        ]
        if self.measures:
            lines.append(
                "estimates: HJB residual {residual:.1e}, gain left {gain:.1e} of the value, "
                "action gap {action_gap:.1e}".format(**self.measures)
            )
        return lines

    def metrics(self) -> dict[str, float]:
        return {f"estimated_{name}": value for name, value in self.measures.items() if math.isfinite(value)}

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, contents: dict[str, Any]) -> Self:
        return cls(**contents)

    def __str__(self) -> str:
        return "\n".join([f"{self.status}: {self.advice}" if self.advice else self.status, *self.summary()])


def judge(
    critic_value: list[float],
    simulated_value: list[float],
    half_width: list[float],
    gain: list[float],
    measures: dict[str, float],
    flaw: str,
    action_dim: int,
) -> Verification:
    """Converged if there is no flaw and every measure is within its limit. A NaN is within none."""
    advice, worst = "", 1.0
    for name, value in measures.items():
        limit, meaning, remedy = _CHECKS[name]
        # A divergence adds up over the action's coordinates.
        excess = value / (limit * (max(1, action_dim / 5) if name == "policy_kl" else 1))
        if not excess <= worst:
            advice, worst = f"{meaning.format(value)}: {remedy}", math.inf if math.isnan(excess) else excess
    advice = _FLAWS[flaw] if flaw else advice
    status = "unconverged" if advice else "converged"
    return Verification(status, advice, critic_value, simulated_value, half_width, gain, measures)
