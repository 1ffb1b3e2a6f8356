"""Ground truth for the problems that have one."""
