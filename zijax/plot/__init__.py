"""Plots, which need matplotlib (the `plot` extra). Each takes `ax=` and returns the axes."""

from zijax.plot.additive import smooth
from zijax.plot.diagnostics import frequencies, qq, residuals, rootogram
from zijax.plot.estimates import bootstrap, coefficients, effect, profile
from zijax.plot.local import bandwidth, inflation
from zijax.plot.paths import path, tuning
from zijax.plot.studies import coverage, power, sampling

__all__ = [
    "bandwidth",
    "bootstrap",
    "coefficients",
    "coverage",
    "effect",
    "frequencies",
    "inflation",
    "path",
    "power",
    "profile",
    "qq",
    "residuals",
    "rootogram",
    "sampling",
    "smooth",
    "tuning",
]
