"""Controlled noise with a cross term: dX = −X dt + u dW, with reward −(x² + xu + u² + x + 2u)."""

from jumpcontrol import Problem, solve


class CrossTerm(Problem):
    def __init__(self):
        super().__init__(initial_state=[1.0], action_dim=1, discount=1.0, stationary=True)

    def drift(self, t, x, u):
        return -x

    def diffusion(self, t, x, u):
        return u

    def reward(self, t, x, u):
        return -(x**2 + x * u + u**2 + x + 2 * u)[:, 0]


if __name__ == "__main__":
    solution = solve(CrossTerm(), gamma=0.1)
    print("status:", solution.status)
    print("value at x = 1:", solution.value(0.0, [1.0]).item())
    print("mean action:", solution.action(0.0, [1.0]).item())
    print("a draw from the policy:", solution.sample(0.0, [1.0]).item())
