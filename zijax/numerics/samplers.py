"""Exact samplers that work in the precision of their arguments.

`jax.random.poisson` rounds to float32, and it and `jax.random.gamma` cost more than a refit.
Each sampler takes a mask of the rows wanted, and its loop ends when those are done. A row
still open when a loop reaches its cap comes back as NaN.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int, PRNGKeyArray

from zijax.compilation.target import is_optimized
from zijax.numerics import threefry
from zijax.numerics.arrays import Mask, Values, along_new_axis, bounded, epsilon
from zijax.numerics.loops import in_any_lane
from zijax.numerics.special import log1p_gap, log_poisson_peak, log_sigmoids
from zijax.numerics.types import Array
from zijax.numerics.xla import computed_once

INVERSION_LIMIT = 16.0
"""Below this mean, walking up the cdf is faster than rejection."""

_MAX_PROPOSALS = 10_000
_MAX_WALK = 2**22
_STRIDE = 16
_REAL_ROWS: ContextVar[Int[Array, ""] | None] = ContextVar("real_rows", default=None)


class _Rejection(NamedTuple):
    attempts: Int[Array, ""]
    draws: Values
    is_open: Mask


class _Inversion(NamedTuple):
    value: Values
    """The count that has been reached."""
    mass: Values
    left: Values
    """The uniform draw, less the masses so far. Once that has run out, it is minus the count."""


@contextmanager
def padded_from(count: Int[Array, ""] | None) -> Iterator[None]:
    """Let the first `count` rows get the draws that they would get without the others."""
    token = _REAL_ROWS.set(count)
    try:
        yield
    finally:
        _REAL_ROWS.reset(token)


def uniform_like(key: PRNGKeyArray, like: Values) -> Values:
    """Uniform on (0, 1), never 0."""
    if like.dtype == jnp.float64 and threefry.gives_jax_bits(key, like.shape):
        draws = computed_once(threefry.uniform(key, like.shape, _REAL_ROWS.get()))
    else:
        draws = jax.random.uniform(key, like.shape, like.dtype)
    return jnp.maximum(draws, epsilon(like) / 4)


def by_rejection(
    key: PRNGKeyArray,
    propose: Callable[[PRNGKeyArray, Mask], tuple[Values, Mask]],
    wanted: Mask,
    like: Values,
) -> Values:
    """Each wanted row's first accepted proposal; `propose` is told which rows are open."""

    def attempt(state: _Rejection) -> _Rejection:
        index, draws, is_open = state
        proposal, accepted = propose(threefry.fold_in(key, index), is_open)
        draws = jnp.where(is_open & accepted, proposal, draws)
        return _Rejection(index + 1, draws, is_open & ~accepted)

    start = _Rejection(
        jnp.uint32(0), jnp.full_like(like, jnp.nan), jnp.broadcast_to(wanted, like.shape)
    )
    return lax.while_loop(
        lambda s: (s.attempts < _MAX_PROPOSALS) & in_any_lane(jnp.any(s.is_open)), attempt, start
    ).draws


def by_inversion(
    key: PRNGKeyArray,
    first_mass: Values,
    next_mass: Callable[[Values, Values], Values],
    wanted: Mask,
    stride: int = 1,
) -> Values:
    """Walk up the cdf from zero; `next_mass(k, mass at k - 1)` is the mass at k.

    Rounding can leave the masses' sum just short of the uniform draw, so a row that is that
    close also stops where its masses are negligible.
    """
    negligible = 1e-3 * epsilon(first_mass)

    def walk(state: _Inversion) -> _Inversion:
        count, mass, left = state
        rest, drawn = left, count + jnp.ones_like(left)
        for _ in range(stride):
            count = count + 1
            mass = next_mass(count, mass)
            rest = rest - mass
            drawn = drawn + jnp.where(rest > 0, jnp.ones_like(rest), 0)
        left = jnp.where(left > 0, jnp.where(rest <= 0, -drawn, rest), left)
        is_lost = (left > 0) & (mass <= negligible) & (left <= epsilon(left) ** 0.6)
        return _Inversion(count, mass, jnp.where(is_lost, -count, left))

    rest = jnp.where(wanted, uniform_like(key, first_mass) - first_mass, 0)
    start = _Inversion(jnp.zeros((), rest.dtype), first_mass, jnp.maximum(rest, 0))
    left = lax.while_loop(
        lambda s: (s.value < _MAX_WALK) & in_any_lane(jnp.any(s.left > 0)), walk, start
    ).left
    return jnp.where((left > 0) | jnp.isnan(first_mass), jnp.nan, jnp.abs(left))


def by_recurrence(
    key: PRNGKeyArray, first_mass: Values, rate: Values, ratio: Values | None, wanted: Mask
) -> Values:
    """A count with P(k) = P(k - 1) (rate + ratio (k - 1)) / k. No ratio stands for 0."""

    def next_mass(k: Values, mass: Values) -> Values:
        growth: Values = rate if ratio is None else rate + ratio * (k - 1)
        factor: Values = growth * (1 / k)
        return mass * factor

    return by_inversion(key, first_mass, next_mass, wanted, _STRIDE if is_optimized() else 4)


