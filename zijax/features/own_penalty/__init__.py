"""A smooth penalty that the user writes as a function of the named coefficients."""
