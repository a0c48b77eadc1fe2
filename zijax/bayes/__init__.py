"""Bayesian fits of every zijax likelihood, through NumPyro (the `bayes` extra)."""

try:
    import numpyro  # noqa: F401
except ImportError as error:
    raise ImportError(
        "zijax.bayes needs NumPyro, and ArviZ for its export: pip install numpyro arviz"
    ) from error

from zijax.bayes.bridge import BayesFactor
from zijax.bayes.distribution import Distribution
from zijax.bayes.factors import LatentFactors
from zijax.bayes.fitting import fit
from zijax.bayes.historical import PowerPrior
from zijax.bayes.kzig import KZIG
from zijax.bayes.measurement import MeasurementError
from zijax.bayes.posterior import Posterior, bayes_factor
from zijax.bayes.spatial import Spatial

__all__ = [
    "KZIG",
    "BayesFactor",
    "Distribution",
    "LatentFactors",
    "MeasurementError",
    "Posterior",
    "PowerPrior",
    "Spatial",
    "bayes_factor",
    "fit",
]
