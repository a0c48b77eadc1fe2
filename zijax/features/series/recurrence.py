"""A recurrence over time, differentiated without entering its loop.

Autodiff would turn the loop into several that are each much longer, and XLA runs a loop quickly
only if its body is tiny. But the states solve an equation, so their derivatives solve a linear
recurrence, whose coefficients can be computed for all the rows at once.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PyTree

from zijax.compilation.target import current_target
from zijax.numerics.arrays import Mask, choose
from zijax.numerics.groups import Codes
from zijax.numerics.panels import linear_states_by_doubling, states_by_series
from zijax.numerics.types import Array

Step = Callable[[PyTree, PyTree], PyTree]
"""From a row's state and its inputs to the next row's state; elementwise."""
States = Float[Array, "rows entries"]
Slopes = Float[Array, "rows entries entries"]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def states_met(step: Step, inputs: PyTree, first: PyTree, is_fresh: Mask) -> PyTree:
    """The state that each row meets: its `first` if a series begins there, as one does at row 0."""
    if not current_target().is_cpu:
        return states_by_series(step, inputs, first, is_fresh)

    def advance(state: PyTree, row: tuple) -> tuple[PyTree, PyTree]:
        inputs, first, is_fresh = row
        state = choose(is_fresh, first, state)
        return step(state, inputs), state

    return lax.scan(advance, jax.tree.map(lambda a: a[0], first), (inputs, first, is_fresh))[1]


def _stacked(state: PyTree) -> States:
    return jnp.stack(jax.tree.leaves(state), axis=1)


def _delayed(states: States) -> States:
    """Each row gets those of the row before."""
    return lax.pad(states, jnp.zeros((), states.dtype), [(1, -1, 0), (0, 0, 0)])


def _linear_states(slopes: Slopes, added: States, reverse: bool = False) -> States:
    """Each is its slopes times the one before, plus what is added."""
    if not current_target().is_cpu:
        return linear_states_by_doubling(slopes, added[..., None], reverse)[..., 0]

    def advance(state: jax.Array, row: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        slopes, added = row
        terms = jnp.where(slopes == 0, 0, slopes * state)  # no series takes another's infinities
        state = sum((terms[:, k] for k in range(len(state))), jnp.asarray(added))
        return state, state

    return lax.scan(advance, jnp.zeros_like(added[0]), (slopes, added), reverse=reverse)[1]


@states_met.defjvp
def _states_met_rule(step: Step, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    inputs, first, is_fresh = primals
    states = states_met(step, *primals)
    leaves, tree = jax.tree.flatten(states)

    def met(leaves: list[Array], inputs: PyTree, first: PyTree) -> States:
        left = _stacked(step(jax.tree.unflatten(tree, leaves), inputs))
        return lax.select_n(is_later, _stacked(first), _delayed(left))

    def along(move: Array) -> States:
        moves = [jnp.broadcast_to(entry, is_fresh.shape) for entry in move]
        return jax.jvp(lambda leaves: met(leaves, inputs, first), (leaves,), (moves,))[1]

    is_later = jnp.broadcast_to(~is_fresh[:, None], (len(is_fresh), len(leaves)))
    slopes = jax.vmap(along, out_axes=2)(jnp.eye(len(leaves), dtype=leaves[0].dtype))
    added = jax.jvp(partial(met, leaves), primals[:2], tangents[:2])[1]
    change = lax.custom_linear_solve(
        lambda change: change - jnp.sum(slopes * _delayed(change)[:, None], axis=2),
        added,
        lambda _, added: _linear_states(slopes, added),
        lambda _, added: _linear_states(jnp.roll(slopes, -1, axis=0).mT, added, reverse=True),
    )
    return states, jax.tree.unflatten(tree, jnp.unstack(change, axis=1))


def permuted(arrays: PyTree, order: Codes, back: Codes) -> PyTree:
    """Each array in that order. Reverse mode gathers by `back`, and need not scatter in a loop."""

    def taken(places: Codes, stacked: States) -> States:
        return jnp.asarray(stacked).at[places].get(wrap_negative_indices=False)

    moved = lax.custom_linear_solve(
        partial(taken, back),
        _stacked(arrays),
        lambda _, stacked: taken(order, stacked),
        lambda _, stacked: taken(back, stacked),
    )
    return jax.tree.unflatten(jax.tree.structure(arrays), jnp.unstack(moved, axis=1))
