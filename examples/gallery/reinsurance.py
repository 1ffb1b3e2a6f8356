r"""# Insurance: how much to reinsure, with ruin by a claim

An insurer keeps the share $a \in [0, 1]$ of each claim and cedes the rest. Claims $Z$ are exponential with mean 1 and
arrive at the rate 1. Its own premium has a loading of 30% and the reinsurer's one of 31%, so the surplus follows

$$
dX = \big(1.3 - 1.31\,(1 - a)\big)\,dt - a\,Z\,dN .
$$

Any surplus above 10 is paid out at once, as dividends $D$, and the business ends at ruin, $\tau = \inf\{t : X_t < 0\}$:

$$
V(x) = \sup_a \mathbb E \int_0^\tau e^{-0.015\,t}\,dD_t .
$$

The lower face is an `"exit"` and the upper one a `"reflect"` that pays for each unit of push. Ruin comes only by a
jump, so the firm is worth something even with no surplus at all. Close to ruin it keeps everything and bets on the
premiums; with a little surplus to protect it cedes the most.
"""

import torch

from jumpcontrol import CompoundPoisson, Problem, solve


class Reinsurance(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[4.0],
            initial_spread=3.0,
            action_dim=1,
            discount=0.015,
            stationary=True,
            state_bounds=(0.0, 10.0),
            boundary=("exit", "reflect"),
            action_bounds=(0.0, 1.0),
            jumps=CompoundPoisson(rate=1.0, law=torch.distributions.Exponential(1.0), compensated=False),
            state_names=["surplus"],
            action_names=["share retained"],
        )

    def drift(self, t, x, u):
        return 1.3 - 1.31 * (1 - u)

    def jump(self, t, x, u, z):
        return -u * z

    def reward(self, t, x, u):
        return 0

    def reflection_reward(self, t, x):
        return 1


if __name__ == "__main__":
    solution = solve(Reinsurance())
    print(f"{solution.status} by {solution.method}")
    for surplus in (0.0, 1.0, 4.0):
        share, value = solution.action(0.0, [surplus]).item(), solution.value(0.0, [surplus]).item()
        print(f"surplus {surplus}: retain {share:.2f}, value {value:.2f}")
    solution.plot().savefig("reinsurance.png")
