"""Penalized splines: the choice of smoothing parameters, and what follows from the penalty."""
