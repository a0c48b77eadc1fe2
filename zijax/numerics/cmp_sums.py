"""The normaliser Σ λ^k / (k!)^ν of the Conway-Maxwell-Poisson law, with its moments."""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from zijax.numerics.arrays import Mask, Values, along_new_axis, epsilon, exponent_limit
from zijax.numerics.series import CHUNK, MOST_NODES, unimodal_sums, window
from zijax.numerics.special import stirling_above_one
from zijax.numerics.types import Array
from zijax.numerics.xla import slice_rows

_MAX_SEARCH = 100
_UP_TO_SECOND = "u", "v", "uu", "uv", "vv"
_UP_TO_THIRD = *_UP_TO_SECOND, "uuu", "uuv", "uvv"


def largest_log_mode(like: Values) -> float:
    """Beyond this, a float cannot tell the counts within a standard deviation apart."""
    return 50.0 if epsilon(like) < 1e-10 else 20.0


def log_factorial_remainder(origin: Values, offset: Values) -> Values:
    """log (origin + offset)! - log origin! - offset log(origin + 1), without cancellation."""
    base = origin + 1
    moved = jnp.maximum(base + offset, 1)
    growth = jnp.log1p(jnp.maximum(offset, -origin) / base)
    correction = stirling_above_one(moved)[0] - stirling_above_one(base)[0]
    return jnp.where((offset == 0) | (offset == 1), 0, (moved - 0.5) * growth - offset + correction)


class Sums(NamedTuple):
    """Moments of U = Y - origin and of V, the part of log Y! that is not linear near the origin."""

    log_rate: Values
    power: Values
    origin: Values
    log_total: Values
    """Relative to the term at the origin."""
    mean_u: Values
    mean_v: Values
    central: dict[str, Values]
    """Central moments, such as "uv" for the covariance."""

    @property
    def mean(self) -> Values:
        return self.origin + self.mean_u

    def deviations(self, y: Values) -> tuple[Values, Values]:
        return y - self.origin - self.mean_u, log_factorial_remainder(
            self.origin, y - self.origin
        ) - self.mean_v

    def log_prob(self, y: Values) -> Values:
        tilt, offset = self.log_rate - self.power * jnp.log1p(self.origin), y - self.origin
        remainder = log_factorial_remainder(self.origin, offset)
        return jnp.where(y < 0, -jnp.inf, offset * tilt - self.power * remainder - self.log_total)


class _Totals(NamedTuple):
    origin: Values
    lines: Float[Array, "features *rows"]
    """The sum of the terms, that without the origin's, and those of their products with U and V."""


@cache
def _features_from_zero(names: tuple[str, ...]) -> Float[np.ndarray, "features counts"]:
    u = np.arange(MOST_NODES, dtype=float)
    v = np.array([math.log(math.factorial(k)) for k in range(MOST_NODES)])
    return np.array([u >= 0, u > 0, *(u ** n.count("u") * v ** n.count("v") for n in names)])


def _totals(log_rate: Values, power: Values, names: tuple[str, ...]) -> _Totals:
    terms = window(log_rate, power)

    def integrand(origin: Values, u: Values) -> tuple[Values, list[Values]]:
        v = log_factorial_remainder(origin, u)
        features = [u ** name.count("u") * v ** name.count("v") for name in names]
        return u * (log_rate - power * jnp.log1p(origin)) - power * v, [u != 0, *features]

    def shared_chunk(first: Int[Array, ""]) -> Float[Array, "features *rows"]:
        table = jnp.asarray(_features_from_zero(names), log_rate.dtype)
        features = slice_rows(table, first, CHUNK)
        u, v = (along_new_axis(line, terms.centre) for line in features[2:4])
        return jnp.tensordot(features, jnp.exp(u * log_rate - power * v), 1, precision="highest")

    # From the origin 0 the terms rise to about exp(ν mode), and the raw moments lose digits.
    moderate = power * (terms.centre + 1) < 0.6 * exponent_limit(log_rate)
    return _Totals(*unimodal_sums(terms, integrand, moderate, shared_chunk))


