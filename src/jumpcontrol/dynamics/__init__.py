"""What a problem is, and how its state moves."""
