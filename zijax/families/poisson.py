"""The Poisson distribution."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Family
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values, exponent_limit
from zijax.numerics.jets import Jet, from_jets, scalar_jet
from zijax.numerics.logarithms import log
from zijax.numerics.special import expm1_gap, log_poisson_peak
from zijax.numerics.tails import log_gamma_tails


class Count(NamedTuple):
    """A count with the terms that Poisson-like densities need of it."""

    y: Values
    log_y: Values
    """Zero at y = 0."""
    log_peak: Values
    """The log Poisson pmf at y when the mean is y."""


def prepare_count(y: Values) -> Count:
    positive = jnp.maximum(y, 1)
    log_y = log(positive)
    return Count(y, log_y, jnp.where(y > 0, log_poisson_peak(positive, log_y), 0))


@from_jets
def log_poisson(log_mean: Values, data: Count) -> Sequence[Jet]:
    # Measured from the peak at mean = y, so that nothing of size y log y has to cancel.
    distance = jnp.minimum(log_mean - data.log_y, exponent_limit(log_mean))
    ratio = jnp.exp(distance)
    positive = data.y > 0
    mean = jnp.where(positive, data.y * ratio, ratio)
    value = jnp.where(positive, data.log_peak - data.y * expm1_gap(distance, ratio), -mean)
    return (scalar_jet(value, data.y - mean, -mean),)


class Poisson(Family):
    """Poisson counts. `main` is log μ; the variance is μ."""

    _is_closed_form = True
    has_log_mean = True

    def prepare(self, y: Values) -> Count:
        return prepare_count(y)

    def log_density(self, prepared: Count, eta: Predictors) -> Values:
        return log_poisson(eta["main"], data=prepared)[0]

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        mean = jnp.exp(eta["main"])
        return mean, mean

    def overdispersion_score(self, y: Values, eta: Predictors) -> Values:
        """By 1 / θ of the negative binomial."""
        return 0.5 * ((y - jnp.exp(eta["main"])) ** 2 - y)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        following = prepare_count(y + 1)
        log_front = following.log_y + self.log_density(following, eta)
        mean = jnp.exp(jnp.minimum(eta["main"], exponent_limit(y)))
        upper, lower = log_gamma_tails(y + 1, mean, log_front)
        return lower, upper

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        return samplers.poisson(key, jnp.exp(eta["main"]), wanted)
