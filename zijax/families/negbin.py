"""The negative binomial distribution with a quadratic variance."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Dispersed, Family
from zijax.families.geometric import Geometric
from zijax.families.poisson import Count, Poisson, prepare_count
from zijax.numerics import samplers, threefry
from zijax.numerics.arrays import Mask, Predictors, Values, bounded
from zijax.numerics.jets import Jet, from_jets
from zijax.numerics.logarithms import log1p
from zijax.numerics.special import log1p_gap, logistic_terms, stirling, stirling_above_one
from zijax.numerics.tails import log_beta_tails
from zijax.numerics.xla import computed_once


@from_jets
def log_negbin(log_mean: Values, log_size: Values, data: Count) -> Sequence[Jet]:
    """The saddle-point form (Loader, 2000): two deviance terms and Stirling's corrections.

    Gamma functions of y + θ and θ would lose ten digits at 1e10; here every term is small.
    """
    y, positive = data.y, data.y > 0
    log_size = bounded(log_size)
    size = jnp.exp(log_size)
    q, p, _, log_p = logistic_terms(log_mean - log_size)
    score = y * p - size * q

    count = jnp.maximum(y, 1)
    inverse_size, inverse_total = 1 / size, 1 / (y + size)
    log_growth = log1p(y * inverse_size)
    log_ratio = log_growth + log_p
    size_deviance = computed_once(size * log1p_gap(score * inverse_size, log_ratio))
    count_deviance = count * log1p_gap(-score / count, log_ratio + log_mean - data.log_y)

    of_total, of_size = stirling_above_one(count + size), [*map(computed_once, stirling(size))]
    size_share, count_share = size * inverse_total, y * inverse_total
    correction = of_total[0] - of_size[0] - 0.5 * log_growth
    slope = computed_once(size_share * of_total[1] - of_size[1])
    bend = slope + size_share * size_share * of_total[2] - of_size[2]

    value = data.log_peak + correction - size_deviance - count_deviance
    by_size = jnp.where(positive, slope + 0.5 * count_share, 0) - size_deviance
    # Two forms of one quantity; each cancels where the other does not.
    deviance_bend = jnp.where(
        score > size,
        size * log_ratio - score * (q + size_share),
        score * (score * inverse_total) - size_deviance,
    )
    by_size_twice = jnp.where(positive, bend - 0.5 * count_share * size_share, 0) + deviance_bend
    return (
        Jet(
            computed_once(jnp.where(positive, value, size * log_p)),
            (score, by_size),
            ((-(y + size) * p * q, q * score), (q * score, by_size_twice)),
        ),
    )


class NegativeBinomial(Dispersed):
    """Negative binomial counts. `main` is log μ and `dispersion` log θ; variance μ + μ²/θ."""

    _is_closed_form = True
    has_log_mean = True
    dispersion_name = "theta"
    dispersion_role = "variance = mean + mean^2 / theta"
    limits = (
        "The counts are more skewed than any negative binomial; if truncated, they are log-series.",
        "There is no overdispersion to fit: use family='poisson', or a simpler dispersion.",
    )

    @property
    def label(self) -> str:
        return "negative binomial"

    def log_size(self, eta: Predictors) -> Values:
        """log θ. Laws that tie θ to other predictors override this."""
        return eta["dispersion"]

    def reduction_to(self, other: Family) -> dict[str, float] | None:
        if type(other) is Geometric:
            return {"dispersion": 0.0}
        return {"dispersion": math.inf} if type(other) is Poisson else None

    def prepare(self, y: Values) -> Count:
        return prepare_count(y)

    def log_density(self, prepared: Count, eta: Predictors) -> Values:
        return log_negbin(eta["main"], self.log_size(eta), data=prepared)[0]

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        mean = jnp.exp(eta["main"])
        return mean, mean + jnp.exp(2 * eta["main"] - self.log_size(eta))

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        log_size = bounded(self.log_size(eta))
        q, p, _, _ = logistic_terms(eta["main"] - log_size)
        log_front = jnp.log1p(y) + self.log_density(self.prepare(y + 1), eta)
        return log_beta_tails(jnp.exp(log_size), y + 1, p, q, log_front)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        walk_key, gamma_key, poisson_key = threefry.split(key, 3)
        log_mean, log_size = eta["main"], bounded(self.log_size(eta))
        size = jnp.exp(log_size)
        q, _, _, log_p = logistic_terms(log_mean - log_size)
        # The walk is as long as the tail, whose scale is the larger of μ and μ / θ.
        short = log_mean - jnp.minimum(log_size, 0) < jnp.log(samplers.INVERSION_LIMIT)
        walked = samplers.by_recurrence(
            walk_key, jnp.exp(size * log_p), size * q, q, wanted & short
        )
        rest = wanted & ~short

        def mixed() -> Values:
            log_factor = samplers.log_unit_gamma(gamma_key, size, rest)
            return samplers.poisson(poisson_key, jnp.exp(log_mean + log_factor), rest)

        return samplers.when_wanted(rest, mixed, walked)
