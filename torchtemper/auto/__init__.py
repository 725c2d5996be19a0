"""`sample`: explore, fit, estimate and cross-check, with nothing to tune."""
