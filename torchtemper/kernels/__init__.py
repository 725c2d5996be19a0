"""Moves that keep a density invariant."""
