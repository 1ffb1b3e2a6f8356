"""Keeps earlier states of training, and returns to one when training goes wrong."""

import copy
from typing import Any

from jumpcontrol.errors import DivergedError
from jumpcontrol.networks.actor import ScaledActor
from jumpcontrol.networks.critic import FeatureCritic
from jumpcontrol.solvers.generator.diagnosis import likely_cause, on_wrong_root
from jumpcontrol.solvers.generator.particles import Particles
from jumpcontrol.solvers.generator.schedule import Schedule
from jumpcontrol.solvers.training.method import Team

_MOST_SETBACKS = 4
# The sign of a wrong solution can also show in a right one, so it is acted on only so often.
_MOST_REOPENINGS = 2
_SUSPICIOUS_REVIEWS = 3


class Guard:
    """`kept` holds the state at the start and at the last two reviews."""

    def __init__(self, actor: ScaledActor, critic: FeatureCritic, particles: Particles, schedule: Schedule) -> None:
        self.actor, self.critic, self.particles = actor, critic, particles
        self.kept = [self._state(schedule)] * 3
        self.suspicion = 0

    def review(self, schedule: Schedule, team: Team) -> bool:
        """Keep the present state, or start the opening again if it has gone astray. True if it did."""
        particles, system = self.particles, self.particles.system
        if system.horizon is None and schedule.is_early and schedule.reopenings < _MOST_REOPENINGS:
            wrong = team.average(on_wrong_root(system, self.actor, self.critic, particles.t, particles.x))
            self.suspicion = self.suspicion + 1 if float(wrong) > 0.5 else 0
        if self.suspicion < _SUSPICIOUS_REVIEWS:
            self.kept = [self.kept[0], self.kept[2], self._state(schedule)]
            return False
        self.suspicion = schedule.rounds = 0
        schedule.reopenings += 1
        self._return_to(self.kept[0], schedule)
        return True

    def recover(self, schedule: Schedule) -> None:
        """After a blow-up, return to the review before last, from before the trouble began."""
        if schedule.setbacks == _MOST_SETBACKS:
            particles = self.particles
            cause = likely_cause(particles.system, particles.region, self.actor, particles.t, particles.x)
            raise DivergedError(
                f"training blew up {_MOST_SETBACKS + 1} times, last at iteration {schedule.iteration}: {cause}"
            )
        schedule.setbacks += 1
        # If that has not helped twice, the trouble is older.
        self._return_to(self.kept[0 if schedule.setbacks == 3 and schedule.is_early else 1], schedule)

    def _state(self, schedule: Schedule) -> dict[str, Any]:
        return {
            "actor": copy.deepcopy(dict(self.actor.state_dict())),
            "critic": copy.deepcopy(dict(self.critic.state_dict())),
            "particles": [self.particles.t.clone(), self.particles.x.clone()],
            "extra_discount": schedule.extra_discount,
        }

    def _return_to(self, state: dict[str, Any], schedule: Schedule) -> None:
        self.kept = [self.kept[0], state, state]
        self.actor.load_state_dict(state["actor"])
        self.critic.load_state_dict(state["critic"])
        self.particles.place(*state["particles"])
        schedule.return_to(state["extra_discount"])
