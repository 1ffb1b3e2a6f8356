r"""# Insurance: how much business to write, with ruin by a claim

An insurer chooses its volume $v \in [0, 2]$. To write more it must charge less, $2.6 - 0.8\,v$ for each unit. Claims
$Z$ are exponential with mean 1, and $N$ brings them at the rate $v$, so the surplus follows

$$
dX = v\,(2.6 - 0.8\,v)\,dt - Z\,dN .
$$

Any surplus above 8 is paid out at once, as dividends $D$, and the business ends at ruin, $\tau = \inf\{t : X_t < 0\}$:

$$
V(x) = \sup_v \mathbb E \int_0^\tau e^{-0.05\,t}\,dD_t .
$$

The lower face is an `"exit"` and the upper one a `"reflect"` that pays for each unit of push. Ruin comes only by a
jump, so the firm is worth something even with no surplus at all. The volume 1 gives the most profit on average, and a
firm that is short of capital writes less than that.
"""

import torch

from jumpcontrol import CompoundPoisson, Problem, solve


class Underwriting(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[4.0],
            initial_spread=3.0,
            action_dim=1,
            discount=0.05,
            stationary=True,
            state_bounds=(0.0, 8.0),
            boundary=("exit", "reflect"),
            action_bounds=(0.0, 2.0),
            jumps=CompoundPoisson(rate=1.0, law=torch.distributions.Exponential(1.0), compensated=False),
            state_names=["surplus"],
            action_names=["volume"],
        )

    def drift(self, t, x, u):
        return u * (2.6 - 0.8 * u)

    def jump(self, t, x, u, z):
        return -z

    def jump_intensity(self, t, x, u):
        return u[:, 0]

    def reward(self, t, x, u):
        return 0

    def reflection_reward(self, t, x):
        return 1


if __name__ == "__main__":
    solution = solve(Underwriting())
    print(f"{solution.status} by {solution.method}")
    for surplus in (0.0, 1.0, 4.0):
        volume, value = solution.action(0.0, [surplus]).item(), solution.value(0.0, [surplus]).item()
        print(f"surplus {surplus}: write {volume:.2f}, value {value:.2f}")
    solution.plot().savefig("underwriting.png")
