_target_: jumpcontrol.problems.lq.LQ
dim: 5
b: 0.5
sigma: 0.3
q: 0.5
r: 5.0
jump_size: [0.3, 0.2]
jump_rate: [0.2, 0.3]
discount: 1.0
initial_state: 5.0
initial_spread: 1.0
