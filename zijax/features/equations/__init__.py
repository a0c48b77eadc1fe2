"""Estimating equations that the user writes, in place of the likelihood's score."""
