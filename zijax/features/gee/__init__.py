"""Marginal means of correlated rows, by generalized estimating equations."""
