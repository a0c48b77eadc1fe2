"""Likelihoods and estimating equations of rows that are not independent."""
