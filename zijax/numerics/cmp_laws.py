"""What the Conway-Maxwell-Poisson density needs to know of the law that has a given mean.

Each row solves for its rate, by several sums of up to 128 terms. But if the rows share ν, all that
those give is a smooth function of the log mean, which a compiled program interpolates.
"""

from typing import NamedTuple

import jax.numpy as jnp

from zijax.numerics import interpolation
from zijax.numerics.arrays import Mask, Values, choose
from zijax.numerics.cmp_sums import log_factorial_remainder, sums_at_mean

_LOG_MEANS = -7.0, 8.0
"""The series' errors are absolute. Beyond these, they would show in 1 - P(0), or in far counts."""


class LawAtMean(NamedTuple):
    """U and V are as in `Sums`, and R is the residual of V on U. The origin need not be a count."""

    origin: Values
    mean_u: Values
    mean_v: Values
    level: Values
    """log P(y) is level + tilt U - ν V."""
    tilt: Values
    slope: Values
    """Of V on U."""
    log_leverage: Values
    """The leverage is the mean over the variance."""
    rr: Values
    uuu: Values
    """The third central moments are over the variance, and this one is also times the leverage."""
    uur: Values
    urr: Values


_TOLERANCES = (1.0, 1.0, 1e-13, 3e-14, 5e-15, 2e-13, 1e-13, 2e-11, 2e-11, 2e-11, 1e-10)
"""For each field, a little above the rounding of the sums. The first two are not interpolated."""


def _summed(log_mean: Values, power: Values) -> LawAtMean:
    sums = sums_at_mean(log_mean, power)
    moment = sums.central
    variance = jnp.maximum(moment["uu"], 1e-30 * sums.mean)
    slope, leverage = moment["uv"] / variance, sums.mean / variance
    uur = moment["uuv"] - slope * moment["uuu"]
    return LawAtMean(
        sums.origin,
        sums.mean_u,
        sums.mean_v,
        level=-sums.log_total,
        tilt=sums.log_rate - power * jnp.log1p(sums.origin),
        slope=slope,
        log_leverage=jnp.log(leverage),
        rr=moment["vv"] - slope * moment["uv"],
        uuu=leverage * moment["uuu"] / variance,
        uur=uur / variance,
        urr=(moment["uvv"] - slope * (moment["uuv"] + uur)) / variance,
    )


def _from_the_mean(law: LawAtMean, power: Values) -> LawAtMean:
    """With the mean as its origin, which makes the other fields smooth and of moderate size."""
    bend = log_factorial_remainder(law.origin, law.mean_u)
    growth, zero = jnp.log1p(law.mean_u / (law.origin + 1)), jnp.zeros_like(bend)
    return law._replace(
        origin=zero,
        mean_u=zero,
        mean_v=law.mean_v - bend,
        level=law.level + law.tilt * law.mean_u - power * bend,
        tilt=law.tilt - power * growth,
        slope=law.slope - growth,
    )


def law_at_mean(log_mean: Values, power: Values) -> LawAtMean:
    if power.ndim or not interpolation.pays(log_mean):
        return _summed(log_mean, power)

    def fields(points: Values, are_nodes: Mask) -> LawAtMean:
        law = _summed(points, power)
        return choose(are_nodes, _from_the_mean(law, power), law)

    found, is_series = interpolation.interpolated(fields, log_mean, _LOG_MEANS, _TOLERANCES)
    return LawAtMean(jnp.where(is_series, jnp.exp(log_mean), found[0]), *found[1:])
