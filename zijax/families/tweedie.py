"""The Tweedie distribution with a power between 1 and 2: a Poisson sum of gamma amounts."""

import math
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.errors import ModelError
from zijax.families.base import Dispersed, Family, Guess, weighted_mean, weighted_spread
from zijax.families.generic import Summed
from zijax.families.poisson import log_poisson, prepare_count
from zijax.families.support import Support
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values, as_float, bounded
from zijax.numerics.jets import Jet, from_jets
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.series import unimodal_sums, window
from zijax.numerics.special import (
    both_tails,
    exp_gap,
    expm1_gap,
    log_gamma_kernel,
    stirling,
    stirling_above_one,
)
from zijax.numerics.tails import log_gamma_tails

# At 1 the likelihood of rounded amounts is unbounded, and at 2 the series never ends.
_MARGIN = 1e-3


@from_jets
def _log_series(log_rate: Values, log_shape: Values) -> Sequence[Jet]:
    """log(y f(y)) at the mean μ = y, as a sum over the number of claims (Dunn and Smyth, 2005).

    The arguments are the Poisson rate at that mean and the shape of one claim.
    """
    log_rate = jnp.minimum(log_rate, 50)
    rate, shape = jnp.exp(log_rate), jnp.exp(log_shape)

    def parts(claims: Values) -> tuple[Values, Values, Values, Values]:
        distance = log_rate - jnp.log(claims)
        gap = claims * expm1_gap(distance, rate * (1 / claims))
        of_shape = stirling(claims * shape)
        log_term = -(1 + shape) * gap - stirling_above_one(claims)[0] - of_shape[0]
        by_shape = -shape * gap - of_shape[1]
        return log_term, claims * distance + gap, by_shape, by_shape - of_shape[2]

    terms = window((1 + shape) * log_rate, 1 + shape)
    peak = jnp.maximum(parts(jnp.maximum(terms.centre, 1))[0], parts(terms.centre + 1)[0])

    def integrand(origin: Values, offset: Values) -> tuple[Values, list[Values]]:
        log_term, surplus, by_shape, twice = parts(jnp.maximum(origin + offset, 1))
        features = [surplus, by_shape, surplus**2, surplus * by_shape, by_shape**2, twice]
        return jnp.where(origin + offset >= 1, log_term - peak, -jnp.inf), features

    _, (total, *sums) = unimodal_sums(terms, integrand, True)
    surplus, by_shape, square, product, shape_square, twice = (value / total for value in sums)
    mixed = -shape * surplus - (1 + shape) * (product - surplus * by_shape)
    second = (
        ((1 + shape) * ((1 + shape) * (square - surplus**2) - rate), mixed),
        (mixed, twice + shape_square - by_shape**2),
    )
    value = peak + jnp.log(total) + 0.5 * log_shape - math.log(2 * math.pi)
    return (Jet(value, (-(1 + shape) * surplus, by_shape + 0.5), second),)


def _power_at(predictor: Values) -> Values:
    return 1 + _MARGIN + (1 - 2 * _MARGIN) * xp.sigmoid(predictor)


