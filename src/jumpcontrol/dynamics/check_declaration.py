"""Mistakes that show without calling any of the problem's methods."""

import difflib

from jumpcontrol.dynamics.problem import Game, Problem
from jumpcontrol.dynamics.system import overrides
from jumpcontrol.errors import InputError

MAX_STATE_DIM = 2000
MAX_ACTIONS = 2000  # of all agents together
MAX_AGENTS = 1000


def check_declaration(problem: Problem) -> None:
    _check_instance(problem)
    _check_sizes(problem)
    _check_initial_state(problem)
    _check_unused_methods(problem)
    _check_spelling(problem)


def _check_instance(problem: object) -> None:
    if isinstance(problem, type) and issubclass(problem, Problem):
        name = problem.__name__
        raise InputError(f"problem is the class {name}, expected an instance: pass {name}()")
    name = type(problem).__name__
    if not isinstance(problem, Problem):
        raise InputError(f"problem is a {name}, expected an instance of a subclass of jumpcontrol.Problem")
    if "action_high" not in vars(problem).get("_buffers", {}):
        raise InputError(
            f"{name}.__init__ must call super().__init__(initial_state=..., action_dim=..., discount=...)"
        )


def _check_sizes(problem: Problem) -> None:
    for name, size, limit in (
        ("agents", problem.agents, MAX_AGENTS),
        ("the length of initial_state", problem.state_dim, MAX_STATE_DIM),
        ("action_dim, over all agents,", problem.agents * problem.action_dim, MAX_ACTIONS),
    ):
        if size > limit:
            raise InputError(f"{name} is {size}, past the limit of {limit}: state a smaller problem")


def _check_initial_state(problem: Problem) -> None:
    state = problem.initial_state
    # In the state's own precision, so that a start on a bound stays on it.
    low, high = problem.state_low.to(state), problem.state_high.to(state)
    outside = ~((low <= state) & (state <= high))
    if bool(outside.any()):
        i = int(outside.nonzero()[0])
        raise InputError(
            f"initial_state[{i}] is {float(state[i]):g}, outside state_bounds "
            f"({float(low[i]):g}, {float(high[i]):g}): start inside them, or widen them"
        )


def _check_unused_methods(problem: Problem) -> None:
    """A method that the solver would never call means that another problem would be solved."""
    name = type(problem).__name__
    for method in ("jump", "jump_intensity", "compensator"):
        if problem.jumps is None and overrides(problem, method):
            raise InputError(
                f"{name} defines {method}, but jumps is None: pass jumps=PoissonJumps(...) or "
                f"jumps=CompoundPoisson(...) to super().__init__, with a rate of 0 to switch them off"
            )
    if problem.horizon is None and overrides(problem, "terminal_reward"):
        raise InputError(
            f"{name} defines terminal_reward, but horizon is None: pass horizon=..., or remove the method"
        )
    if not isinstance(problem, Game) and callable(getattr(type(problem), "observe", None)):
        raise InputError(f"{name} defines observe, which only a Game uses: derive from Game, or rename it")


def _check_spelling(problem: Problem) -> None:
    """An optional method under a misspelt name would silently keep its default."""
    optional = ["diffusion"]
    optional += ["terminal_reward"] if problem.horizon else []
    optional += ["jump_intensity"] if problem.jumps is not None else []
    kind = type(problem)
    own = [name for name in set(dir(kind)) - set(dir(Game)) if callable(getattr(kind, name, None))]
    for method in optional:
        if not overrides(problem, method) and (close := difflib.get_close_matches(method, own, 1, 0.86)):
            raise InputError(f"{kind.__name__} defines {close[0]} but the solver calls {method}: rename it")
