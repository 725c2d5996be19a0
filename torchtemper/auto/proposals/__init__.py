"""Densities to draw from in place of the posterior, with a file for each way to fit one."""
