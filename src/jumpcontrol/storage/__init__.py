"""Files that survive faults and are safe to open."""
