"""Training: the Lightning modules and the two methods."""
