"""The mean log-likelihood as a path needs it: in all the coefficients, or in a working set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zijax.families.base import Family
from zijax.features.penalties.curvature import Curvature, Factored, Implicit
from zijax.features.penalties.proximal import ByPart, MeanExpansion
from zijax.models.banded import Scattered
from zijax.models.rows import Coefficients, Rows, combine
from zijax.models.stacked import dense, some_columns
from zijax.numerics.arrays import Values
from zijax.solvers.derivatives import Matrix, Quadratic, column_sums, cross_product
from zijax.solvers.row_derivatives import density_derivatives

Kept = Bool[np.ndarray, " coefficients"]
ByRow = Float[np.ndarray, " rows"]

RoughDesign = Float[np.ndarray, "columns rows"]
"""In float32, unless it is sparse."""

_ROUNDING = 1e-5
_FEWEST_KEPT = 25
"""With fewer columns, a new curvature costs less than the steps that it saves."""
_MOST_FACTORED = 2000
"""A wider working set gets no matrix."""


def with_columns(model: Family, rows: Rows, kept: Kept) -> Rows:
    """The rows at hand, with only these columns. An intercept alone must be among them."""
    designs = {
        part: design if design is None or kept[span].all() else some_columns(design, kept[span])
        for part, span in rows.spans(model).items()
        for design in [rows.designs[part]]
    }
    return Rows(rows.response, rows.weights, designs, rows.offsets)


def _are_coupled(model: Family, one: str, other: str) -> bool:
    """With its own steps, a dispersion cannot collapse before the penalty has followed it."""
    return (one in model.regressed_parts) == (other in model.regressed_parts)


class Whole:
    """From sums over the rows that include the whole Hessian."""

    has_costly_curvature = False

    def __init__(self, model: Family, rows: Rows, expand: Callable[[Coefficients], Quadratic]):
        self._expand, self._weight = expand, rows.weight
        widths = [span.stop - span.start for span in rows.spans(model).values()]
        parts = np.repeat(np.arange(len(widths)), widths)
        coupled = np.array([[_are_coupled(model, a, b) for a in model.parts] for b in model.parts])
        self._scales = coupled[np.ix_(parts, parts)] / self._weight
        self._means = (parts == np.arange(len(widths))[:, None]) / np.maximum(widths, 1)[:, None]

    def __call__(self, coef: Coefficients) -> MeanExpansion:
        found, weight = self._expand(coef), self._weight
        matrix, value = self._scales * found.information, found.value if found.finite else np.nan
        informations = self._means @ matrix.diagonal()
        return MeanExpansion(
            np.asarray(value / weight), found.gradient / weight, informations, matrix
        )

    def curvature(self, local: MeanExpansion, is_rough: bool) -> Curvature:
        return Factored(local.details)


class _RowDetails(NamedTuple):
    """Weighted, and by part or pair of parts."""

    scores: dict[str, ByRow]
    bends: dict[tuple[str, str], ByRow]


def _centred_squares(design: Scattered, rows: Rows) -> ByRow:
    """As if its columns were centred, as dense ones are beside an intercept."""
    matrix = design.by_columns
    has_intercept = np.all(np.abs(matrix[:1].toarray() - 1) < 1e-9)
    means = has_intercept * np.r_[0, (matrix @ rows.weights)[1:] / rows.weight]
    return (np.sum(design.values**2, axis=0) - 2 * means @ matrix + means @ means) / len(design)


class Columns(NamedTuple):
    """What all the fits to some designs share, by part."""

    rough: dict[str, RoughDesign]
    squares: dict[str, ByRow]
    """The mean of each row's squared columns, which gives a part's information without them."""

    @classmethod
    def of(cls, model: Family, rows: Rows) -> "Columns":
        rough: dict[str, RoughDesign] = {}
        squares: dict[str, ByRow] = {}
        for part in model.parts:
            design = rows.designs[part]
            if same := [other for other in rough if rows.designs[other] is design]:
                rough[part], squares[part] = rough[same[0]], squares[same[0]]
                continue
            if isinstance(design, Scattered):
                rough[part], squares[part] = design.by_columns, _centred_squares(design, rows)
                continue
            x = np.ones((1, rows.size)) if design is None else dense(design)
            rough[part] = np.array(x, np.float32)
            rough[part][:, rows.weights == 0] = 0  # their values may be too large for float32
            squares[part] = np.einsum("jr,jr->r", x, x) / max(1, len(x))
        return cls(rough, squares)

    def gradients(self, found: Sequence[MeanExpansion]) -> Float[np.ndarray, "fits coefficients"]:
        """In all the coefficients, by one product for each part. See `Screened.rounding`."""
        pieces = []
        for part, design in self.rough.items():
            scores = np.array([own.details.scores[part] for own in found])
            units = np.abs(scores).max(axis=1, keepdims=True) + 1e-300
            pieces.append(units * ((scores / units).astype(np.float32) @ design.T))
        return np.hstack(pieces)


@dataclass(frozen=True)
class Screened:
    """Prepared rows in memory, with so many columns that a step should read only some."""

    model: Family
    rows: Rows
    columns: Columns

    @cached_property
    def shares(self) -> ByRow:
        return np.asarray(self.rows.weights / self.rows.weight)

    @cached_property
    def idle(self) -> np.ndarray:
        return np.flatnonzero(self.shares == 0)

    @cached_property
    def _inverse_shares(self) -> ByRow:
        return np.where(self.shares > 0, 1 / self.shares, 0)

    def rounding(self, local: MeanExpansion) -> ByPart:
        """Well above the error of a gradient in float32, since the columns have a variance of 1."""
        scores = local.details.scores.values()
        return _ROUNDING * np.sqrt([own**2 @ self._inverse_shares for own in scores])

    def gradient(self, local: MeanExpansion) -> Coefficients:
        """Exactly, and in all the coefficients."""
        scores = local.details.scores.items()
        return np.concatenate([column_sums(self.rows.designs[part], own) for part, own in scores])


def _rough_product(left: RoughDesign, values: ByRow, right: RoughDesign) -> Matrix:
    """X' diag(v) Z in float32, and by its symmetry if it has that."""
    sizes = np.abs(values)
    is_square = left is right
    # Where a part runs off, few rows still count.
    if len(counted := np.flatnonzero(sizes > 1e-12 * sizes.max())) < 0.7 * len(values):
        left, values = left.take(counted, axis=1), values[counted]
        right = left if is_square else right.take(counted, axis=1)
    if not is_square:
        return (left * values.astype(np.float32)) @ right.T
    scaled = left * np.sqrt(np.abs(values)).astype(np.float32)
    product = scaled @ scaled.T
    if len(negative := np.flatnonzero(values < 0)):
        scaled = scaled.take(negative, axis=1)
        product -= 2 * (scaled @ scaled.T)
    # Rounding must not give collinear columns a negative curvature.
    product.ravel()[:: len(left) + 1] *= 1 + 1e-5
    return product


