"""Plots, which need matplotlib (the `plot` extra). Each takes `ax=` and returns the axes."""

from zijax.plot.diagnostics import frequencies, qq, residuals, rootogram
from zijax.plot.estimates import bootstrap, coefficients, effect, profile

__all__ = [
    "bootstrap",
    "coefficients",
    "effect",
    "frequencies",
    "profile",
    "qq",
    "residuals",
    "rootogram",
]
