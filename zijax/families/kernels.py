"""Functions of single rows, compiled for blocks of one length, whatever the data and the formula.

A family is JAX code, so the host cannot run it. It hands the rows to such a kernel, and does the
rest in NumPy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import update_wrapper
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.jit import kernel_jit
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
LONG_BLOCK = 8192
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


def _blocks(arrays: list[np.ndarray], size: int, length: int) -> Float[np.ndarray, "blocks _ _"]:
    count, heights = max(1, -(-size // length)), [math.prod(a.shape[:-1]) for a in arrays]
    lines, start = np.empty((sum(heights), count * length)), 0
    for array, height in zip(arrays, heights, strict=True):
        flat = array.reshape(height, -1) if array.ndim > 1 else array
        lines[start : (start := start + height), :size] = flat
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
        blocks = _blocks(arrays, size, length)
        program, (*own, _) = _compiled.prepared(
            self.function, static, _Packing.of(structure, arrays), model, blocks[0]
        )

        def run(share: np.ndarray) -> list[np.ndarray]:
            pending = [program.flat(*own, block) for block in share]
            return [np.asarray(results) for (results,) in pending]

        if len(blocks) < _SHARED_BLOCKS and size < _SHARED_BLOCKS * BLOCK:
            found = run(blocks)
        else:
            shares = on_cores(run, np.array_split(blocks, max(cores(), len(blocks) // 8)))
            found = [results for share in shares for results in share]
        packing = program.result.unflatten([None])[0]
        return packing.unpacked(np.concatenate(found, axis=1)[:, slice(size) if lengths else 0])
