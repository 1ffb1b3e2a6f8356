"""The Lightning modules and callbacks that both actor-critics share."""
