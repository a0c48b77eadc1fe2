"""Derivatives, starting values, the Newton loop and the verdict on its result."""
