"""A predictor that follows the main one: free terms, plus a slope times each group of main terms.

A tied part is kept as an ordinary linear one. Its design is the free columns, one column for each
slope, and the main design again; the coefficients of that last block are products of the slopes and
the main coefficients. Only the solver needs to know that they are not free.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from zijax.families.base import Family
from zijax.models.rows import Design, Rows
from zijax.numerics.arrays import namespace
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static


class Places(NamedTuple):
    """Where a tied part's three blocks lie among all the coefficients."""

    free: slice
    slopes: slice
    products: slice


class Tie(Module):
    part: str = static()
    groups: Float[Array, "slopes main main"]
    """Each takes the main coefficients to those that give one group's share of the predictor."""
    whole: bool = static()
    """Whether the one group is the whole main predictor, its offset included."""
    intercept: bool = static()
    """Whether the first free column is constant."""

    def places(self, model: Family, rows: Rows) -> Places:
        span, (slopes, main, _) = rows.spans(model)[self.part], self.groups.shape
        first, second = span.stop - main - slopes, span.stop - main
        return Places(slice(span.start, first), slice(first, second), slice(second, span.stop))

    def completed(self, coef: Any, model: Family, rows: Rows, unit: Any = 1) -> Any:
        """With the products that the slopes and the main coefficients, in this unit, imply."""
        places, main = self.places(model, rows), unit * coef[rows.spans(model)["main"]]
        shares = (self.groups * main).sum(axis=2)
        return xp.set_at(coef, places.products, (coef[places.slopes, None] * shares).sum(axis=0))


def tied_designs(
    ties: Iterable[Tie], designs: dict[str, Any], offsets: dict[str, Any], size: int
) -> dict[str, Design | None]:
    """The designs, with each tied part's other blocks after its free columns."""
    designs = dict(designs)
    for tie in ties:
        free, main = (
            np.ones((1, size)) if designs[part] is None else designs[part]
            for part in (tie.part, "main")
        )
        slopes = np.zeros((len(tie.groups), size))
        slopes = slopes + offsets["main"] if tie.whole and "main" in offsets else slopes
        designs[tie.part] = namespace(free, slopes, main).concatenate([free, slopes, main])
    return designs


def products_among(ties: Iterable[Tie], model: Family, rows: Rows) -> np.ndarray:
    """Which coefficients follow from the others."""
    found = np.zeros(rows.width, bool)
    for tie in ties:
        found[tie.places(model, rows).products] = True
    return found
