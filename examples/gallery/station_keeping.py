r"""# Engineering: keeping a vessel on station

A vessel must stay within a unit circle. A current pushes it east, more strongly to the north, and waves shake it. Its
thrusters add the velocity $u \in [-1, 1]^2$:

$$
dX = \left(\begin{pmatrix} 0.5 + 0.3\,X_2 \\ 0 \end{pmatrix} + u\right) dt + 0.5\,dW .
$$

It earns 1 for each unit of time on station, less its fuel, until it first leaves the circle at the time $\tau$:

$$
V(x) = \sup_u \mathbb E \int_0^\tau e^{-0.2\,t} \left(1 - |u_t|^2\right) dt .
$$

`inside` gives the domain its shape. The best place to wait is upstream and to the south, where the current is weak.
"""

import torch

from jumpcontrol import Problem, solve


class StationKeeping(Problem):
    def __init__(self):
        super().__init__(
            initial_state=[0.0, 0.0],
            initial_spread=0.4,
            action_dim=2,
            discount=0.2,
            stationary=True,
            action_bounds=(-1.0, 1.0),
            state_bounds=(-1.0, 1.0),
            boundary="exit",
            state_names=["east", "north"],
            action_names=["thrust east", "thrust north"],
        )

    def drift(self, t, x, u):
        return u + torch.stack([0.5 + 0.3 * x[:, 1], torch.zeros_like(x[:, 1])], 1)

    def diffusion(self, t, x, u):
        return 0.5

    def reward(self, t, x, u):
        return 1 - u.square().sum(1)

    def inside(self, x):
        return 1 - x.square().sum(1)


if __name__ == "__main__":
    solution = solve(StationKeeping())
    paths = solution.simulate(1000, duration=5.0)
    print(f"{solution.status} by {solution.method}")
    print(f"value at the centre: {solution.value(0.0, [0.0, 0.0]).item():.2f}")
    print(f"still on station at t = 5: {paths.alive[:, -1].double().mean():.0%}")
    solution.plot().savefig("station_keeping.png")
