"""Predictors that are any expression in named parameters, columns and the main predictor."""
