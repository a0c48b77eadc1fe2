"""Simulation from a model, and the bootstrap."""
