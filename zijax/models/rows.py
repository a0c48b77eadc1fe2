"""The arrays of a regression, and sums over them in blocks that stay in the cache."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zijax.families.base import Family
from zijax.models.banded import Banded
from zijax.numerics.arrays import Values

BLOCK_ROWS = 4096

Coefficients = Float[Array, " coefficients"]
Design = Float[Array, "columns rows"] | Banded
Tree = TypeVar("Tree")


class Rows(eqx.Module):
    """Every array has the rows on its last axis, so that a column of a design is contiguous."""

    response: Any
    """The response, or what the family has prepared from it."""
    weights: Float[Array, " rows"]
    designs: dict[str, Design | None]
    """None stands for an intercept alone, whose predictor stays a scalar."""
    offsets: dict[str, Float[Array, " rows"]]
    """By part. Under another name, a known value that the family needs, such as "trials"."""

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    def replace(self, **changes: Any) -> "Rows":
        return Rows(**(vars(self) | changes))

    def select(self, rows: Any) -> "Rows":
        return jax.tree.map(lambda array: array[..., rows], self)

    def prepared_for(self, model: Family) -> "Rows":
        return self.replace(response=model.prepare(self.response))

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

    def total(self, of_block: Callable[["Rows"], Tree]) -> Tree:
        """The sum of `of_block` over blocks of rows. It must ignore rows of weight zero."""
        if self.size <= BLOCK_ROWS:
            return of_block(self)

        @jax.jit  # so that it is traced once, for its shapes and for the loop
        def at(rows: Rows, index: Array) -> Tree:
            first = index * BLOCK_ROWS
            start = jnp.minimum(first, self.size - BLOCK_ROWS)
            block = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, BLOCK_ROWS, -1), rows)
            if self.size % BLOCK_ROWS:  # the last block overlaps the one before it
                fresh = start + jnp.arange(BLOCK_ROWS) >= first
                block = block.replace(weights=jnp.where(fresh, block.weights, 0))
            return of_block(block)

        indices = jnp.arange(-(-self.size // BLOCK_ROWS))
        zero = jax.tree.map(jnp.zeros_like, at.eval_shape(self, indices[0]))
        return lax.scan(lambda s, i: (jax.tree.map(jnp.add, s, at(self, i)), None), zero, indices)[
            0
        ]

    def weigh(self, values: Values) -> Float[Array, " rows"]:
        """Weighted values, which are zero at weight zero even where they are not finite."""
        return jnp.where(self.weights != 0, self.weights * values, 0)


def spans_of(widths: Mapping[str, int]) -> dict[str, slice]:
    spans, start = {}, 0
    for part, width in widths.items():
        spans[part], start = slice(start, start + width), start + width
    return spans


def combine(coef: Float[Array, " columns"], design: Design) -> Float[Array, " rows"]:
    if isinstance(design, Banded):
        return design.combine(coef)
    # On the host, JAX would compile for every shape.
    if isinstance(coef, np.ndarray) and isinstance(design, np.ndarray):
        return coef @ design
    return jnp.matmul(coef, design, precision="highest")
