"""The negative binomial distribution with a linear variance."""

import math

from zijax.families.base import Family
from zijax.families.negbin import NegativeBinomial
from zijax.families.poisson import Poisson
from zijax.numerics.arrays import Predictors, Values


class NegativeBinomial1(NegativeBinomial):
    """Negative binomial counts. `main` is log μ and `dispersion` log φ; variance μ (1 + φ)."""

    dispersion_name = "phi"
    dispersion_role = "variance = mean * (1 + phi)"
    limits = (NegativeBinomial.limits[1], NegativeBinomial.limits[0])

    @property
    def label(self) -> str:
        return "negative binomial (NB1)"

    def reduction_to(self, other: Family) -> dict[str, float] | None:
        return {"dispersion": -math.inf} if type(other) is Poisson else None

    def log_size(self, eta: Predictors) -> Values:
        return eta["main"] - eta["dispersion"]
