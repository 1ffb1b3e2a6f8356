"""The default method's settings. None or "auto" leaves the choice to the method."""

import math
from dataclasses import dataclass

from jumpcontrol.errors import InputError

_CHOICES = {"model": ("auto", "gaussian", "flow"), "optimizer": ("auto", "adam", "soap")}
_LIMITS = {
    "iterations": 10**9,
    "max_iterations": 10**9,
    "k_critic": 10**6,
    "k_actor": 10**6,
    "batch_size": 65536,
    "hidden": 1024,
    "bins": 128,
    "time_functions": 128,
}
_LEAST = {"batch_size": 8, "hidden": 2, "bins": 2, "time_functions": 6}
# What a run had whose config is older than these settings. It goes on with the same networks.
EARLIER = {"regime_prior": False, "time_functions": 16}


@dataclass
class GeneratorSettings:
    """One iteration is one batch of states.

    Attributes:
        iterations: train for exactly this long. By default training goes on while it improves.
        max_iterations: the budget when `iterations` is not given.
        tolerance: stop once a round of training changes value and policy by less (relative, squared).
        k_critic, k_actor: iterations between updates.
        hidden: the width of the networks.
        bins: of the flow's splines.
        reward_prior: offer the critic the reward as a feature.
        quadratic_prior: offer it quadratic functions of the state.
        regime_prior: offer both networks their polynomials anew in each regime.
        time_functions: the most functions of time up to a horizon.
    """

    iterations: int | None = None
    max_iterations: int = 3200
    tolerance: float = 1e-3
    model: str = "auto"
    optimizer: str = "auto"
    actor_lr: float | None = None
    critic_lr: float | None = None
    k_critic: int = 1
    k_actor: int = 1
    batch_size: int | None = None
    hidden: int | None = None
    bins: int = 12
    reward_prior: bool = True
    quadratic_prior: bool = True
    regime_prior: bool = True
    time_functions: int | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, got {getattr(self, name)!r}")
        for name, limit in _LIMITS.items():
            value, least = getattr(self, name), _LEAST.get(name, 1)
            if value is not None and not least <= value <= limit:
                raise InputError(f"{name} must be a whole number from {least} to {limit}, got {value!r}")
        for name in ("actor_lr", "critic_lr", "tolerance"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive number, got {value!r}")
