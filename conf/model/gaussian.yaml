# @package method
# A Gaussian policy, squashed to the action bounds.
model: gaussian
