"""Anscombe residuals, from the variance as a function of the mean."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from zijax.errors import ModelError
from zijax.families import Family
from zijax.families.kernels import Kernel
from zijax.numerics.arrays import Predictors, Values, broadcast
from zijax.problem.specification import Specification

# The tanh-sinh rule, which does not mind that the integrand is infinite at y = 0.
_GRID = np.arange(-4, 4.01, 0.1)
_SHARES = 1 / (1 + np.exp(-np.pi * np.sinh(_GRID)))
_WEIGHTS = 0.1 * np.pi * np.cosh(_GRID) * _SHARES * _SHARES[::-1]


def require_variance_function(specification: Specification) -> None:
    family = specification.family
    if not (family.has_log_mean or family.link_of("main") in ("logit", "identity")):
        raise ModelError(
            f"Anscombe residuals need a family that is known by its mean, and the {family.label} "
            "family is not. Use kind='quantile'."
        )
    scaled = (
        {*specification.inflated, *specification.hurdles} <= {0}
        and family.has_log_mean
        and specification.form != "modified"
        and not specification.truncated
        and not any(map(family.support.has_mass_at, specification.hurdles))
    )
    if replace(specification, main_link=None).model is not family and not scaled:
        raise ModelError(
            "Anscombe residuals are not defined here: with the other parts held, this model's mean "
            "cannot reach every response. Use kind='quantile' or 'deviance'."
        )


def _main_at(family: Family, mean: Values, eta: Predictors) -> Values:
    if family.has_log_mean:
        return family.main_for(jnp.log(mean), eta)
    if family.link_of("main") == "logit":
        return jnp.log(mean) - jnp.log(eta.get("trials", 1) - mean)
    return mean


@partial(Kernel, costly=True)
def anscombe(model: Family, y: Values, eta: Predictors) -> Values:
    """The integral of V^(-1/3) from the mean to y, over V^(1/6) at the mean."""
    family, inner = model.unwrapped(eta)
    extra = sum(model.inflation(eta).values())
    mean, variance = model.moments(eta)

    def add(total: Values, node: tuple[Values, Values]) -> tuple[Values, None]:
        own_mean = (y + node[0] * (mean - y)) / (1 - extra)
        at = broadcast({**inner, "main": _main_at(family, own_mean, inner)})
        spread = (1 - extra) * (family.moments(at)[1] + extra * own_mean**2)
        return total + jnp.where(spread > 0, node[1] * spread ** (-1 / 3), 0), None

    zero: Values = jnp.zeros_like(mean)
    average = lax.scan(add, zero, (_SHARES, _WEIGHTS))[0]
    return jnp.where(y == mean, 0, (y - mean) * average / variance ** (1 / 6))
