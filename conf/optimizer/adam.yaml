# @package method
optimizer: adam
# Of the hidden layers. Without these keys, the method picks them by the number of states.
actor_lr: 3.0e-3
critic_lr: 1.0e-2
