"""From a command line or `solve` to a run folder: configs, attempts, outputs and sweeps."""
