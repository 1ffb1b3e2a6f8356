"""Actors, critics and the distributions that actors return."""
