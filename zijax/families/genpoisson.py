"""The generalized Poisson distribution (Consul and Jain, 1973)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int, PRNGKeyArray

from zijax.families.base import Dispersed, Family, Guess
from zijax.families.generic import Summed
from zijax.families.poisson import Count, Poisson, log_poisson, prepare_count
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values, along_new_axis, bounded, broadcast
from zijax.numerics.types import Array

# With φ < 1 the formula's total is off by roughly exp(-2π² variance), so only a narrow law needs
# normalising, and this many counts hold it.
_NARROW = 4.0
_COUNTS = 48
_MAX_GENERATIONS = 1_000_000


def _log_formula(count: Count, eta: Predictors) -> Values:
    log_start = bounded(eta["main"] - eta["dispersion"])
    rate = jnp.exp(log_start) - count.y * jnp.expm1(-bounded(eta["dispersion"]))
    log_rate = jnp.log(jnp.where(rate > 0, rate, 1))
    value = log_start - log_rate + log_poisson(log_rate, data=count)[0]
    return jnp.where(count.y == 0, -jnp.exp(log_start), jnp.where(rate <= 0, -jnp.inf, value))


def _is_narrow(eta: Predictors) -> Mask:
    return (eta["dispersion"] < 0) & (eta["main"] + 2 * eta["dispersion"] < np.log(_NARROW))


def _around_mean(eta: Predictors) -> tuple[Values, Values]:
    mean = lax.stop_gradient(jnp.exp(bounded(broadcast(eta)["main"])))
    counts = jnp.maximum(jnp.floor(mean) - 20, 0) + along_new_axis(np.arange(_COUNTS), mean)
    return counts, _log_formula(prepare_count(counts), eta)


def _log_total(eta: Predictors) -> Values:
    narrow = _is_narrow(eta)
    nothing = jnp.zeros_like(broadcast(eta)["main"])
    return samplers.when_wanted(
        narrow, lambda: jax.nn.logsumexp(_around_mean(eta)[1], axis=0), nothing
    )


class _Branching(NamedTuple):
    generation: Int[Array, ""]
    total: Values
    expected: Values
    """The mean size of the next generation."""


class GeneralizedPoisson(Dispersed):
    """Counts with mean μ and variance μ φ². `main` is log μ and `dispersion` log φ.

    With φ < 1, counts stay below μ / (1 - φ) and the probabilities are rescaled to sum to one.
    That matters only if the variance is below about 2, and then moves the moments slightly.
    """

    has_log_mean = True
    dispersion_name = "phi"
    dispersion_role = "variance = mean * phi^2"

    @property
    def label(self) -> str:
        return "generalized Poisson"

    def reduction_to(self, other: Family) -> dict[str, float] | None:
        return {"dispersion": 0.0} if type(other) is Poisson else None

    def prepare(self, y: Values) -> Count:
        return prepare_count(y)

    def log_density(self, prepared: Count, eta: Predictors) -> Values:
        eta = {part: eta[part] for part in self.parts}
        return _log_formula(prepared, eta) - _log_total(eta)

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        counts, logs = _around_mean(eta)
        shares, narrow = jax.nn.softmax(logs, axis=0), _is_narrow(eta)
        mean = jnp.where(narrow, jnp.sum(shares * counts, axis=0), jnp.exp(eta["main"]))
        variance = jnp.sum(shares * (counts - mean) ** 2, axis=0)
        return mean, jnp.where(narrow, variance, jnp.exp(eta["main"] + 2 * eta["dispersion"]))

    def _law(self, eta: Predictors) -> Summed:
        log_total = _log_total(eta)

        def log_prob(y: Values) -> Values:
            value = _log_formula(prepare_count(jnp.maximum(y, 0)), eta) - log_total
            return jnp.where(y >= 0, value, -jnp.inf)

        return Summed(log_prob, self.support, jnp.exp(broadcast(eta)["main"]), 2**23)

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        return self._law(eta).log_tails(y)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        under_key, over_key = jax.random.split(key)
        under, offspring = eta["dispersion"] < 0, -jnp.expm1(-eta["dispersion"])

        # An overdispersed count is the whole progeny of a Poisson branching process.
        def generation(state: _Branching) -> _Branching:
            index, total, expected = state
            born = samplers.poisson(jax.random.fold_in(over_key, index), expected, expected > 0)
            born = jnp.where(expected > 0, born, 0)
            return _Branching(
                index + 1, total + born, jnp.where(jnp.isfinite(born), offspring * born, 0)
            )

        founders = jnp.where(wanted & ~under, jnp.exp(eta["main"] - eta["dispersion"]), 0)
        start = _Branching(jnp.uint32(0), 0 * founders, founders)
        _, total, left = lax.while_loop(
            lambda state: (state.generation < _MAX_GENERATIONS) & jnp.any(state.expected > 0),
            generation,
            start,
        )
        return samplers.when_wanted(
            wanted & under,
            lambda: samplers.log_concave(
                under_key, self._law(eta).log_prob, *self.moments(eta), wanted & under
            ),
            jnp.where(left > 0, jnp.nan, total),
        )

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        # Every count is possible at an overdispersed start.
        return super().guess(y, weights, known) | {"dispersion": Guess(0.3, weights)}
