"""Bootstrap intervals for one quantity, as pure functions (Efron and Tibshirani, 1993)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float, Int

from zijax.numerics.arrays import namespace
from zijax.numerics.types import Array
from zijax.solvers.status import Status

METHODS = ("normal", "percentile", "basic", "bc", "bca", "studentized")

Scalar = Float[Array, ""]
Draws = Float[Array, " replicates"]
Ends = Float[Array, " 2"]
Quantities = Float[Array, "*replicates quantities"]


class Resampled(NamedTuple):
    estimate: Scalar
    draws: Draws
    """NaN where a replicate failed, and infinite where it ran off."""
    se: Scalar
    draw_se: Draws
    acceleration: Scalar
    inner_shares: Draws | None = None
    """In a double bootstrap: how many of each replicate's own draws lie below the estimate."""


def at_limit(
    draws: Quantities,
    moves: Quantities,
    loose: Bool[Array, "*replicates quantities"],
    status: Int[Array, "*replicates"],
) -> Quantities:
    """Send values that were running off to infinity. On a ridge they are merely unknown."""
    xp, on_ridge = namespace(draws), (status == Status.UNIDENTIFIED.value)[..., None]
    return xp.where(loose, xp.where(on_ridge, xp.nan, xp.copysign(xp.inf, moves)), draws)


def acceleration(
    influence: Float[Array, "quantities units"], copies: Float[Array, " units"]
) -> Float[Array, " quantities"]:
    """A sixth of the skewness of each quantity's empirical influence, which spares a jackknife."""
    return acceleration_from(influence**2 @ copies, influence**3 @ copies)


def acceleration_from(squares: Quantities, cubes: Quantities) -> Quantities:
    """From the sums of those powers of the influences."""
    return cubes / (6 * squares**1.5)


def share_below(draws: Draws, value: Scalar) -> Scalar:
    # Counts often give a replicate the very same estimate, up to the solver's tolerance.
    tied = jnp.abs(draws - value) <= 1e-6 * spread(draws)
    return (jnp.sum((draws < value) & ~tied) + jnp.sum(tied) / 2) / jnp.sum(~jnp.isnan(draws))


def _quantiles(draws: Draws, levels: Ends) -> Ends:
    """Interpolated like NumPy's, leaving out NaN and allowing infinities."""
    ordered = jnp.sort(draws)
    position = levels * (jnp.sum(~jnp.isnan(draws)) - 1)
    low, high = (ordered[rank(position).astype(int)] for rank in (jnp.floor, jnp.ceil))
    between = low + (position % 1) * (high - low)
    return jnp.where(jnp.isinf(low), low, jnp.where(jnp.isnan(position), jnp.nan, between))


def spread(draws: Draws) -> Scalar:
    """The standard deviation of the finite draws."""
    return jnp.nanstd(jnp.where(jnp.isinf(draws), jnp.nan, draws), ddof=1)


def tail_levels(method: str, sample: Resampled, level: float) -> Ends:
    """Which quantiles of the draws an interval rests on."""
    tails = jnp.array([1 - level, 1 + level]) / 2
    if method == "calibrated":
        return _quantiles(jnp.asarray(sample.inner_shares), tails)
    if method not in ("bc", "bca"):
        return tails
    bias = ndtri(share_below(sample.draws, sample.estimate))
    shifted = bias + ndtri(tails)
    stretch = 1 - sample.acceleration * shifted if method == "bca" else 1
    return jnp.where(jnp.isfinite(bias), ndtr(bias + shifted / jnp.maximum(stretch, 0)), jnp.nan)


def interval(method: str, sample: Resampled, level: float) -> Ends:
    estimate, draws, levels = sample.estimate, sample.draws, tail_levels(method, sample, level)
    match method:
        case "normal":
            return estimate + ndtri(levels) * spread(draws)
        case "basic":
            return 2 * estimate - _quantiles(draws, levels)[::-1]
        case "studentized":
            # As an estimate runs off, its standard error grows faster, so the ratio tends to 0.
            pivots = jnp.where(jnp.isinf(draws), 0, (draws - estimate) / sample.draw_se)
            return estimate - sample.se * _quantiles(pivots, levels)[::-1]
    return _quantiles(draws, levels)
