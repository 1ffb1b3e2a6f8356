"""From a command line or `solve` to a run folder: configs, training, outputs and sweeps."""
