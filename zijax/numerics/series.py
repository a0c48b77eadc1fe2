"""Infinite sums: term by term until they stop mattering, or around one mode at a bounded cost."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from zijax.numerics.arrays import Mask, Values, along_new_axis, epsilon
from zijax.numerics.types import Array

CHUNK = 16
_DEPTH = 44.0  # terms this far below the peak, in logs, do not matter even to third moments
MOST_NODES = 128
_WIDE_NODES = 48
_HEAD = 32

_Sums = Float[Array, "sums *rows"]


class _PartialSum(NamedTuple):
    terms: Int[Array, ""]
    log_total: Values
    is_open: Mask
    """Where the sum has not yet ended."""
    reached: Values


class _NodeSums(NamedTuple):
    nodes: Int[Array, ""]
    sums: _Sums


def log_series(
    log_term: Callable[[Values], Values],
    first: Values,
    last: Values | float,
    step: int,
    wanted: Mask | bool = True,
    max_terms: int = 2**20,
    unfinished: Callable[[Values, Values], Mask | bool] = lambda k, total: False,
) -> tuple[Values, Values]:
    """log Σ exp(log_term(k)) for k = first, first + step, ... up to `last`, and the k reached.

    `first` has the shape of the result. The sum ends early once its terms are negligible,
    unless it is `unfinished`; it is NaN if it has not ended after `max_terms`.
    """
    offsets = along_new_axis(step * np.arange(CHUNK), first)
    negligible = math.log(0.1 * epsilon(first))

    def add_chunk(state: _PartialSum) -> _PartialSum:
        done, total, is_open, reached = state
        start = first + step * done.astype(first.dtype)
        inside = step * (last - (start + offsets)) >= 0
        terms = jnp.where(inside, log_term(jnp.where(inside, start + offsets, first)), -jnp.inf)
        chunk = jax.nn.logsumexp(terms, axis=0)
        # Passing over an empty chunk keeps the derivatives finite.
        total = jnp.where(is_open & (chunk != -jnp.inf), jnp.logaddexp(total, chunk), total)
        not_begun = (total == -jnp.inf) & (done < 4 * CHUNK)
        going = (chunk > total + negligible) | not_begun | unfinished(start + offsets[-1], total)
        reached = jnp.where(is_open, start + offsets[-1], reached)
        return _PartialSum(done + CHUNK, total, is_open & inside[-1] & going, reached)

    is_open = wanted & (step * (last - first) >= 0)
    _, total, is_open, reached = lax.while_loop(
        lambda state: (state.terms < max_terms) & jnp.any(state.is_open),
        add_chunk,
        _PartialSum(jnp.int32(0), jnp.full_like(first, -jnp.inf), is_open, first),
    )
    return jnp.where(is_open, jnp.nan, total), reached


class TermRange(NamedTuple):
    """Where the terms rate^k / (k!)^power matter: from centre + low to centre + high."""

    centre: Values
    low: Values
    high: Values


def window(log_rate: Values, power: Values) -> TermRange:
    mode = jnp.exp(log_rate / power)
    peak, centre = jnp.maximum(mode, 0.5), jnp.floor(mode)
    decay = jnp.where(mode < 0.5, power * math.log(0.5) - log_rate, 0)
    half_width = jnp.sqrt(2 * _DEPTH * peak / power)

    # The fall from the peak is convex, so Newton's method never ends short of the depth.
    def improved(_: int, reach: Values) -> Values:
        growth = jnp.log1p(reach / peak)
        fall = decay * reach + power * ((peak + reach) * growth - reach)
        return reach - (fall - _DEPTH) / (decay + power * growth)

    reach = lax.fori_loop(0, 3, improved, jnp.minimum(half_width, _DEPTH / jnp.abs(decay)))
    low = jnp.maximum(-jnp.ceil(half_width) - 2, -centre)
    return TermRange(centre, low, jnp.ceil(reach) + 3)


@cache
def _long_rule() -> tuple[np.ndarray, np.ndarray, float]:
    """Nodes and weights for terms that start at zero and go on for long, and the join.

    The first counts are summed and the rest integrated, by Gauss-Legendre in log k. Weights
    beside the join carry the Euler-Maclaurin correction, as central differences.
    """
    # Σ_{k > join} f(k) - ∫_join f = Σ_m c_m δ^(2m - 1) f(join), where the c_m are the series of
    # 1 / (2 asinh(δ / 2)) - 1 / δ.
    order = 8
    asinh = [(-1) ** m * math.comb(2 * m, m) / (16**m * (2 * m + 1)) for m in range(order + 1)]
    reciprocal = [1.0]
    for m in range(1, order + 1):
        reciprocal.append(-sum(asinh[k] * reciprocal[m - k] for k in range(1, m + 1)))
    first_integrated = _HEAD - order
    weights = 1.0 * (np.arange(_HEAD) < first_integrated)
    for m in range(1, order + 1):
        difference = [(-1) ** (k + 1) * math.comb(2 * m - 1, k) for k in range(2 * m)]
        weights[first_integrated - m : first_integrated + m] += reciprocal[m] * np.array(difference)
    points, sizes = np.polynomial.legendre.leggauss(MOST_NODES - _HEAD)
    return (
        np.r_[np.arange(_HEAD), (points + 1) / 2],
        np.r_[weights, sizes / 2],
        first_integrated - 0.5,
    )


def unimodal_sums(
    terms: TermRange,
    integrand: Callable[[Values, Values], tuple[Values, Sequence[Values]]],
    may_share: Mask | bool,
    shared_chunk: Callable[[Array], _Sums] | None = None,
) -> tuple[Values, _Sums]:
    """Sums over all counts k of smooth terms that matter within `terms`, from at most 128 nodes.

    `integrand(origin, k - origin)` gives the log of the term and some features. The results are
    the origin, then the sums of the term and of its product with each feature. A narrow range
    is summed count by count. A wide one equals its integral, which the trapezoid rule gives to
    rounding. Where every row `may_share` and ends early, all use the origin 0 and the same
    nodes, so that special functions of the count run once and not once a row. Then
    `shared_chunk`, if given, is a quicker way to the sums over `CHUNK` counts from a first one.
    """
    centre, low, high = terms
    index = along_new_axis(np.arange(CHUNK), centre)

    def run(
        origin: Values, of_chunk: Callable[[Array], _Sums], needed: Values
    ) -> tuple[Values, _Sums]:
        chunk = jax.jit(of_chunk)  # traced once, for its shapes and for the loop
        most = jnp.max(jnp.where(jnp.isfinite(needed), needed, 1))
        sums = lax.while_loop(
            lambda state: state.nodes < most,
            lambda state: _NodeSums(state.nodes + CHUNK, state.sums + chunk(state.nodes)),
            _NodeSums(jnp.int32(0), jnp.zeros_like(chunk.eval_shape(jnp.int32(0)))),
        ).sums
        return jnp.broadcast_to(origin, centre.shape), sums

    def summed(origin: Values, offsets: Values, weights: Values | int) -> _Sums:
        log_term, features = integrand(origin, offsets)
        term = weights * jnp.exp(log_term)
        return jnp.stack([jnp.sum(own, axis=0) for own in (term, *(term * f for f in features))])

    def own_nodes() -> tuple[Values, _Sums]:
        points, sizes, join = _long_rule()
        from_zero, width = low == -centre, high - low + 1
        long = from_zero & (width > MOST_NODES)
        stride = jnp.where(from_zero, 1, jnp.maximum(1, (width - 1) / (_WIDE_NODES - 1)))
        log_range = jnp.log(jnp.maximum(width / join, 1))

        def chunk(first: Int[Array, ""]) -> _Sums:
            point, size = (
                lax.dynamic_slice_in_dim(along_new_axis(table, centre), first, CHUNK)
                for table in (points, sizes)
            )
            position = jnp.where(first < _HEAD, point, join * jnp.exp(point * log_range))
            weight = jnp.where(first < _HEAD, size, size * position * log_range)
            even = low + stride * (first + index)
            offsets = jnp.where(long, position - centre, even)
            return summed(centre, offsets, jnp.where(long, weight, stride))

        return run(centre, chunk, jnp.minimum(width, jnp.where(from_zero, MOST_NODES, _WIDE_NODES)))

    def shared_nodes() -> tuple[Values, _Sums]:
        zero, end = jnp.zeros((), centre.dtype), jnp.minimum(centre + high + 1, MOST_NODES)
        return run(zero, shared_chunk or (lambda first: summed(zero, first + index, 1)), end)

    return lax.cond(jnp.all(may_share & (centre + high < MOST_NODES)), shared_nodes, own_nodes)
