"""Searches over terms, neural predictors and trees."""
