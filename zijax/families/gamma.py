"""The gamma distribution."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Dispersed
from zijax.families.support import Support
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values, bounded
from zijax.numerics.special import log_gamma_kernel
from zijax.numerics.tails import log_gamma_tails


class Gamma(Dispersed):
    """A positive response. `main` is log μ and `dispersion` the log shape; variance μ² / shape."""

    _is_closed_form = True
    _weight_power = 1.0
    has_log_mean = True
    dispersion_name = "shape"
    dispersion_role = "variance = mean^2 / shape"

    @property
    def support(self) -> Support:
        return Support(discrete=False)

    @property
    def label(self) -> str:
        return "gamma"

    def prepare(self, y: Values) -> Values:
        return jnp.log(y)

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        return log_gamma_kernel(prepared - eta["main"], eta["dispersion"]) - prepared

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        return jnp.exp(eta["main"]), jnp.exp(2 * eta["main"] - eta["dispersion"])

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        log_ratio, log_shape = jnp.log(y) - eta["main"], eta["dispersion"]
        scaled = jnp.exp(bounded(log_ratio + log_shape))
        return log_gamma_tails(jnp.exp(log_shape), scaled, log_gamma_kernel(log_ratio, log_shape))

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        draws = jnp.exp(
            eta["main"] + samplers.log_unit_gamma(key, jnp.exp(eta["dispersion"]), wanted)
        )
        return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)
