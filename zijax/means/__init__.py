"""Estimated marginal means on a reference grid, and contrasts among them."""
