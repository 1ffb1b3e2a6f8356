# @package method
optimizer: soap
actor_lr: 1.0e-2
critic_lr: 3.0e-3
