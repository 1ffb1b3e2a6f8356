"""Why a run of Algorithm 1 stopped being finite."""

from jumpcontrol.solvers.paper.rollout import Transitions

_HUGE = 1e15


def likely_cause(rollout: Transitions, dt: float) -> str:
    """What went wrong first, and the setting that may cure it."""
    suspects = [
        (
            rollout.x,
            f"the state blew up, so the step {dt:.3g} may be too long or the policy unstable; "
            "raise method.steps or lower optimizer.actor_lr",
        ),
        (rollout.u, "the policy's actions blew up; lower optimizer.actor_lr"),
        (
            rollout.rewards,
            "the reward is huge or not finite at visited states and actions; "
            "check state_bounds and action_bounds, or lower optimizer.actor_lr",
        ),
    ]
    for step in range(len(rollout.u)):
        for values, cause in suspects:
            if not bool((values[step].abs() < _HUGE).all()):
                return cause
    if not bool((rollout.x.abs() < _HUGE).all()):
        return suspects[0][1]
    return "the critic or the policy's density blew up; lower optimizer.critic_lr and optimizer.actor_lr"
