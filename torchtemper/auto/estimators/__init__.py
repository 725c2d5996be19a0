"""Estimators of log Z, a file each, and the samplers for when it is out of reach."""
