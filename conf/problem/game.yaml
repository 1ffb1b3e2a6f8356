_target_: jumpcontrol.problems.game.PortfolioGame
agents: 25
b: [0.05, 0.02]
eta: [0.08, 0.05]
sigma: [0.5, 0.4]
jump_size: 0.2
jump_rate: 0.2
common_jump_size: 0.2
common_jump_rate: 0.25
competition: 0.2
risk_tolerance: [1.5, 2.0]
discount: 1.0
initial_state: [5.0, 6.0]
initial_spread: null
