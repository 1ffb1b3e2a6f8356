# @package method
# A flow where the best policy is not Gaussian, and else a Gaussian.
model: auto
