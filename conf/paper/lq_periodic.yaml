# As in conf/paper_printed/lq_periodic.yaml.
window: 20.0
steps: 2000
batch_size: 100
k_critic: 5
k_actor: 15
actor_lr: 5.0e-4
critic_lr: 1.0e-3
action_scale: 1.0
time_input: true
# As the authors ran `lq`.
polyak: 0.0
td_error: corrected
advantage: corrected
detach_martingale: true
advantage_before_update: true
# Ours; docs/paper-method.md says why.
iterations: 40
start_spread: 1.0
standardise_value: true
