"""Spline bases with their roughness penalties."""
