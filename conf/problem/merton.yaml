_target_: jumpcontrol.problems.merton.Merton
mu: 0.05
r: 0.03
sigma: 0.4
jump_size: 0.3
jump_rate: 0.2
power: 0.5
discount: 1.0
action_bounds: [-1.25, 2.25]
initial_state: 10.0
initial_spread: null
