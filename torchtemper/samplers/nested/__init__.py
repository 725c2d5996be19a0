"""Nested sampling by sequential Monte Carlo."""
