"""The Gaussian and lognormal distributions."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Dispersed, Guess
from zijax.families.support import Support
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.special import HALF_LOG_TWO_PI, log_normal_tails


class Gaussian(Dispersed):
    """A normal response. `main` is the mean and `dispersion` log σ."""

    _is_closed_form = True
    _weight_power = -0.5
    main_link = "identity"
    dispersion_name = "sigma"
    dispersion_role = "sigma is the standard deviation"

    @property
    def support(self) -> Support:
        return Support(-math.inf, discrete=False)

    def meaning(self, part: str) -> str:
        return "the mean" if part == "main" else super().meaning(part)

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        z = (prepared - eta["main"]) * jnp.exp(-eta["dispersion"])
        return -0.5 * z * z - eta["dispersion"] - HALF_LOG_TWO_PI

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        return eta["main"], jnp.exp(2 * eta["dispersion"])

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        lower, upper = log_normal_tails((y - eta["main"]) * jnp.exp(-eta["dispersion"]))
        return lower, upper

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        mean = eta["main"]
        return mean + jnp.exp(eta["dispersion"]) * jax.random.normal(key, mean.shape, mean.dtype)


class LogNormal(Dispersed):
    """A response whose log is normal. `main` is the mean of the log, and `dispersion` its log σ."""

    _is_closed_form = True
    _weight_power = -0.5
    has_log_mean = True
    dispersion_name = "sigma"
    dispersion_role = "sigma is the standard deviation of the log"

    @property
    def support(self) -> Support:
        return Support(discrete=False)

    @property
    def label(self) -> str:
        return "lognormal"

    def meaning(self, part: str) -> str:
        return "the mean of the log" if part == "main" else super().meaning(part)

    def main_for(self, log_mean: Values, eta: Predictors) -> Values:
        return log_mean - 0.5 * xp.exp(2 * eta["dispersion"])

    def prepare(self, y: Values) -> Values:
        return jnp.log(y)

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        return Gaussian().log_density(prepared, eta) - prepared

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        spread = jnp.exp(2 * eta["dispersion"])
        mean = jnp.exp(eta["main"] + 0.5 * spread)
        return mean, mean * mean * jnp.expm1(spread)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        return Gaussian().log_tails(jnp.log(y), eta)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        return jnp.exp(Gaussian().draw(key, eta, wanted))

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        return Gaussian().guess(xp.log(y), weights, known)
