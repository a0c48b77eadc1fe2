"""Functions that change no value, and exist only to make XLA write faster code for a CPU.

`numerics/logarithms.py` is of the same kind: it has logarithms that XLA can vectorize. The table
"What makes XLA fast on a CPU" in docs/architecture.md also lists the choices that are part of an
algorithm, and so stay with it.
"""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int, Shaped

from zijax.compilation.host import on_host
from zijax.compilation.target import current_target, is_one_kernel
from zijax.numerics.arrays import Values
from zijax.numerics.types import Array

Tree = TypeVar("Tree")

_SHORT_BLOCK = 2048  # up to so many rows, `materialized` does nothing


def computed_once(values: Values) -> Values:
    """The same values, which XLA will now compute once, however many loops read them.

    XLA copies a chain of cheap operations, however long, into every loop that reads its result:
    into each row of a design, for one. It never copies a division, so divide by a hidden 1.
    """
    if on_host() or not current_target().is_cpu:
        return values
    one = lax.select(lax.ne(values, values), values, lax.full_like(values, 1))
    return values / lax.stop_gradient(one)


def materialized(arrays: Tree) -> Tree:
    """The same arrays of a block, which XLA must now write out before the next loop reads them.

    On a CPU, a loop that also gathers or transposes is not vectorized, and `computed_once` still
    fuses with what follows it. Nothing fuses across a branch, so this adds one.
    """
    size = jax.tree.leaves(arrays)[0].shape[-1]
    is_short = size <= _SHORT_BLOCK and not is_one_kernel()  # there, a branch costs nothing
    if on_host() or is_short or not current_target().is_cpu:
        return arrays
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, lambda same: same, partial(jax.tree.map, jnp.zeros_like), arrays)


def stacked_in_one_loop(lines: Sequence[Values]) -> Shaped[Array, "lines *rows"]:
    """`jnp.stack`, which XLA would compile as a loop for each line. These should be cheap ones."""
    axes = max(map(jnp.ndim, lines))
    masks, found = np.eye(len(lines), dtype=bool).reshape(len(lines), -1, *[1] * axes), lines[0]
    for mask, line in zip(masks[1:], lines[1:], strict=True):
        found = jnp.where(mask, line, found)
    return found


def slice_rows(
    array: Shaped[Array, "*each rows"], start: Int[Array, ""], size: int
) -> Shaped[Array, "*each size"]:
    """`size` rows from a traced `start`, which must not be negative.

    If the start might be negative, XLA does not vectorize the loop that reads the slice.
    """
    return lax.dynamic_slice_in_dim(array, start, size, axis=-1, allow_negative_indices=False)
