name: auto
actor_lr: null # the method's own
critic_lr: null
