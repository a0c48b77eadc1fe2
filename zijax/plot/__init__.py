"""Plots, which need matplotlib (the `plot` extra). Each takes `ax=` and returns the axes."""

from zijax.features.additive.plot import smooth
from zijax.features.local.plot import bandwidth, inflation
from zijax.features.penalties.plot import path, tuning
from zijax.plot.diagnostics import frequencies, qq, residuals, rootogram
from zijax.plot.estimates import bootstrap, coefficients, effect, profile
from zijax.plot.fields import field
from zijax.plot.means import means
from zijax.plot.performance import lollipop, nested_loop, zip_plot
from zijax.plot.scores import calibration, lift
from zijax.plot.studies import coverage, power, sampling

__all__ = [
    "bandwidth",
    "bootstrap",
    "calibration",
    "coefficients",
    "coverage",
    "effect",
    "field",
    "frequencies",
    "inflation",
    "lift",
    "lollipop",
    "means",
    "nested_loop",
    "path",
    "power",
    "profile",
    "qq",
    "residuals",
    "rootogram",
    "sampling",
    "smooth",
    "tuning",
    "zip_plot",
]
