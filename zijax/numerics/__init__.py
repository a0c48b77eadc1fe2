"""Stable special functions, samplers and small linear algebra."""
