r"""# Economics: saving against unemployment, with a borrowing limit

A household earns $y = 1$ in work and $y = 0.4$ out of it. It loses its job at the rate 0.1 and finds one at the rate
0.8. It consumes $c$, earns 2% on its wealth $a$, and may not owe more than half a year's wage:

$$
da = (y + 0.02\,a - c)\,dt, \qquad a \ge -0.5, \qquad
V = \sup_c \mathbb E \int_0^\infty e^{-0.05\,t} \log c_t\,dt .
$$

Employment is an integer state that a jump flips, at a rate that depends on the state. The limit is a `"constrain"`
face: there the household can consume no more than its income, which is why it saves while it works.
"""

import math

import torch

from jumpcontrol import PoissonJumps, Problem, solve


class Household(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[0.5, 1.0],
            initial_spread=[0.6, 0.5],
            action_dim=1,
            discount=0.05,
            stationary=True,
            state_bounds=([-0.5, 0], [math.inf, 1]),
            boundary="constrain",
            integer_states=[1],
            action_bounds=(0.0, math.inf),
            jumps=PoissonJumps(marks=[[1.0]], rates=[1.0], compensated=False),
            state_names=["wealth", "employed"],
            action_names=["consumption"],
        )

    def drift(self, t, x, u):
        wealth, employed = x.unbind(1)
        saving = 0.4 + 0.6 * employed + 0.02 * wealth - u[:, 0]
        return torch.stack([saving, torch.zeros_like(saving)], 1)

    def jump(self, t, x, u, z):
        return torch.stack([torch.zeros_like(x[:, 0]), 1 - 2 * x[:, 1]], 1)

    def jump_intensity(self, t, x, u):
        return 0.1 * x[:, 1] + 0.8 * (1 - x[:, 1])

    def reward(self, t, x, u):
        return u[:, 0].log()


if __name__ == "__main__":
    solution = solve(Household())
    print(f"{solution.status} by {solution.method}")
    for wealth in (-0.5, 0.5):
        jobless, working = solution.action(0.0, [[wealth, 0], [wealth, 1]]).flatten().tolist()
        print(f"wealth {wealth}: consume {working:.3f} in work, {jobless:.3f} out of it")
    solution.plot().savefig("precautionary_saving.png")
