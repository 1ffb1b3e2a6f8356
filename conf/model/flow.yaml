# A Gaussian policy reshaped by rational-quadratic splines, squashed to the action bounds.
name: flow