class Tweedie(Dispersed):
    """An amount that is zero or positive, with mean μ and variance φ μ^p.

    `main` is log μ and `dispersion` log φ. Unless `power` fixes p, the part `power` estimates
    it, as p = 1.001 + 0.998 / (1 + exp(-η)).
    """

    power: float | None = static(default=None)

    _weight_power = -1.0
    has_log_mean = True
    dispersion_name = "phi"
    dispersion_role = "variance = phi * mean^power"

    def __check_init__(self) -> None:
        if self.power is not None and not (
            isinstance(self.power, numbers.Real) and 1 < self.power < 2
        ):
            raise ModelError(f"The Tweedie power must lie between 1 and 2, not {self.power!r}.")

    @property
    def parts(self) -> tuple[str, ...]:
        return ("main", "dispersion", *(["power"] if self.power is None else []))

    @property
    def support(self) -> Support:
        return Support(discrete=False, added=(0,))

    @property
    def label(self) -> str:
        return "Tweedie" if self.power is None else f"Tweedie (power {self.power:g})"

    def meaning(self, part: str) -> str:
        return "logit of (power - 1.001) / 0.998" if part == "power" else super().meaning(part)

    def natural(self, part: str, predictor: Values) -> tuple[str, Values] | None:
        if part == "power":
            return "power", _power_at(predictor)
        return super().natural(part, predictor)

    def limit(self, part: str, rising: bool) -> str | None:
        if part != "power":
            return None
        power, family = (2, "gamma") if rising else (1, "poisson")
        return f"The power reaches {power}: try family={family!r}."

    def reduction_to(self, other: Family) -> dict[str, float] | None:
        if self.power is not None or not isinstance(other, Tweedie) or other.power is None:
            return None
        above, below = other.power - 1 - _MARGIN, 2 - _MARGIN - other.power
        return {"power": math.log(above / below)} if min(above, below) > 0 else None

    def _power(self, eta: Predictors) -> Values:
        if self.power is not None:
            return as_float(self.power, eta["main"])
        return _power_at(as_float(eta["power"]))

    def _log_rate(self, log_mean: Values, eta: Predictors) -> Values:
        rest = 2 - self._power(eta)
        return bounded(rest * log_mean - eta["dispersion"] - jnp.log(rest))

    def _shape(self, eta: Predictors) -> Values:
        return (2 - self._power(eta)) / (self._power(eta) - 1)

    def prepare(self, y: Values) -> tuple[Mask, Values]:
        return y > 0, jnp.log(jnp.where(y > 0, y, 1))

    def log_density(self, prepared: tuple[Mask, Values], eta: Predictors) -> Values:
        (positive, log_y), power, shape = prepared, self._power(eta), self._shape(eta)
        log_rate, distance = jnp.where(positive, self._log_rate(log_y, eta), 0), eta["main"] - log_y
        gaps = exp_gap((2 - power) * distance) + shape * exp_gap((1 - power) * distance)
        value = _log_series(log_rate, jnp.log(shape))[0] - log_y - jnp.exp(log_rate) * gaps
        return jnp.where(positive, value, -jnp.exp(self._log_rate(eta["main"], eta)))

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        return jnp.exp(eta["main"]), jnp.exp(eta["dispersion"] + self._power(eta) * eta["main"])

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        positive, log_y = self.prepare(y)
        log_rate, shape = self._log_rate(eta["main"], eta), self._shape(eta)
        log_scaled = log_y - eta["main"] + log_rate + jnp.log(shape)
        above = log_y > eta["main"]

        def log_term(claims: Values) -> Values:
            log_shape = jnp.log(claims * shape)
            front = log_gamma_kernel(log_scaled - log_shape, log_shape)
            lower, upper = log_gamma_tails(claims * shape, jnp.exp(bounded(log_scaled)), front)
            return log_poisson(log_rate, data=prepare_count(claims))[0] + jnp.where(
                above, upper, lower
            )

        likeliest = jnp.broadcast_to(jnp.exp(self._log_rate(log_y, eta)), log_scaled.shape)
        tail = Summed(log_term, Support(1), likeliest).log_sum(log_term, 1, jnp.inf, positive)
        tail = jnp.where(above & positive, tail, jnp.logaddexp(tail, -jnp.exp(log_rate)))
        return both_tails(tail, above & positive)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        count_key, amount_key = jax.random.split(key)
        log_rate = self._log_rate(eta["main"], eta)
        claims = samplers.poisson(count_key, jnp.exp(log_rate), wanted)
        log_factor = samplers.log_unit_gamma(
            amount_key, claims * self._shape(eta), wanted & (claims > 0)
        )
        amount = claims * jnp.exp(eta["main"] - log_rate + log_factor)
        return jnp.where(claims == 0, 0, jnp.maximum(amount, jnp.finfo(amount.dtype).tiny))

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        mean = xp.maximum(weighted_mean(y, weights), xp.finfo(y.dtype).tiny ** 0.25)
        # Beside an inflation, this sees only the positive rows. They suggest a law with hardly any
        # zeros of its own, and near that law lies a lower maximum.
        lacks_zeros = 1.0 * (weighted_mean(y == 0, weights) == 0)
        power = self.power or 1.5 - 0.23 * lacks_zeros
        log_phi = 2 * xp.log(weighted_spread(y, weights)) - power * xp.log(mean) + lacks_zeros / 2
        rough = {"main": xp.log(y + mean / 2), "dispersion": log_phi, "power": -lacks_zeros}
        return {part: Guess(rough[part], weights) for part in self.parts}
