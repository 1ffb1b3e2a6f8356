"""The grid's settings."""

import math
from dataclasses import dataclass

from jumpcontrol.errors import InputError

LEAST_NODES, MOST_NODES = 100, 4_000_000


@dataclass
class GridSettings:
    """The domain and the placing of the nodes are found from the problem.

    Attributes:
        tolerance: stop refining once the value's estimated error is below this (relative, squared).
        max_nodes: the size of the finest grid, time steps and integer states included. By default it is what
            takes seconds with one continuous state, and tens of seconds with more.
    """

    tolerance: float = 1e-7
    max_nodes: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < math.inf:
            raise InputError(f"tolerance must be a positive number, got {self.tolerance!r}")
        if self.max_nodes is not None and not LEAST_NODES <= self.max_nodes <= MOST_NODES:
            raise InputError(
                f"max_nodes must be a whole number from {LEAST_NODES} to {MOST_NODES}, got {self.max_nodes!r}"
            )
