"""The default method: an actor-critic whose little q-function comes from the coefficients."""
