"""A design made of a dense block and sparse ones."""

import operator
from dataclasses import replace
from functools import reduce

import jax
import numpy as np
from jaxtyping import Float, Shaped

from zijax.models.banded import Banded, Scattered
from zijax.numerics.arrays import namespace
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array

_FEW_COLUMNS = 8


class Stacked(Module):
    narrow: Float[Array, "columns rows"]
    wide: tuple[Banded, ...]
    """Their columns follow the dense ones."""
    factors: tuple[int, ...] = static(default=())
    """Which of them hold plain indicators that leave out a reference level."""

    @property
    def blocks(self) -> tuple[Float[Array, "columns rows"] | Banded, ...]:
        return (self.narrow, *self.wide)

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    def split(self, coef: Float[Array, "columns *each"]) -> list[Float[Array, "_ *each"]]:
        """Each block's coefficients."""
        ends = np.cumsum([len(block) for block in self.blocks]).tolist()
        return [coef[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


AnyDesign = Float[Array, "columns rows"] | Banded | Stacked


def dense(design: AnyDesign) -> Float[Array, "columns rows"]:
    """Any design as a matrix of columns by rows."""
    if isinstance(design, Stacked):
        return namespace(design.narrow).concatenate(list(map(dense, design.blocks)))
    return design.dense() if isinstance(design, Banded) else design


def row_products(
    left: AnyDesign, matrix: Float[Array, "left right"], right: AnyDesign
) -> Float[Array, " rows"]:
    """x' M z for each row, without dense columns for the sparse blocks."""
    if isinstance(left, Stacked):
        pairs = zip(left.blocks, left.split(matrix), strict=True)
        return reduce(operator.add, (row_products(own, part, right) for own, part in pairs))
    if isinstance(right, Stacked) or (isinstance(right, Banded) and not isinstance(left, Banded)):
        return row_products(right, matrix.T, left)
    own = namespace(matrix, *jax.tree.leaves((left, right)))
    if not isinstance(left, Banded):
        exact = {} if own is np else {"precision": "highest"}
        return (left * own.matmul(matrix, right, **exact)).sum(axis=0)
    if not isinstance(right, Banded):
        return (right * left.combine(matrix.T)).sum(axis=0)
    matrix = own.asarray(matrix)
    terms = (
        values * (matrix[columns, right.columns] * right.values).sum(axis=0)
        for columns, values in zip(left.columns, left.values, strict=True)
    )
    return reduce(operator.add, terms)


def stored_values(design: AnyDesign) -> list[Float[Array, "_ rows"]]:
    """The arrays in which it is linear."""
    blocks = design.blocks if isinstance(design, Stacked) else [design]
    return [own.values if isinstance(own, Banded) else own for own in blocks]


def with_values(design: AnyDesign, values: Float[Array, "stored rows"]) -> AnyDesign:
    """With others in their place, one below the other."""
    if isinstance(design, Banded):
        return replace(design, values=values)
    if not isinstance(design, Stacked):
        return values
    ends = np.cumsum([len(own) for own in stored_values(design)])
    narrow, *rest = np.split(values, ends[:-1])
    wide = (replace(own, values=new) for own, new in zip(design.wide, rest, strict=True))
    return Stacked(narrow, (*wide,), design.factors)


def some_columns(design: AnyDesign, kept: Shaped[Array, " _"]) -> AnyDesign:
    """By a mask or by their places. Those of a sparse matrix stay sparse, unless they are few."""
    if not isinstance(design, Scattered):
        return dense(design)[kept]
    matrix = design.by_columns[kept]
    return Scattered.of(matrix) if matrix.shape[0] > _FEW_COLUMNS else matrix.toarray()
