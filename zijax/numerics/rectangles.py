"""Normal probabilities of intervals and rectangles, with their digits kept far into the tails."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from zijax.numerics.arrays import Values, along_new_axis
from zijax.numerics.special import HALF_LOG_TWO_PI, log_difference, log_normal_tails

FAR = 1e3
"""Stands for an infinite limit."""

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 36.0
_REACH = math.sqrt(2 * _DEPTH)


def _log_density(x: Values) -> Values:
    return -x * x / 2 - HALF_LOG_TWO_PI


def normal_score(log_lower: Values, log_upper: Values) -> Values:
    """Φ⁻¹ of a probability, from its log and that of its complement."""
    log_tail = jnp.maximum(jnp.minimum(log_lower, log_upper), -(FAR**2))
    score = jnp.where(log_tail > -80, ndtri(jnp.exp(log_tail)), -jnp.sqrt(-2 * log_tail))

    def refine(_: int, score: Values) -> Values:
        reached = log_normal_tails(score)[0]
        return score - (reached - log_tail) * jnp.exp(reached - _log_density(score))

    score = jnp.maximum(lax.fori_loop(0, 4, refine, score), -FAR)
    return jnp.where(log_lower < log_upper, score, -score)


def log_interval(low: Values, high: Values) -> Values:
    """log(Φ(high) - Φ(low))."""
    flipped = low + high > 0
    ends = jnp.stack([jnp.where(flipped, -low, high), jnp.where(flipped, -high, low)])
    return log_difference(*log_normal_tails(ends)[0])


def _likeliest_gap(a: Values, b: Values, c: Values, d: Values, correlation: Values) -> Values:
    """x - y at the rectangle's highest point, which is the origin or lies on a side."""
    xs = jnp.stack([a, b, *(jnp.clip(correlation * y, a, b) for y in (c, d)), jnp.clip(0, a, b)])
    ys = jnp.stack([*(jnp.clip(correlation * x, c, d) for x in (a, b)), c, d, jnp.clip(0, c, d)])
    best = jnp.argmin((xs - ys) ** 2 + 2 * (1 - correlation) * xs * ys, axis=0)
    return jnp.take_along_axis(xs - ys, best[None], axis=0)[0]


@jax.custom_jvp
def log_rectangle(a: Values, b: Values, c: Values, d: Values, angle: Values) -> Values:
    """log P(a < X < b, c < Y < d) at the correlation tanh(angle). All have one shape.

    With X = αU + βV and Y = αU - βV, the integrand over V stays gentle as the correlation nears 1.
    It is cut at its two kinks and its peak.
    """
    c, d = jnp.where(angle < 0, -d, c), jnp.where(angle < 0, -c, d)
    alpha, beta = (jnp.sqrt(jax.nn.sigmoid(sign * 2 * jnp.abs(angle))) for sign in (1, -1))
    peak = _likeliest_gap(a, b, c, d, jnp.tanh(jnp.abs(angle))) / (2 * beta)

    def across(v: Values) -> tuple[Values, Values]:
        low, high = jnp.maximum(a - beta * v, c + beta * v), jnp.minimum(b - beta * v, d + beta * v)
        return low / alpha, high / alpha

    def depth(v: Values) -> Values:
        return (v**2 + jnp.clip(0, *across(v)) ** 2) / 2

    def shorten(_: int, reach: Values) -> Values:
        """The depth grows no faster than a square, so this never ends short."""
        return reach * jnp.sqrt(_DEPTH / jnp.maximum(depth(peak + reach) - depth(peak), _DEPTH))

    ends = jnp.stack([a - d, b - c]) / (2 * beta)
    first, last = peak + lax.fori_loop(0, 5, shorten, jnp.clip(ends - peak, -_REACH, _REACH))
    kinks = (a - c) / (2 * beta), (b - d) / (2 * beta)
    early, late = jnp.minimum(*kinks), jnp.maximum(*kinks)
    inner = [jnp.minimum(early, peak), jnp.clip(peak, early, late), jnp.maximum(late, peak)]
    cuts = jnp.clip(jnp.stack([first, *inner, last]), first, last)

    def piece(ends: tuple[Values, Values]) -> Values:
        half = jnp.maximum(ends[1] - ends[0], 0) / 2  # rounding may swap two equal cuts
        v = ends[0] + half * along_new_axis(1 + _POINTS, a)
        low, high = across(v)
        terms = _log_density(v) + jnp.where(high > low, log_interval(low, high), -jnp.inf)
        return jax.nn.logsumexp(terms + along_new_axis(np.log(_WEIGHTS), a), 0) + jnp.log(half)

    return jax.nn.logsumexp(lax.map(piece, (cuts[:-1], cuts[1:])), axis=0)


@log_rectangle.defjvp
def _slopes(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    """A limit moves a side's worth of density, and the correlation that of the corners."""
    (a, b, c, d, angle), value = primals, log_rectangle(*primals)
    correlation, stretch = jnp.tanh(angle), jnp.cosh(angle)
    sides = jnp.stack([a, b, c, d])
    low, high = (
        stretch * (e - correlation * sides) for e in jnp.array([[c, c, a, a], [d, d, b, b]])
    )
    signs = along_new_axis([-1, 1, -1, 1], a)
    on_sides = signs * jnp.exp(_log_density(sides) + log_interval(low, high) - value)
    x, y = map(jnp.stack, zip(*itertools.product((a, b), (c, d)), strict=True))
    corners = jnp.exp(-(x * x + (stretch * (y - correlation * x)) ** 2) / 2 - value)
    by_angle = (corners[0] - corners[1] - corners[2] + corners[3]) / (2 * math.pi * stretch)
    return value, jnp.sum(on_sides * jnp.stack(tangents[:4]), axis=0) + by_angle * tangents[4]
