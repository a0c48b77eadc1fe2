"""Costly smooth functions of one number, for many rows, from a Chebyshev series over their range.

The series is checked. If it has not converged, every row gets the functions themselves.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int
from numpy.polynomial.chebyshev import chebmulx

from zijax.compilation.target import current_target
from zijax.numerics.arrays import Values, choose
from zijax.numerics.loops import in_any_lane
from zijax.numerics.types import Array
from zijax.numerics.xla import slice_rows, stacked_in_one_loop

_NODES = 128
_LEAST_ROWS = 8 * _NODES
_CHUNK = 8
"""So many terms are added at once. The last chunk that is added must be within the tolerances."""
_LEAST_RADIUS = 0.25

_Lines = Float[Array, "functions rows"]
_Flag = Bool[Array, ""]


class _ExactLines(NamedTuple):
    done: Int[Array, ""]
    lines: _Lines
    """At the nodes, and then at the rows."""
    coefficients: Float[Array, "functions nodes"]
    terms: Int[Array, ""]
    """How many of them are needed; 0 if they cannot serve."""


class _PartialSeries(NamedTuple):
    terms: Int[Array, ""]
    total: _Lines
    factor: Values
    """The Chebyshev polynomial whose order is `terms`."""
    earlier: Values


@cache
def _nodes_and_transform() -> tuple[np.ndarray, np.ndarray]:
    """The second takes the values at the nodes to the coefficients."""
    odd, orders = 2 * np.arange(_NODES) + 1, np.arange(_NODES)
    # Whole turns are removed before rounding.
    cosines = np.cos(np.pi / (2 * _NODES) * (np.outer(odd, orders) % (4 * _NODES)))
    return cosines[:, 1], cosines * np.where(orders, 2, 1) / _NODES


def _expansion(
    at_nodes: _Lines, tolerances: Sequence[float], is_wanted: _Flag
) -> tuple[_Lines, Int[Array, ""]]:
    """The coefficients, and how many terms are needed."""
    coefficients = at_nodes @ _nodes_and_transform()[1]
    allowed = np.array(tolerances)[:, None] * (1 + jnp.abs(coefficients[:, :1]))
    ends = (np.arange(_NODES, dtype=np.int32) // _CHUNK + 2) * _CHUNK
    terms = jnp.max(jnp.where(jnp.abs(coefficients) < allowed, _CHUNK, ends))
    return coefficients, jnp.where(is_wanted & (terms <= _NODES), terms, 0)


@cache
def _to_chunks() -> Float[np.ndarray, "nodes nodes"]:
    """From the coefficients of T(k) to those of T(8 j) x^i, for i below 8, which are cheaper."""
    products = list(np.eye(_NODES))
    for order in range(_NODES):
        if order % _CHUNK:
            product = chebmulx(products[order - 1])
            products[order] = np.pad(product, (0, _NODES - len(product)))
    return np.rint(np.linalg.inv(products))


def _series(coefficients: _Lines, x: Values, terms: Int[Array, ""], start: _Lines) -> _Lines:
    """`start` plus so many terms."""
    chunks = jnp.where(np.arange(_NODES) < terms, coefficients, 0) @ _to_chunks()
    stride = x
    for _ in range(_CHUNK.bit_length() - 1):
        stride = 2 * stride * stride - 1

    def add_chunk(state: _PartialSeries) -> _PartialSeries:
        done, total, factor, earlier = state
        own = slice_rows(chunks, done, _CHUNK)
        powers = reduce(lambda higher, lower: higher * x + lower, jnp.split(own, _CHUNK, 1)[::-1])
        following = 2 * stride * factor - earlier
        return _PartialSeries(done + _CHUNK, total + factor * powers, following, factor)

    return lax.while_loop(
        lambda state: in_any_lane(state.terms < terms),
        add_chunk,
        _PartialSeries(jnp.int32(0), start, jnp.ones_like(x), stride),
    ).total


def pays(x: Values) -> bool:
    """An accelerator would take the rows that need the functions in too many short steps."""
    return x.size >= _LEAST_ROWS and x.dtype == np.float64 and current_target().is_cpu


def interpolated(
    functions: Callable[[Values, _Flag], Sequence[Values]],
    x: Values,
    bounds: tuple[float, float],
    tolerances: Sequence[float],
) -> tuple[list[Values], _Flag]:
    """The functions of `x`, and whether they come from the series, which needs `x` in `bounds`.

    `functions` also learns whether it is given the nodes. Each function has a tolerance for its
    last coefficients, which is relative to 1 plus its size.
    """
    nodes, flat = _nodes_and_transform()[0], x.ravel()
    low, high = lax.stop_gradient((jnp.min(flat), jnp.max(flat)))
    centre, radius = (low + high) / 2, jnp.maximum((high - low) / 2, _LEAST_RADIUS)
    is_inside = jnp.all((flat >= bounds[0]) & (flat <= bounds[1]))
    points = jnp.concatenate(
        [centre + radius * nodes, flat, jnp.repeat(flat[-1], -x.size % _NODES)]
    )

    # One loop serves the nodes and the rows, since XLA would compile each call of them apart.
    def evaluate(state: _ExactLines) -> _ExactLines:
        done, lines, coefficients, terms = state
        found = stacked_in_one_loop(functions(slice_rows(points, done, _NODES), done == 0))
        if_nodes = _expansion(found, tolerances, is_inside)
        return _ExactLines(
            done + _NODES,
            lax.dynamic_update_slice_in_dim(lines, found, done, axis=1),
            *choose(done == 0, if_nodes, (coefficients, terms)),
        )

    empty, none = jnp.zeros((len(tolerances), len(points))), jnp.int32(0)
    _, lines, coefficients, terms = lax.while_loop(
        lambda state: in_any_lane(state.terms == 0) & (state.done < len(points)),
        evaluate,
        _ExactLines(none, empty, empty[:, :_NODES], none),
    )
    start = jnp.where(terms > 0, 0, lines[:, _NODES : _NODES + x.size])
    found = _series(coefficients, jnp.where(terms > 0, (flat - centre) / radius, 0), terms, start)
    return [line.reshape(x.shape) for line in found], terms > 0
