"""The arrays of a regression, and sums over them in blocks that stay in the cache."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.target import current_target
from zijax.families.base import Family
from zijax.families.kernels import prepared
from zijax.models.banded import Banded
from zijax.models.stacked import Stacked
from zijax.numerics import hardware
from zijax.numerics.arrays import Values
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.numerics.xla import slice_rows

BLOCK_ROWS = 4096
"""The least that `Rows.block_size` can be."""
HOST_ROWS = 2**16
"""The most rows that the host fits, or sums at once."""
_CACHED_VALUES = 2**18
AXIS = "shares"
"""The one axis of every mesh."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Identity:
    """The design of a part in which each row has its own coefficient, which is its predictor."""

    size: int

    def __len__(self) -> int:
        return self.size


Coefficients = Float[Array, " coefficients"]
Design = Float[Array, "columns rows"] | Banded | Stacked
Tree = TypeVar("Tree")
Key = TypeVar("Key")


class Context(NamedTuple):
    """What a model must know of the rows besides their designs, such as their groups and times."""

    given_series: Int[Array, " rows"] | None = None
    given_time: Float[Array, " rows"] | None = None
    codes: tuple[Int[Array, " rows"], ...] = ()
    """For each grouping factor, the rows' levels."""
    slopes: tuple[Float[Array, "effects rows"], ...] = ()
    """For each of those, the columns that a level's effects multiply."""
    copies: Float[Array, " rows"] | None = None
    """How often each row's whole unit counts, as in a cluster bootstrap; by default once."""
    inputs: dict[str, Float[Array, "columns rows"]] | None = None
    """By part, those of a predictor that is not linear."""
    positions: tuple[Float[Array, "axes rows"] | None, ...] = ()
    """For each grouping factor, where the rows' levels lie, if that matters."""

    @property
    def series(self) -> Int[Array, " rows"]:
        """Each row's, for a model that has `group=` or `time=`."""
        assert self.given_series is not None
        return self.given_series

    @property
    def time(self) -> Float[Array, " rows"]:
        assert self.given_time is not None
        return self.given_time

    @property
    def multiplicity(self) -> Float[Array, " rows"] | int:
        return 1 if self.copies is None else self.copies


