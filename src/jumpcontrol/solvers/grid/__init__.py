"""Policy iteration on a grid, for problems with up to three continuous states."""