class WorkingSet:
    """The other coefficients are zero."""

    def __init__(self, screened: Screened, kept: Kept):
        rows, self._kept = with_columns(screened.model, screened.rows, kept), kept
        self._screened, self._rows, self._model = screened, rows, screened.model
        self._spans, self._width = rows.spans(screened.model), rows.width
        self.has_costly_curvature = _FEWEST_KEPT <= self._width <= _MOST_FACTORED

    def _weighted(self, values: Values) -> ByRow:
        found = np.multiply(values, self._screened.shares)
        found[self._screened.idle] = 0
        return found

    def __call__(self, coef: Coefficients) -> MeanExpansion:
        model, rows, squares = self._model, self._rows, self._screened.columns.squares
        value, first, second = density_derivatives(
            model, rows.response, rows.predictors(model, coef)
        )
        scores = {part: self._weighted(first[part]) for part in model.parts}
        bends = {p: self._weighted(-own) for p, own in second.items() if _are_coupled(model, *p)}
        gradient = np.concatenate([column_sums(rows.designs[p], scores[p]) for p in model.parts])
        informations = np.array([squares[part] @ bends[part, part] for part in model.parts])
        value = self._weighted(value).sum()
        if not np.isfinite(value + gradient.sum() + informations.sum()):
            value = value * np.nan
        return MeanExpansion(value, gradient, informations, _RowDetails(scores, bends))

    @cached_property
    def _rough(self) -> dict[str, RoughDesign]:
        whole, spans = self._screened.columns.rough, self._screened.rows.spans(self._model)
        return {part: whole[part][self._kept[span]] for part, span in spans.items()}

    def curvature(self, local: MeanExpansion, is_rough: bool) -> Curvature:
        designs, spans, bends = self._rows.designs, self._spans, local.details.bends
        if self._width > _MOST_FACTORED:
            widths = [span.stop - span.start for span in spans.values()]
            rough = np.repeat(np.abs(local.informations) + 1e-8, widths)
            return Implicit(lambda vector: self._times(bends, vector), rough)
        is_rough = is_rough and self.has_costly_curvature and float(local.informations.max()) < 1e20
        whole = self._screened.rows.designs.values()
        is_rough = is_rough and not any(isinstance(own, Scattered) for own in whole)
        matrix = np.zeros((self._width, self._width), np.float32 if is_rough else float)
        for (a, b), values in bends.items():
            if is_rough:
                block = _rough_product(self._rough[a], values, self._rough[b])
            else:
                block = cross_product(designs[a], values, designs[b])
            matrix[spans[a], spans[b]] = block
            if a != b:
                matrix[spans[b], spans[a]] = block.T
        return Factored(matrix)

    def _times(self, bends: dict[tuple[str, str], ByRow], vector: Coefficients) -> Coefficients:
        designs, parts = self._rows.designs, self._model.parts
        moves = {
            part: vector[span]
            if (design := designs[part]) is None
            else combine(vector[span], design)
            for part, span in self._spans.items()
        }
        changes = {part: np.zeros(self._rows.size) for part in parts}
        for (a, b), values in bends.items():
            changes[a] += values * moves[b]
            if a != b:
                changes[b] += values * moves[a]
        return np.concatenate([column_sums(designs[part], changes[part]) for part in parts])
