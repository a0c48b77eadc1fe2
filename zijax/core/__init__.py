"""The array core: pure functions for your own `jit`, `vmap` and `grad`.

A model is a family, perhaps wrapped: `Inflated(Truncated(Poisson()))` is a Poisson hurdle.
`designs` maps each of `model.parts` to a rows × columns matrix; a part left out has an intercept
alone. Coefficients are a dict with a vector for each part. Everything follows the dtype given.
"""

from zijax.core.bases import SmoothBasis
from zijax.core.checking import FamilyReport, check_family
from zijax.core.functions import (
    Estimate,
    ExtendedEstimate,
    bootstrap,
    fit,
    log_likelihood,
    simulate,
)
from zijax.core.terms import Lasso, Random, Ridge
from zijax.families import (
    CMP,
    Beta,
    BetaBinomial,
    Binomial,
    CMPMean,
    Family,
    Gamma,
    Gaussian,
    GeneralizedPoisson,
    Geometric,
    InverseGaussian,
    LogNormal,
    NegativeBinomial,
    NegativeBinomial1,
    Poisson,
    Tweedie,
)
from zijax.families.power_series import PowerSeries
from zijax.families.support import Support
from zijax.models.inflation import Inflated
from zijax.models.main_links import Link
from zijax.models.modified import Modified
from zijax.models.reparameterized import Marginal
from zijax.models.truncation import Truncated
from zijax.solvers.status import Status

__all__ = [
    "CMP",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "CMPMean",
    "Estimate",
    "ExtendedEstimate",
    "Family",
    "FamilyReport",
    "Gamma",
    "Gaussian",
    "GeneralizedPoisson",
    "Geometric",
    "Inflated",
    "InverseGaussian",
    "Lasso",
    "Link",
    "LogNormal",
    "Marginal",
    "Modified",
    "NegativeBinomial",
    "NegativeBinomial1",
    "Poisson",
    "PowerSeries",
    "Random",
    "Ridge",
    "SmoothBasis",
    "Status",
    "Support",
    "Truncated",
    "Tweedie",
    "bootstrap",
    "check_family",
    "fit",
    "log_likelihood",
    "simulate",
]
