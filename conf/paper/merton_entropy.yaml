# As in conf/paper_printed/merton_entropy.yaml.
window: 10.0
steps: 200
batch_size: 200
k_critic: 5
k_actor: 20
start_spread: 0.0
critic_lr: 1.0e-3
action_scale: 1.0
# As the authors ran `lq`.
polyak: 0.0
td_error: corrected
advantage: corrected
detach_martingale: true
advantage_before_update: true
# Ours; docs/paper-method.md says why.
iterations: 200
actor_lr: 1.0e-3
flow_lr: 2.0e-4
time_input: false
standardise_value: true
