"""What the command line does: one run, a sweep, or the rest of either."""
