"""Moved to `laws`."""

from jumpcontrol.model.laws import GRID_NODES, is_scalar, sample_marks, stratified_levels, weighted_marks

__all__ = ["GRID_NODES", "is_scalar", "sample_marks", "stratified_levels", "weighted_marks"]
