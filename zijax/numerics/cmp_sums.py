"""The normaliser Σ λ^k / (k!)^ν of the Conway-Maxwell-Poisson law, with its moments."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from zijax.numerics.arrays import Mask, Values, epsilon, exponent_limit
from zijax.numerics.series import unimodal_sums, window
from zijax.numerics.special import stirling_above_one

_MAX_SEARCH = 100


def largest_log_mode(like: Values) -> float:
    """Beyond this, a float cannot tell the counts within a standard deviation apart."""
    return 50.0 if epsilon(like) < 1e-10 else 20.0


def _log_factorial_remainder(origin: Values, offset: Values) -> Values:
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
        return y - self.origin - self.mean_u, _log_factorial_remainder(
            self.origin, y - self.origin
        ) - self.mean_v

    def log_prob(self, y: Values) -> Values:
        tilt, offset = self.log_rate - self.power * jnp.log1p(self.origin), y - self.origin
        remainder = _log_factorial_remainder(self.origin, offset)
        return jnp.where(y < 0, -jnp.inf, offset * tilt - self.power * remainder - self.log_total)


def sums_at_rate(log_rate: Values, power: Values, third: bool = False) -> Sums:
    log_rate = jnp.minimum(log_rate, power * largest_log_mode(log_rate))
    terms = window(log_rate, power)
    names = ["u", "v", "uu", "uv", "vv", *(["uuu", "uuv", "uvv"] if third else [])]

    def integrand(origin: Values, u: Values) -> tuple[Values, list[Values]]:
        v = _log_factorial_remainder(origin, u)
        features = [u ** name.count("u") * v ** name.count("v") for name in names]
        return u * (log_rate - power * jnp.log1p(origin)) - power * v, [u != 0, *features]

    # From the origin 0 the terms rise to about exp(ν mode), and the raw moments lose digits.
    moderate = power * (terms.centre + 1) < 0.6 * exponent_limit(log_rate)
    origin, (total, others, *sums) = unimodal_sums(terms, integrand, moderate)
    raw = {name: value / total for name, value in zip(names, sums, strict=True)}
    central = {name: raw[name] - raw[name[0]] * raw[name[1]] for name in names[2:5]}
    for name in names[5:]:
        pairs = ((name[k], name[:k] + name[k + 1 :]) for k in range(3))
        mixed = sum(raw[one] * central[two] for one, two in pairs)
        central[name] = raw[name] - mixed - raw[name[0]] * raw[name[1]] * raw[name[2]]
    log_total = jnp.where(others < 0.1, jnp.log1p(others), jnp.log(total))
    return Sums(log_rate, power, origin, log_total, raw["u"], raw["v"], central)


class _RateSearch(NamedTuple):
    steps: int
    log_rate: Values
    low: Values
    high: Values
    is_open: Mask
    sums: Sums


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
        sums = sums_at_rate(log_rate, power, third=True)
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
        return _RateSearch(count + 1, jnp.where(is_open, moved, log_rate), low, high, is_open, sums)

    zero = jnp.zeros_like(guess)
    central: dict[str, Values] = dict.fromkeys(["uu", "uv", "vv", "uuu", "uuv", "uvv"], zero)
    nothing = Sums(zero, power, zero, zero, zero, zero, central)
    *_, is_open, sums = lax.while_loop(
        lambda state: (state.steps < _MAX_SEARCH) & jnp.any(state.is_open),
        improve,
        _RateSearch(0, guess, low + zero, high + zero, jnp.ones(guess.shape, bool), nothing),
    )
    return sums._replace(log_total=jnp.where(is_open, jnp.nan, sums.log_total))
