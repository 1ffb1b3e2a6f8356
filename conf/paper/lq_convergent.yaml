# As in conf/paper_printed/lq_convergent.yaml.
iterations: 3000
window: 20.0
steps: 2000
batch_size: 100
k_critic: 5
k_actor: 15
start_spread: 0.0
actor_lr: 5.0e-4
critic_lr: 1.0e-3
action_scale: 1.0
time_input: true
