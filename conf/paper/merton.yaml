# As in conf/paper_printed/merton.yaml.
iterations: 2000
window: 10.0
steps: 1000
batch_size: 500
k_critic: 5
k_actor: 20
start_spread: 0.0
actor_lr: 1.0e-3
critic_lr: 1.0e-3
action_scale: 1.0
time_input: true
