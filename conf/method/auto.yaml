# The grid for a small problem with boundaries, integer states, stopping or the like, and else the generator.
# If that one does not converge, the other is tried.
name: auto
