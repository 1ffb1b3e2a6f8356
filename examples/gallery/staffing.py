r"""# Operations: how many servers to open for a queue

Customers arrive at the rate 2 and wait in one line, which holds up to 20. A manager opens $k$ of four servers,
each of which serves at the rate 1. Waiting costs 1 for each customer and unit of time, and the servers cost $k^2$:

$$
n \to n + 1 \text{ at the rate } 2, \qquad n \to n - 1 \text{ at the rate } \min(k, n),
$$

$$
\inf_k\ \lim_{T \to \infty} \frac1T\,\mathbb E \int_0^T (n_t + k_t^2)\,dt .
$$

The state is an integer, the action one of four `action_choices`, and the criterion the `average_reward`. The value in
the picture is then relative: what it is worth to start with this queue and not with the initial one.
"""

import torch

from jumpcontrol import PoissonJumps, Problem, solve


class Staffing(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[5],
            initial_spread=4.0,
            action_dim=1,
            discount=0.0,
            average_reward=True,
            stationary=True,
            integer_states=[0],
            state_bounds=(0, 20),
            action_choices=[[1], [2], [3], [4]],
            jumps=PoissonJumps(marks=[[1.0], [-1.0]], rates=[2.0, 1.0], compensated=False),
            state_names=["customers"],
            action_names=["servers"],
        )

    def jump(self, t, x, u, z):
        return z

    def jump_intensity(self, t, x, u):
        return torch.cat([torch.ones_like(x), torch.minimum(u, x)], 1)

    def reward(self, t, x, u):
        return -(x + u**2)[:, 0]


if __name__ == "__main__":
    solution = solve(Staffing())
    servers = solution.action(0.0, torch.arange(12.0)[:, None]).flatten()
    print(f"{solution.status} by {solution.method}")
    print(f"long-run cost: {-solution.average_reward:.3f}")
    print("servers for 0 to 11 customers:", *servers.round().int().tolist())
    solution.plot().savefig("staffing.png")
