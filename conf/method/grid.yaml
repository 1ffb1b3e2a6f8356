name: grid
# Stop refining once the value's estimated error is below this (relative, squared).
tolerance: 1.0e-7
# The size of the finest grid, time steps and integer states included. null chooses it from the problem.
max_nodes: null
