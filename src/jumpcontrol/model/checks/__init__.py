"""Checking a user's problem before it is solved."""
