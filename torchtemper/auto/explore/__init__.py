"""Look for the mass of the posterior, and for coordinates that suit it."""
