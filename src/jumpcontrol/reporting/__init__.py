"""Errors against a reference, and figures."""
