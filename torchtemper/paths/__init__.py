"""Families of densities from the reference (beta = 0) to the target (beta = 1)."""
