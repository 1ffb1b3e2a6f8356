"""Continuous-time stochastic control and games with jumps."""

from jumpcontrol.dynamics.jumps import CompoundPoisson, PoissonJumps
from jumpcontrol.dynamics.problem import Game, Problem
from jumpcontrol.errors import DivergedError

__all__ = ["CompoundPoisson", "DivergedError", "Game", "PoissonJumps", "Problem"]
