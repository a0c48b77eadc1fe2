"""Loops and branches: Python's on the host, and else those of `jax.lax`, with the same meaning."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import ArrayLike, Bool, PyTree

from zijax.compilation.host import on_host

State = TypeVar("State")
Result = TypeVar("Result")


def _as_numpy(state: State) -> State:
    """JAX turns a loop's Python numbers into arrays, and its body relies on that."""
    return jax.tree.map(lambda a: np.asarray(a)[()] if isinstance(a, int | float) else a, state)


def _entries(tree: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, entry) for entry in zip(*leaves, strict=True)]


def stacked(trees: list[Result]) -> Result:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def while_loop(
    going: Callable[[State], ArrayLike], step: Callable[[State], State], state: State
) -> State:
    if not on_host():
        return lax.while_loop(going, step, state)
    state = _as_numpy(state)
    while going(state):
        state = step(state)
    return state


def scan(
    step: Callable[[State, PyTree], tuple[State, Result]], state: State, inputs: PyTree
) -> tuple[State, Result]:
    if not on_host():
        return lax.scan(step, state, inputs)
    state, results = _as_numpy(state), []
    for entry in _entries(inputs):
        state, result = step(state, entry)
        results.append(result)
    return state, stacked(results)


def each(function: Callable[[PyTree], Result], inputs: PyTree) -> Result:
    """The results for the entries along a first axis, one after another."""
    return stacked([*map(function, _entries(inputs))]) if on_host() else lax.map(function, inputs)


def each_at_once(function: Callable[[PyTree], Result], inputs: PyTree) -> Result:
    """The same, vectorized in a fused program."""
    return each(function, inputs) if on_host() else jax.vmap(function)(inputs)


def cond(holds: ArrayLike, if_so: Callable[[], Result], if_not: Callable[[], Result]) -> Result:
    if on_host():
        return if_so() if holds else if_not()
    return lax.cond(holds, if_so, if_not)


@custom_vmap
def in_any_lane(holds: Bool[jax.Array, ""]) -> Bool[jax.Array, ""]:
    """The same condition. Under `vmap`, whether it holds for any member of the batch.

    With a condition for each member, JAX runs both branches, and copies a loop's state each turn.
    """
    return holds


@in_any_lane.def_vmap
def _in_any_lane(_: int, __: list[bool], holds: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(jnp.any(holds)), False


def if_needed(holds: ArrayLike, compute: Callable[[], Result], otherwise: Result) -> Result:
    """A branch that a batch skips too, unless one of its members needs it."""
    if on_host():
        return compute() if holds else otherwise

    def needed() -> Result:
        return jax.tree.map(lambda new, old: jnp.where(holds, new, old), compute(), otherwise)

    return lax.cond(in_any_lane(jnp.asarray(holds)), needed, lambda: otherwise)
