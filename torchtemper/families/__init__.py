"""Densities fitted to weighted points: normal, Student-t and mixtures of them."""