class Rows(Module):
    """Every array has the rows on its last axis, so that a column of a design is contiguous."""

    response: PyTree
    """The response, or what the family has prepared from it."""
    weights: Float[Array, " rows"]
    designs: dict[str, Design | None]
    """None stands for an intercept alone, whose predictor stays a scalar."""
    offsets: dict[str, Float[Array, " rows"]]
    """By part. Under another name, a known value that the family needs, such as "trials"."""
    mesh: Mesh | None = static(default=None)
    """Where the rows lie, if on several devices."""
    context: Context = field(default_factory=Context)
    is_light: bool = static(default=False)
    """Whether they are prepared for a density in closed form, which holds few values a row."""

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    @property
    def weight(self) -> Float[Array, ""]:
        """Of all the rows."""
        return xp.sum(self.weights)

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return sum(1 if design is None else len(design) for design in self.designs.values())

    @property
    def stored_columns(self) -> int:
        return sum(math.prod(array.shape[:-1]) for array in jax.tree.leaves(self.designs))

    @property
    def working_bytes(self) -> int:
        """What the derivatives of one row need."""
        return 8 * (40 + 3 * self.stored_columns)

    @property
    def block_size(self) -> int:
        """The most rows of a block. On a CPU it stays in the cache; elsewhere, in memory."""
        size = (current_target().memory or 0) / (16 * self.working_bytes)
        if self.is_light:  # XLA shares a long loop among the cores
            size = max(size, _CACHED_VALUES / max(4, self.stored_columns))
        return max(BLOCK_ROWS, hardware.power_of_two_below(size), self.least_block_size)

    @property
    def least_block_size(self) -> int:
        """Each block adds up a whole Hessian, which with wide factors is larger than its rows."""
        is_stacked = any(isinstance(design, Stacked) for design in self.designs.values())
        return hardware.power_of_two_below(self.width**2 / 8) if is_stacked else 1

    def replace(self, **changes: Any) -> "Rows":
        return type(self)(**(vars(self) | changes))

    def select(self, rows: slice | Array) -> "Rows":
        return jax.tree.map(lambda array: array[..., rows], self)

    def mapped(self, change: Callable[..., "Rows"], *arguments: PyTree) -> "Rows":
        """After a change that treats each row on its own."""
        return change(self, *arguments)

    def prepared_for(self, model: Family) -> "Rows":
        return self.mapped(_prepared, model)

    def spans(self, model: Family) -> dict[str, slice]:
        """Where each part's coefficients lie in the vector of them all."""
        designs = {part: self.designs[part] for part in model.parts}
        return spans_of({p: 1 if d is None else len(d) for p, d in designs.items()})

    def predictors(self, model: Family, coef: Coefficients) -> dict[str, Values]:
        eta = dict(self.offsets)
        for part, span in self.spans(model).items():
            design = self.designs[part]
            linear = coef[span.start] if design is None else combine(coef[span], design)
            eta[part] = linear + eta[part] if part in eta else linear
        return eta

    def total(self, of_block: Callable[..., Tree], *arguments: PyTree) -> Tree:
        """The sum of `of_block(block, *arguments)`. It must ignore rows of weight zero.

        Streamed rows compile once for each `of_block`, so there it must not be a closure.
        """
        if on_host():
            return self._total_on_host(of_block, *arguments)
        if self.mesh is not None:
            return self.total_of_shares(lambda own, *rest: own.total(of_block, *rest), *arguments)
        if self.size <= self.block_size:
            return of_block(self, *arguments)
        count = -(-self.size // self.block_size)
        size = 64 * -(-self.size // (64 * count))

        @jax.jit  # so that it is traced once, for its shapes and for the loop
        def at(rows: Rows, index: Array) -> Tree:
            return of_block(rows.block(index, size), *arguments)

        indices = jnp.arange(count)
        zero = jax.tree.map(jnp.zeros_like, at.eval_shape(self, indices[0]))
        return lax.scan(lambda s, i: (jax.tree.map(jnp.add, s, at(self, i)), None), zero, indices)[
            0
        ]

    def block(self, index: Int[Array, ""], size: int) -> "Rows":
        """In a compiled loop. The last overlaps the one before it, with no weight in those rows."""
        first = index * size
        start = jnp.minimum(first, self.size - size)
        block = jax.tree.map(lambda array: slice_rows(array, start, size), self)
        if not self.size % size:
            return block
        return block.replace(weights=jnp.where(start + jnp.arange(size) >= first, block.weights, 0))

    def total_of_shares(self, of_share: Callable[..., Tree], *arguments: PyTree) -> Tree:
        """The sum over the devices of `of_share(share, *arguments)`, which gets all their rows."""
        if self.mesh is None:
            return of_share(self, *arguments)

        def added(share: Rows, arguments: tuple) -> Tree:
            return lax.psum(of_share(share, *arguments), AXIS)

        rows, whole = self.replace(mesh=None), PartitionSpec()
        places = (jax.tree.map(by_rows, rows), whole)
        return jax.shard_map(
            added, mesh=self.mesh, in_specs=places, out_specs=whole, check_vma=False
        )(rows, arguments)

    def _total_on_host(self, of_block: Callable[..., Tree], *arguments: PyTree) -> Tree:
        if self.size <= HOST_ROWS:
            return of_block(self, *arguments)
        blocks = (self.select(slice(at, at + HOST_ROWS)) for at in range(0, self.size, HOST_ROWS))
        return reduce(partial(jax.tree.map, np.add), (of_block(b, *arguments) for b in blocks))

    def weigh(self, values: Values) -> Float[Array, " rows"]:
        """Weighted values, which are zero at weight zero even where they are not finite."""
        if on_host():
            return np.where(self.weights != 0, self.weights * values, 0)
        # A finite value stays, since it is the derivative by that weight.
        return self.weights * xp.where((self.weights != 0) | xp.isfinite(values), values, 0)


def _prepared(rows: Rows, model: Family) -> Rows:
    return rows.replace(response=prepared(model, rows.response), is_light=model._is_closed_form)


def by_rows(array: Array) -> PartitionSpec:
    return PartitionSpec(*[None] * (array.ndim - 1), AXIS)


def spans_of(widths: Mapping[Key, int]) -> dict[Key, slice]:
    spans, start = {}, 0
    for part, width in widths.items():
        spans[part], start = slice(start, start + width), start + width
    return spans


def combine(coef: Float[Array, " columns"], design: Design) -> Float[Array, " rows"]:
    if isinstance(design, Identity):
        return coef
    if isinstance(design, Banded):
        return design.combine(coef)
    if isinstance(design, Stacked):
        return reduce(operator.add, map(combine, design.split(coef), design.blocks))
    # On the host, JAX would compile for every shape.
    if isinstance(coef, np.ndarray) and isinstance(design, np.ndarray):
        return coef @ design
    return jnp.matmul(coef, design, precision="highest")
