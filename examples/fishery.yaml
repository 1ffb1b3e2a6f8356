# jumpcontrol problem_file=examples/fishery.yaml
# The class comes from fishery.py beside this file; the other keys are its arguments.
_target_: fishery.Fishery
growth: 0.5
volatility: 0.15
discount: 5e-2
