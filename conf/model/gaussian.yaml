# A Gaussian policy, squashed to the action bounds.
name: gaussian
