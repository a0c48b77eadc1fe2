"""The geometric distribution."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Family
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.samplers import uniform_like
from zijax.numerics.special import log_complement, log_sigmoids


class Geometric(Family):
    """Geometric counts from zero. `main` is log μ; the variance is μ + μ²."""

    _is_closed_form = True
    has_log_mean = True

    @property
    def label(self) -> str:
        return "geometric"

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        log_go_on, log_stop = log_sigmoids(eta["main"])
        return prepared * log_go_on + log_stop

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        mean = jnp.exp(eta["main"])
        return mean, mean * (1 + mean)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        upper = (y + 1) * log_sigmoids(eta["main"])[0]
        return log_complement(upper), upper

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        return jnp.floor(jnp.log(uniform_like(key, eta["main"])) / log_sigmoids(eta["main"])[0])
