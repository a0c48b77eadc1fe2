"""The Conway-Maxwell-Poisson distribution, P(y) ∝ λ^y / (y!)^ν, by its rate and by its mean."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from zijax.families.base import Dispersed, Family, Guess, weighted_mean
from zijax.families.generic import Summed
from zijax.families.geometric import Geometric
from zijax.families.poisson import Poisson
from zijax.numerics import samplers
from zijax.numerics.arrays import Mask, Predictors, Values, as_float
from zijax.numerics.cmp_laws import law_at_mean
from zijax.numerics.cmp_sums import (
    Sums,
    largest_log_mode,
    log_factorial_remainder,
    sums_at_mean,
    sums_at_rate,
)
from zijax.numerics.jets import Jet, from_jets
from zijax.numerics.library import xp


def _power(log_power: Values) -> Values:
    # By either end the law has long reached its limit: geometric, or on two neighbouring counts.
    return jnp.exp(jnp.clip(as_float(log_power), -40, 12))


@from_jets
def _by_rate(log_rate: Values, log_power: Values, data: Values) -> Sequence[Jet]:
    """An exponential family in (y, log y!), so the derivatives are moments of those two."""
    sums = sums_at_rate(log_rate, _power(log_power))
    (u, v), moment, power = sums.deviations(data), sums.central, sums.power
    slope = jnp.log1p(sums.origin)  # log y! = v + slope u + a constant
    covariance = moment["uv"] + slope * moment["uu"]
    variance = moment["vv"] + slope * (moment["uv"] + covariance)
    by_power = -power * (v + slope * u)
    second = (
        (-moment["uu"], power * covariance),
        (power * covariance, by_power - power**2 * variance),
    )
    return (Jet(sums.log_prob(data), (u, by_power), second),)


@from_jets
def _by_mean(log_mean: Values, log_power: Values, data: Values) -> Sequence[Jet]:
    """At a fixed mean, the score of ν is minus R, the residual of log y! on y."""
    power = _power(log_power)
    law = law_at_mean(log_mean, power)
    offset, leverage = data - law.origin, jnp.exp(law.log_leverage)
    remainder = log_factorial_remainder(law.origin, offset)
    value = jnp.where(data < 0, -jnp.inf, offset * law.tilt - power * remainder + law.level)
    u, v = offset - law.mean_u, remainder - law.mean_v
    by_mean, by_power = leverage * u, -power * (v - law.slope * u)
    mixed = power * by_mean * law.uur
    second = (
        (by_mean * (1 - law.uuu) - leverage * (law.origin + law.mean_u), mixed),
        (mixed, by_power - power**2 * (law.rr + u * law.urr)),
    )
    return (Jet(value, (by_mean, by_power), second),)


class CMP(Dispersed):
    """P(y) ∝ λ^y / (y!)^ν. `main` is log λ and `dispersion` log ν; ν > 1 is underdispersion."""

    main_link = "log"
    dispersion_name = "nu"
    dispersion_role = "nu > 1 is underdispersion and nu < 1 overdispersion"
    limits = (
        "As nu goes to 0 the law is geometric, the most dispersed it can be: try family='negbin'.",
        "The counts take only two neighbouring values: try family='binomial'.",
    )

    @property
    def label(self) -> str:
        return "Conway-Maxwell-Poisson"

    def meaning(self, part: str) -> str:
        return "log of the rate lambda" if part == "main" else super().meaning(part)

    def reduction_to(self, other: Family) -> dict[str, float] | None:
        if type(other) is Geometric and self.has_log_mean:
            return {"dispersion": -math.inf}
        return {"dispersion": 0.0} if type(other) is Poisson else None

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        return _by_rate(eta["main"], eta["dispersion"], data=prepared)[0]

    def sums(self, eta: Predictors) -> Sums:
        return sums_at_rate(as_float(eta["main"]), _power(eta["dispersion"]))

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        sums = self.sums(eta)
        beyond = jnp.log(sums.mean) > largest_log_mode(sums.mean) - 1e-3
        return jnp.where(beyond, jnp.inf, sums.mean), jnp.where(beyond, jnp.inf, sums.central["uu"])

    def log_tails(self, y: Values, eta: Predictors) -> tuple[Values, Values]:
        sums = self.sums(eta)
        return Summed(sums.log_prob, self.support, sums.mean, 2**23).log_tails(y)

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        sums = self.sums(eta)
        mode = jnp.exp(sums.log_rate / sums.power)
        return samplers.log_concave(key, sums.log_prob, mode, sums.central["uu"], wanted)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        # With large counts, log λ = ν log μ is a narrow, curved valley that Newton's method can
        # only creep along. But there the variance is close to μ / ν, which gives ν directly.
        guesses = super().guess(y, weights, known)
        rough, mean = guesses["main"], weighted_mean(y, weights)

        def refine(log_mean: Values) -> dict[str, Guess]:
            power = 1 / weighted_mean((y + 0.5 - xp.exp(log_mean)) ** 2 / xp.exp(log_mean), weights)
            power = xp.where((mean > 10) & (mean * power > 30) & (power < mean), power, 1)
            return {
                "main": Guess(power * log_mean, weights),
                "dispersion": Guess(xp.log(power), weights),
            }

        precision = xp.where(mean > 10, (y + 1) / (mean + 1), 1)
        return guesses | {"main": Guess(rough.target, weights * precision, refine)}


class CMPMean(CMP):
    """The same law by its mean (Huang, 2017). `main` is log μ and `dispersion` log ν."""

    has_log_mean = True

    def meaning(self, part: str) -> str:
        return Dispersed.meaning(self, part)

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        return _by_mean(eta["main"], eta["dispersion"], data=prepared)[0]

    def sums(self, eta: Predictors) -> Sums:
        return sums_at_mean(as_float(eta["main"]), _power(eta["dispersion"]))

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        sums, mean = self.sums(eta), jnp.exp(eta["main"])
        return mean, sums.central["uu"] * (mean / sums.mean)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        return Dispersed.guess(self, y, weights, known)
