"""Coefficients that are fixed at a value, and not estimated."""
