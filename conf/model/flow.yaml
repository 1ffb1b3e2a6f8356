# @package method
# A Gaussian policy reshaped by rational-quadratic splines, squashed to the action bounds.
model: flow
bins: 12
