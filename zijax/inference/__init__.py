"""Covariances, intervals, predictions and effects."""
