"""The expected information of a model of counts, by summing over the counts."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Int

from zijax.families import Family
from zijax.families.kernels import Kernel
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values, broadcast
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, sum_rows
from zijax.solvers.row_derivatives import row_derivatives

_MOST_TERMS = 20_000


Products = dict[tuple[str, str], Values]
"""A value for each row and each pair of parts."""


class _Summation(NamedTuple):
    terms: int | Int[Array, ""]
    low: Values
    """Each row's least count that has not been added."""
    mass: Values
    sums: Products
    is_open: Bool[Array, " rows"]


def _expect(
    model: Family,
    eta: Predictors,
    special: tuple[float, ...],
    terms: Callable[[Values], tuple[Values, Products]],
) -> Products:
    """The mean of `terms(y)[1]`, where `terms(y)[0]` is the log pmf; NaN if the sum runs on.

    Beyond 400, one count stands for a run of its neighbours, short enough for the pmf to be
    straight there. So huge counts cost about a thousand terms. `special` counts stand alone.
    """
    family, inner = model.unwrapped(eta)
    mean, variance = family.moments(broadcast(inner))
    support, spread = model.support, jnp.sqrt(variance)
    top = eta["trials"] if model.has_trials else support.upper

    def add(state: _Summation) -> _Summation:
        count, low, mass, sums, is_open = state
        room = jnp.minimum(
            jnp.minimum(low, top - low) / 400, jnp.fmax(spread, jnp.abs(low - mean)) / 80
        )
        for value in special:
            room = jnp.where(low <= value, jnp.minimum(room, (value - low) / 4), room)
        half = jnp.floor(jnp.maximum(room, 0))
        y = low + half
        possible = is_open & support.contains(y) & (y <= top)
        log_mass, values = terms(jnp.where(possible, y, support.example))
        weight = jnp.where(possible, (2 * half + 1) * jnp.exp(log_mass), 0)
        sums = jax.tree.map(lambda s, v: s + jnp.where(weight > 0, weight * v, 0), sums, values)
        largest = jnp.max(jnp.abs(jnp.stack(jax.tree.leaves(values))), axis=0)
        faded = (weight == 0) | (weight * (1 + largest) < 1e-14)
        beyond = (y > jnp.maximum(mean, max(special, default=0))) & (mass > 0.999)
        is_open = is_open & ~(beyond & faded) & (y < top)
        return _Summation(count + 1, y + half + 1, mass + weight, sums, is_open)

    zero = jnp.zeros_like(mean)
    nothing = jax.tree.map(lambda _: zero, jax.eval_shape(terms, zero)[1])
    begin = _Summation(0, zero + support.lower, zero, nothing, zero == 0)
    *_, sums, is_open = lax.while_loop(
        lambda state: jnp.any(state.is_open) & (state.terms < _MOST_TERMS), add, begin
    )
    return jax.tree.map(lambda total: jnp.where(is_open, jnp.nan, total), sums)


@partial(Kernel, static=1, costly=True)
def _row_information(special: tuple[float, ...], model: Family, eta: Predictors) -> Products:
    @jax.jit  # traced once, for its shapes and for the loop
    def products(y: Values) -> tuple[Values, Products]:
        value, first, pairs = row_derivatives(model.log_density, model.parts, model.prepare(y), eta)
        return value, {(a, b): first[a] * first[b] for a, b in pairs}

    return _expect(model, eta, special, products)


def expected_information(
    model: Family, rows: Rows, coef: Coefficients, special: tuple[float, ...]
) -> Matrix:
    """`special` holds the inflated and removed values."""

    def of_block(block: Rows) -> Matrix:
        eta = block.predictors(model, coef)
        eta = {**eta, "main": xp.broadcast_to(eta["main"], (block.size,))}
        unused = dict.fromkeys(model.parts, block.weights)
        return sum_rows(block, unused, _row_information(special, model, eta))[1]

    return rows.total(of_block)
