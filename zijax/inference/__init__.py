"""Covariances, intervals, predictions and residuals."""
