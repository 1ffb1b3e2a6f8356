# The method's own choice for the problem.
name: auto
