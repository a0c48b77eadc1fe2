"""Functions of single rows, compiled for blocks of one length, whatever the data and the formula.

A family is JAX code, so the host cannot run it. It hands the rows to such a kernel, and does the
rest in NumPy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import update_wrapper
from itertools import pairwise
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.jit import ONE_THREAD_JITS, Effort, kernel_jit
from zijax.numerics.arrays import AnyValues, Values
from zijax.numerics.hardware import cores
from zijax.numerics.threads import on_cores
from zijax.numerics.types import Array

if TYPE_CHECKING:
    from zijax.families.base import Family

Result = TypeVar("Result")

BLOCK = 1024
COSTLY_BLOCK = 256
"""For a kernel that sums series or searches, on which a few rows would waste a longer block."""
LONG_BLOCK = 16384
"""For a model that the host fits although it has many rows, which repay another compilation."""
_SHARED_BLOCKS = 32  # from so many on, the cores share them


class Unprepared(NamedTuple):
    """On the host, a response in place of `model.prepare(y)`, which each kernel then computes."""

    y: AnyValues


def prepared(model: "Family", y: Values) -> PyTree:
    return Unprepared(y) if on_host() else model.prepare(y)


def _is_unprepared(node: PyTree) -> bool:
    return isinstance(node, Unprepared)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Packing:
    """How a tree of arrays lies in the lines of one. Each array costs a call time to pass."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    """Without the rows."""
    masks: tuple[bool, ...]
    """Which arrays are Boolean."""

    @classmethod
    def of(cls, structure: PyTreeDef, arrays: Sequence[Array | np.ndarray]) -> "_Packing":
        shapes, masks = [a.shape[:-1] for a in arrays], [a.dtype == bool for a in arrays]
        return cls(structure, tuple(shapes), tuple(masks))

    def unpacked(self, lines: Float[Array | np.ndarray, "lines *rows"]) -> PyTree:
        arrays, start = [], 0
        for shape, is_mask in zip(self.shapes, self.masks, strict=True):
            end = start + math.prod(shape)
            array = lines[start:end].reshape(*shape, *lines.shape[1:]) if shape else lines[start]
            arrays.append(array != 0 if is_mask else array)
            start = end
        return self.structure.unflatten(arrays)


def _of_block(
    function: Callable[..., PyTree],
    static: tuple,
    packing: _Packing,
    model: "Family",
    block: Float[Array, "lines rows"],
) -> tuple[_Packing, Float[Array, "results rows"]]:
    arguments = jax.tree.map(
        lambda node: model.prepare(node.y) if _is_unprepared(node) else node,
        packing.unpacked(block),
        is_leaf=_is_unprepared,
    )
    leaves, structure = jax.tree.flatten(function(*static, model, *arguments))
    size = block.shape[-1]
    arrays = [jnp.broadcast_to(leaf, (*jnp.shape(leaf)[:-1], size)) for leaf in leaves]
    lines = [array.reshape(-1, size).astype(block.dtype) for array in arrays]
    return _Packing.of(structure, arrays), jnp.concatenate(lines) if lines else block[:0]


_compiled = kernel_jit(_of_block, static_argnums=(0, 1, 2))
_optimized = ONE_THREAD_JITS[Effort.FULL](_of_block, static_argnums=(0, 1, 2))


def _blocks(
    arrays: list[np.ndarray], start: int, end: int, length: int
) -> Float[np.ndarray, "blocks lines length"]:
    """Of the rows from `start` to `end`. A number or a single row stands for them all."""
    size, line = end - start, 0
    count, heights = max(1, -(-size // length)), [math.prod(a.shape[:-1]) for a in arrays]
    lines = np.empty((sum(heights), count * length))
    for array, height in zip(arrays, heights, strict=True):
        own = array[..., start:end] if array.ndim and array.shape[-1] != 1 else array
        lines[line : (line := line + height), :size] = (
            own.reshape(height, -1) if own.ndim > 1 else own
        )
    # A copy of a real row costs a series or a search no more terms than that row does.
    lines[:, size:] = lines[:, size - 1 : size] if size else 0
    return np.ascontiguousarray(lines.reshape(len(lines), count, length).swapaxes(0, 1))


class Kernel(Generic[Result]):
    """`function(*static, model, *by_rows)`, which treats each row on its own.

    Its other arguments and its results are trees of arrays that have the rows on their last axis.
    A number stands for every row. In a fused program, the function is simply called.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        static: int = 0,
        costly: bool = False,
        block: int = BLOCK,
    ):
        self.function, self.static, self.costly, self.block = function, static, costly, block
        update_wrapper(self, function, updated=())

    def __call__(self, *arguments: PyTree) -> Result:
        if not on_host():
            return self.function(*arguments)
        static, (model, *by_rows) = arguments[: self.static], arguments[self.static :]
        leaves, structure = jax.tree.flatten(by_rows)
        arrays = [np.asarray(leaf) for leaf in leaves]
        lengths = {array.shape[-1] for array in arrays if array.ndim}
        size = max(lengths - {1}, default=1)
        length = self.block if model._is_closed_form and not self.costly else COSTLY_BLOCK
        is_shared = size >= _SHARED_BLOCKS * min(length, BLOCK) and size > length
        first = _blocks(arrays, 0, length if is_shared else size, length)
        program, (*own, _) = (_optimized if length == LONG_BLOCK else _compiled).prepared(
            self.function, static, _Packing.of(structure, arrays), model, first[0]
        )

        def results_of(blocks: np.ndarray) -> list[np.ndarray]:
            pending = [program.flat(*own, block) for block in blocks]
            return [np.asarray(results) for (results,) in pending]

        def fill(ends: tuple[int, int]) -> None:
            start, end = (place * length for place in ends)
            blocks = _blocks(arrays, start, min(end, size), length)
            np.concatenate(results_of(blocks), axis=1, out=found[:, start:end])

        found = np.concatenate(results_of(first), axis=1)
        if is_shared:
            count = -(-size // length)
            found, head = np.empty((len(found), count * length)), found
            found[:, :length] = head
            shares = min(count - 1, cores() * -(-count // (16 * cores())))
            on_cores(fill, pairwise(1 + k * (count - 1) // shares for k in range(shares + 1)))
        packing = program.result.unflatten([None])[0]
        return packing.unpacked(found[:, slice(size) if lengths else 0])
