"""Renamed to `scales.find_region`."""

from jumpcontrol.numerics.scales import find_region

survey = find_region