def _moments(log_rate: Values, power: Values, totals: _Totals) -> Sums:
    origin, lines = totals
    total, others, raw = (
        lines[0],
        lines[1],
        dict(zip(_UP_TO_THIRD, lines[2:] / lines[0], strict=False)),
    )
    names = list(raw)
    central = {name: raw[name] - raw[name[0]] * raw[name[1]] for name in names[2:5]}
    for name in names[5:]:
        pairs = ((name[k], name[:k] + name[k + 1 :]) for k in range(3))
        mixed = sum(raw[one] * central[two] for one, two in pairs)
        central[name] = raw[name] - mixed - raw[name[0]] * raw[name[1]] * raw[name[2]]
    log_total = jnp.where(others < 0.1, jnp.log1p(others), jnp.log(total))
    return Sums(log_rate, power, origin, log_total, raw["u"], raw["v"], central)


def sums_at_rate(log_rate: Values, power: Values) -> Sums:
    log_rate = jnp.minimum(log_rate, power * largest_log_mode(log_rate))
    return _moments(log_rate, power, _totals(log_rate, power, _UP_TO_SECOND))


class _RateSearch(NamedTuple):
    steps: int
    log_rate: Values
    low: Values
    high: Values
    is_open: Mask
    totals: _Totals


def sums_at_mean(log_mean: Values, power: Values) -> Sums:
    """Solve for the rate that gives the mean: Halley's method inside a shrinking bracket."""
    log_mean = jnp.clip(log_mean, -exponent_limit(log_mean), largest_log_mode(log_mean) - 1)
    mean, eps = jnp.exp(log_mean), epsilon(log_mean)
    # The geometric law has the least rate for a mean; the other bound is Jensen's inequality.
    low, high = -jnp.log1p(1 / mean), power * jnp.log1p(mean)
    # These two guesses suit a law far from zero, and one near it.
    shifted = mean + (power - 1) / (2 * power)
    guess = jnp.where(
        (mean * power > 2) & (mean > 1),
        power * jnp.log(jnp.abs(shifted)),
        low + jnp.minimum(power, 1 + mean * power) * jnp.log1p(mean),
    )
    guess = jnp.clip(guess, low, high)

    def improve(state: _RateSearch) -> _RateSearch:
        count, log_rate, low, high, _, _ = state
        totals = _totals(log_rate, power, _UP_TO_THIRD)
        sums = _moments(log_rate, power, totals)
        gap = jnp.log(sums.mean / mean)
        slope = sums.central["uu"] / sums.mean
        remainder = sums.central["uuu"] / sums.mean - slope**2
        low, high = jnp.where(gap < 0, log_rate, low), jnp.where(gap > 0, log_rate, high)
        step = gap / (slope * jnp.clip(1 - 0.5 * gap * remainder / slope**2, 0.5, 2))
        is_open = (jnp.abs(gap) > 32 * eps) & (
            jnp.minimum(jnp.abs(step), high - low) > 8 * eps * jnp.abs(log_rate)
        )
        moved = log_rate - step
        moved = jnp.where((moved > low) & (moved < high), moved, (low + high) / 2)
        return _RateSearch(
            count + 1, jnp.where(is_open, moved, log_rate), low, high, is_open, totals
        )

    zero = jnp.zeros_like(guess)
    nothing = _Totals(zero, jnp.zeros((2 + len(_UP_TO_THIRD), *zero.shape), zero.dtype))
    _, log_rate, _, _, is_open, totals = lax.while_loop(
        lambda state: (state.steps < _MAX_SEARCH) & jnp.any(state.is_open),
        improve,
        _RateSearch(0, guess, low + zero, high + zero, jnp.ones(guess.shape, bool), nothing),
    )
    sums = _moments(log_rate, power, totals)
    return sums._replace(log_total=jnp.where(is_open, jnp.nan, sums.log_total))
