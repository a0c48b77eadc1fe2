"""Recurrences over many series at once, for an accelerator.

The series lie end to end. A CPU runs through all their rows in one tiny loop, but an accelerator
would launch kernels for each row. The loops here end with the longest series, whose length is a
value and not a shape. They hold a few arrays of the rows' size, however unequal the series are.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, PyTree

from zijax.numerics.arrays import Mask
from zijax.numerics.loops import in_any_lane
from zijax.numerics.types import Array

Carried = TypeVar("Carried")
Places = Int[jax.Array, " lanes"]
Matrices = Float[Array, "rows entries columns"]

_NARROWING = 16
"""Each loop has so many times the lanes of the next. Less would waste fewer, and compile longer."""


def side_by_side(
    step: Callable[[Carried, Places], Carried], carried: Carried, is_first: Mask
) -> Carried:
    """Call `step` with the first rows of all series, then with their second rows, and so on.

    Idle lanes get a place beyond the last row, which `taken` and `put` allow for. As series end, a
    narrower loop takes over, so that a long one does not pay for the lanes of many short ones.
    """
    size = len(is_first)
    places = jnp.arange(size)
    ages = places - lax.cummax(jnp.where(is_first, places, 0))
    order = jnp.argsort(ages, stable=True)
    counts = jnp.bincount(ages, length=size + 1)
    starts = jnp.cumsum(counts) - counts

    def run(width: int, narrower: int, state: tuple[jax.Array, Carried]) -> tuple:
        def advance(state: tuple[jax.Array, Carried]) -> tuple[jax.Array, Carried]:
            (age, carried), lanes = state, jnp.arange(width)
            chosen = jnp.where(lanes < counts[age], taken(order, starts[age] + lanes), size)
            return age + 1, step(carried, chosen)

        return lax.while_loop(lambda own: in_any_lane(counts[own[0]] > narrower), advance, state)

    width, state = size, (jnp.zeros((), int), carried)
    while width:
        narrower = -(-width // _NARROWING) if width > _NARROWING else 0
        width, state = narrower, run(width, narrower, state)
    return state[1]


def taken(arrays: PyTree, places: Places) -> PyTree:
    """Along the first axis. An idle lane gets the last row."""
    return jax.tree.map(lambda array: jnp.take(array, places, axis=0, mode="clip"), arrays)


def put(arrays: PyTree, places: Places, values: PyTree) -> PyTree:
    """Along the first axis. An idle lane writes nothing."""
    return jax.tree.map(lambda array, new: array.at[places].set(new, mode="drop"), arrays, values)


def states_by_series(
    step: Callable[[PyTree, PyTree], PyTree], inputs: PyTree, first: PyTree, is_first: Mask
) -> PyTree:
    """The state that each row meets: its `first` where a series begins. `step` is elementwise."""
    continues = jnp.append(~is_first[1:], False)

    def advance(met: PyTree, places: Places) -> PyTree:
        following = jnp.where(taken(continues, places), places + 1, len(continues))
        return put(met, following, step(*taken((met, inputs), places)))

    return side_by_side(advance, jax.tree.map(jnp.asarray, first), is_first)


class _Doubling(NamedTuple):
    reach: Int[jax.Array, ""]
    slopes: Matrices
    """Of each state, by the one that lies `reach` before it."""
    states: Matrices


def _product(slopes: Matrices, other: Matrices) -> Matrices:
    left, right = slopes[..., None], other[:, None]
    # No series takes another's infinities.
    return jnp.sum(jnp.where((left == 0) | (right == 0), 0, left * right), axis=2)


def linear_states_by_doubling(slopes: Matrices, added: Matrices, reverse: bool = False) -> Matrices:
    """Each is its slopes times the one before, plus what is added. The first row's slopes are 0.

    A turn doubles the number of rows that each state has taken in, so 20 serve a million times.
    """

    def double(own: _Doubling) -> _Doubling:
        slopes, states = (jnp.roll(a, -own.reach if reverse else own.reach, 0) for a in own[1:])
        return _Doubling(
            2 * own.reach, _product(own.slopes, slopes), own.states + _product(own.slopes, states)
        )

    def goes_on(own: _Doubling) -> jax.Array:
        return (own.reach < len(added)) & jnp.any(own.slopes != 0)

    return lax.while_loop(goes_on, double, _Doubling(jnp.ones((), int), slopes, added)).states