def _large_poisson(key: PRNGKeyArray, mean: Values, wanted: Mask) -> Values:
    """Transformed rejection with squeeze (Hörmann, 1993), for means of 10 or more."""

    def propose(key: PRNGKeyArray, _: Mask) -> tuple[Values, Mask]:
        u, v = uniform_like(key, jnp.stack([mean, mean]))
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        a = -0.059 + 0.02483 * b
        edge = 0.5 - jnp.abs(u - 0.5)
        count = jnp.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        positive = jnp.maximum(count, 1)
        excess = (mean - positive) / positive
        log_mass = log_poisson_peak(positive, jnp.log(positive)) - positive * log1p_gap(
            excess, jnp.log1p(excess)
        )
        log_hat = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b))
        squeezed = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        under = log_hat <= jnp.where(count > 0, log_mass, -mean)
        return count, squeezed | ((count >= 0) & under)

    finite = jnp.isfinite(mean)
    return jnp.where(finite, by_rejection(key, propose, wanted & finite, mean), mean)


def poisson(key: PRNGKeyArray, mean: Values, wanted: Mask) -> Values:
    small_key, large_key = threefry.split(key)
    # A walk that is a little long still costs less than running both loops.
    small = (mean < INVERSION_LIMIT) | jnp.all(~wanted | (mean < 3 * INVERSION_LIMIT))
    return jnp.where(
        small,
        by_recurrence(small_key, jnp.exp(-mean), mean, None, wanted & small),
        _large_poisson(large_key, mean, wanted & ~small),
    )


def log_unit_gamma(key: PRNGKeyArray, shape: Values, wanted: Mask) -> Values:
    """The log of a gamma draw with mean 1 (Marsaglia and Tsang, 2000).

    In logs, because small shapes give draws below the least float.
    """

    def propose(key: PRNGKeyArray, _: Mask) -> tuple[Values, Mask]:
        u, v, w = uniform_like(key, jnp.stack([shape] * 3))
        normal = jax.scipy.special.ndtri(w)
        boosted = shape < 1
        d = jnp.where(boosted, shape + 1, shape) - 1 / 3
        t = normal / jnp.sqrt(9 * d)
        log_cube = 3 * jnp.log1p(t)
        gap = log1p_gap(t * (3 + t * (3 + t)), log_cube)
        accepted = (t > -1) & (jnp.log(u) < 0.5 * normal * normal - d * gap)
        return log_cube + jnp.log(d / shape) + jnp.where(boosted, jnp.log(v) / shape, 0), accepted

    return by_rejection(key, propose, wanted & (shape > 0) & jnp.isfinite(shape), shape)


def beta_log_odds(
    key: PRNGKeyArray, mean_log_odds: Values, log_precision: Values, wanted: Mask
) -> Values:
    """The logit of a beta draw, as the log ratio of two gamma draws."""
    shapes = jnp.exp(bounded(log_precision + jnp.stack(log_sigmoids(mean_log_odds))))
    successes, failures = log_unit_gamma(key, shapes, wanted)
    return mean_log_odds + successes - failures


def log_concave(
    key: PRNGKeyArray,
    log_mass: Callable[[Values], Values],
    near: Values,
    variance: Values,
    wanted: Mask,
) -> Values:
    """A count with a log-concave pmf whose mode is within 1 of `near`, at any size of count.

    The envelope is flat around the mode and geometric beyond (Devroye, 1987).
    """
    candidates = jnp.floor(near) + along_new_axis([-1, 0, 1, 2], near)
    heights = log_mass(candidates)
    top, mode = jnp.max(heights, axis=0), candidates[0] + jnp.argmax(heights, axis=0)
    width, sides = jnp.maximum(1, jnp.round(jnp.sqrt(variance))), along_new_axis([-1, 1], near)
    edges = mode + sides * width
    at_edges, beyond = log_mass(jnp.stack([edges, edges + sides])) - top
    slopes = jnp.where(beyond > -jnp.inf, beyond - at_edges, -jnp.inf)
    left, right = jnp.exp(at_edges) / -jnp.expm1(slopes)
    first = jnp.maximum(edges[0] + 1, 0)
    flat = edges[1] - first

    def propose(key: PRNGKeyArray, _: Mask) -> tuple[Values, Mask]:
        piece, u, v = uniform_like(key, jnp.stack([near] * 3))
        piece = piece * (flat + left + right)
        steps = jnp.floor(jnp.log(u) / slopes)
        tails, hats = edges + sides * steps, at_edges + jnp.where(steps > 0, steps * slopes, 0)

        def by_piece(middle: Values | float, outer: Values) -> Values:
            return jnp.where(
                piece < flat, middle, jnp.where(piece < flat + left, outer[0], outer[1])
            )

        count = by_piece(first + jnp.floor(u * flat), tails)
        return count, jnp.log(v) + by_piece(0.0, hats) < log_mass(count) - top

    return by_rejection(key, propose, wanted & jnp.isfinite(top + flat + left + right), near)


def when_wanted(wanted: Mask, draw: Callable[[], Values], otherwise: Values) -> Values:
    """`draw()` in the wanted rows, at no cost when there are none."""
    return lax.cond(
        jnp.any(wanted), lambda: jnp.where(wanted, draw(), otherwise), lambda: otherwise
    )
