"""The inverse Gaussian distribution."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import PRNGKeyArray

from zijax.families.base import Dispersed, Guess, weighted_mean
from zijax.families.support import Support
from zijax.numerics.arrays import Mask, Predictors, Values, bounded
from zijax.numerics.library import xp
from zijax.numerics.samplers import uniform_like
from zijax.numerics.special import HALF_LOG_TWO_PI, both_tails, log_sum

_FRACTION_FROM, _FRACTION_TERMS = 4.0, 48
_GAUSS_RULE = ((-math.sqrt(0.6), 5 / 18), (0.0, 4 / 9), (math.sqrt(0.6), 5 / 18))


def _mills(x: Values) -> tuple[Values, Values]:
    """Mills' ratio R(x) = Φ(-x) / φ(x), and -R'(x) = 1 - x R(x), which far out would cancel."""
    near, far = jnp.minimum(x, _FRACTION_FROM), jnp.maximum(x, _FRACTION_FROM)
    direct = 0.5 * erfc(near / math.sqrt(2)) * jnp.exp(0.5 * near * near + HALF_LOG_TWO_PI)
    excess = jax.lax.fori_loop(  # 1 / R(x) - x, by Laplace's continued fraction
        0, _FRACTION_TERMS, lambda k, rest: (_FRACTION_TERMS - k) / (far + rest), 0 * far
    )
    is_near = x < _FRACTION_FROM
    return (
        jnp.where(is_near, direct, 1 / (far + excess)),
        jnp.where(is_near, 1 - near * direct, excess / (far + excess)),
    )


class InverseGaussian(Dispersed):
    """A positive response. `main` is log μ and `dispersion` log φ; the variance is φ μ³."""

    _is_closed_form = True
    _weight_power = -1.0
    has_log_mean = True
    dispersion_name = "phi"
    dispersion_role = "variance = phi * mean^3"

    @property
    def support(self) -> Support:
        return Support(discrete=False)

    @property
    def label(self) -> str:
        return "inverse Gaussian"

    def prepare(self, y: Values) -> Values:
        return jnp.log(y)

    def _standardized(self, log_y: Values, eta: Predictors) -> tuple[Values, Values]:
        """(y / μ - 1) / √(φ y), and 1 / √(φ y)."""
        scale = jnp.exp(bounded(-0.5 * (eta["dispersion"] + log_y), 0.5))
        return scale * jnp.expm1(bounded(log_y - eta["main"], 0.5)), scale

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        z = self._standardized(prepared, eta)[0]
        return -0.5 * (z * z + eta["dispersion"] + 3 * prepared) - HALF_LOG_TWO_PI

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        return jnp.exp(eta["main"]), jnp.exp(3 * eta["main"] + eta["dispersion"])

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        # With s = 1 / √(φ y), the tails are φ(z) [R(-z) + R(z + 2s)] and φ(z) [R(z) - R(z + 2s)].
        # This form has no exp(2 / φμ), which overflows for a narrow law.
        z, scale = self._standardized(jnp.log(y), eta)
        is_upper = z > -0.5
        start = jnp.where(is_upper, z, -z)
        # Where the difference would cancel, it is the integral of -R' over a short stretch.
        is_short = scale < 0.005 * jnp.maximum(z, 1)
        nodes = [start + jnp.where(is_short, scale, 0) * (1 + node) for node, _ in _GAUSS_RULE]
        (first, second, *_), (_, _, *slopes) = _mills(jnp.stack([start, z + 2 * scale, *nodes]))
        integral = sum(w * slope for (_, w), slope in zip(_GAUSS_RULE, slopes, strict=True))
        log_upper = jnp.where(
            is_short, jnp.log(2 * scale) + jnp.log(integral), jnp.log(first - second)
        )
        log_ratios = jnp.where(is_upper, log_upper, log_sum(jnp.log(first), jnp.log(second)))
        return both_tails(log_ratios - 0.5 * z * z - HALF_LOG_TWO_PI, is_upper)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        """One of the two values at which z² is a χ² draw (Michael, Schucany and Haas, 1976)."""
        normal_key, choice_key = jax.random.split(key)
        main = eta["main"]
        normal = jax.random.normal(normal_key, main.shape, main.dtype)
        # They are μ exp(±gap), which unlike the roots of the quadratic do not cancel.
        gap = 2 * jnp.arcsinh(0.5 * jnp.abs(normal) * jnp.exp(0.5 * (main + eta["dispersion"])))
        is_larger = uniform_like(choice_key, main) < jax.nn.sigmoid(-gap)
        draws = jnp.exp(main + jnp.where(is_larger, gap, -gap))
        return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        # The likelihood levels off as μ grows, so start from the means and not from the logs.
        mean = xp.maximum(weighted_mean(y, weights), xp.finfo(y.dtype).tiny ** 0.25)

        def refine(log_mean: Values) -> dict[str, Guess]:
            log_mean = log_mean + xp.log(weighted_mean(y * xp.exp(-log_mean), weights))
            deviances = xp.expm1(xp.log(y) - log_mean) ** 2 / y
            offset = known.get("dispersion", 0)
            phi = weighted_mean(deviances * xp.exp(-offset), weights)
            log_phi = offset + xp.log(xp.where(phi > 0, phi, 1 / mean))
            return {"main": Guess(log_mean, weights), "dispersion": Guess(log_phi, weights)}

        return {
            "main": Guess(xp.log(y), weights, refine),
            "dispersion": Guess(-xp.log(mean), weights),
        }
