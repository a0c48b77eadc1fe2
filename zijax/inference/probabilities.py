"""Each row's probabilities and moments, at predictors that are given."""

from collections.abc import Mapping

import numpy as np

from zijax.compilation.host import on_host
from zijax.families import Family
from zijax.families.kernels import Kernel, Unprepared
from zijax.numerics.arrays import AnyValues, Predictors, Values
from zijax.solvers.row_derivatives import log_densities


@Kernel
def _log_prob(law: Family, y: Values, eta: Predictors) -> Values:
    return law.log_prob(y, eta)


@Kernel
def moments(law: Family, eta: Predictors) -> tuple[Values, Values]:
    return law.moments(eta)


@Kernel
def family_moments(model: Family, eta: Predictors) -> tuple[Values, Values]:
    """Of the plain family inside the model's wrappers."""
    family, inner = model.unwrapped(eta)
    return family.moments(inner)


@Kernel
def log_tails(law: Family, y: Values, eta: Predictors) -> tuple[Values, Values]:
    return law.log_cdf_and_sf(y, eta)


def log_probabilities(law: Family, y: AnyValues, eta: Mapping[str, AnyValues]) -> Values:
    """As `law.log_prob`. Where it can, the host uses the kernel that the fit compiled."""
    if not on_host() or type(law).log_prob is not Family.log_prob:
        return _log_prob(law, y, eta)
    inside = law.support.contains(y)
    found = log_densities(law, Unprepared(np.where(inside, y, law.support.example)), eta)
    return np.where(inside, found, np.where(np.isnan(y), y, -np.inf))
