"""A predictor that follows the main one: free terms, plus a slope times each group of main terms.

A tied part is kept as an ordinary linear one. Its design is the free columns, one column for each
slope, and the main design again; the coefficients of that last block are products of the slopes and
the main coefficients. Only the solver needs to know that they are not free.
"""

from typing import NamedTuple

from jaxtyping import Float

from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array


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

    def completed(self, coef: Coefficients, model: Family, rows: Rows) -> Coefficients:
        """With the products that the slopes and the main coefficients imply."""
        places, main = self.places(model, rows), coef[rows.spans(model)["main"]]
        shares = (self.groups * main).sum(axis=2)
        return xp.set_at(coef, places.products, (coef[places.slopes, None] * shares).sum(axis=0))
