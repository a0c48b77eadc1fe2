"""Derivatives, starting values, iterative estimators, and the classification of their results."""
