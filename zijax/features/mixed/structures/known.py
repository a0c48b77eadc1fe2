"""A covariance of the levels that is known up to its scale, as from a phylogeny or a pedigree."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import DataError
from zijax.features.mixed.labelled_matrix import LabelledMatrix
from zijax.features.mixed.relation import Point, Precision, Relation
from zijax.features.mixed.structures.base import Parameter, Parameters
from zijax.features.mixed.structures.labelled import OverLabels
from zijax.formula.columns import level_text
from zijax.parallel.memory import require_memory
from zijax.results.archive import Stored

if TYPE_CHECKING:
    from scipy import sparse

_SINGULAR = 1e-9
"""Below this share of a diagonal entry is left, given the other levels."""


def _labels_of(given: object, labels: Iterable[object] | None, size: int) -> tuple[str, ...]:
    if isinstance(given, pd.DataFrame) and labels is not None:
        raise DataError("A data frame names its own levels. Leave labels= out, or pass its values.")
    labels = given.index if isinstance(given, pd.DataFrame) else labels
    found = pd.Index([level_text(own) for own in (range(size) if labels is None else labels)])
    if len(found) != size:
        raise DataError(f"The matrix has {size} rows, and there are {len(found)} labels.")
    if found.has_duplicates:
        raise DataError(f"The matrix names the level {found[found.duplicated()][0]!r} twice.")
    if isinstance(given, pd.DataFrame) and [*map(level_text, given.columns)] != [*found]:
        raise DataError("The columns of the matrix must have its index's labels, in that order.")
    return (*found,)


def read_matrix(given: object, labels: Iterable[object] | None, precision: bool) -> LabelledMatrix:
    from scipy import sparse

    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.array(given, float))
    except (TypeError, ValueError):
        raise DataError("KnownCovariance takes a square matrix of numbers.") from None
    if matrix.shape != 2 * matrix.shape[:1] or matrix.shape[0] < 2:
        raise DataError(f"The matrix must be square, with two or more rows, not {matrix.shape}.")
    names, matrix = _labels_of(given, labels, matrix.shape[0]), matrix.astype(float)
    if not np.isfinite(matrix.data).all():
        raise DataError("The matrix has entries that are missing or infinite.")
    if (diagonal := matrix.diagonal()).min() <= 0:
        raise DataError(
            f"The matrix is not positive definite: its diagonal is {diagonal.min():g} at "
            f"{names[np.argmin(diagonal)]!r}. Give covariances, and not distances or an adjacency."
        )
    gaps = sparse.coo_array(matrix - matrix.T)
    if (uneven := gaps.data > 1e-6 * np.sqrt(diagonal[gaps.row] * diagonal[gaps.col])).any():
        i, j = gaps.row[uneven][0], gaps.col[uneven][0]
        raise DataError(
            f"The matrix is not symmetric: it is {matrix[i, j]:g} at ({names[i]!r}, {names[j]!r}), "
            f"and {matrix[j, i]:g} at ({names[j]!r}, {names[i]!r}). Give both triangles."
        )
    found = LabelledMatrix.of(names, (matrix + matrix.T) / 2)
    _require_definite(found, precision)
    return found


def _require_definite(matrix: LabelledMatrix, precision: bool) -> None:
    require_memory(matrix.pattern.working_bytes, "Factoring the matrix", "Give a sparse precision.")
    diagonal = matrix.values[: matrix.size]
    factor = matrix.pattern.factor(matrix.values)
    if factor is not None and np.all(np.exp(factor.log_pivots) > _SINGULAR * diagonal):
        return
    if precision:
        raise DataError(
            "The precision matrix is not positive definite: some combination of its levels has a "
            "precision of zero or less. For an intrinsic prior, use CAR or add to the diagonal."
        )
    cause = "some combination of its levels has a variance of zero or less"
    sizes = np.abs(matrix.values) / np.sqrt(diagonal[matrix.rows] * diagonal[matrix.columns])
    if sizes[matrix.size :].max(initial=0) > 1 - _SINGULAR:
        worst = matrix.size + np.argmax(sizes[matrix.size :])
        pair = (matrix.labels[end[worst]] for end in (matrix.columns, matrix.rows))
        cause = "{!r} and {!r} have a correlation of size {:.4g}".format(*pair, sizes[worst])
    raise DataError(
        f"The matrix is not positive definite: {cause}. Merge levels that are the same, or add a "
        "little to the diagonal."
    )


class FixedRelation(Relation):
    def __init__(
        self,
        codes: Int[np.ndarray, " rows"],
        ends: tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"]],
        values: Float[np.ndarray, " entries"],
        log_sizes: Float[np.ndarray, " levels"],
    ):
        self.codes, self.count, (self.rows, self.columns) = codes, len(log_sizes), ends
        self._fixed = Precision(values, log_sizes)

    def precision(self, parameters: Point) -> Precision:
        return self._fixed


def _inverted(covariance: "sparse.csr_array", codes: Int[np.ndarray, " rows"]) -> FixedRelation:
    """The inverse is dense within each set of relatives. Sets of one size are inverted at once."""
    from scipy.sparse.csgraph import connected_components

    sets = connected_components(covariance, directed=False)[1]
    sizes, pieces, log_sizes = np.bincount(sets), [], np.empty(len(sets))
    require_memory(100 * int(sizes @ sizes), "Inverting the covariance", "Give a sparse precision.")
    order = np.argsort(sets, kind="stable")
    for size in np.unique(sizes):
        members = order[sizes[sets[order]] == size].reshape(-1, size)
        own, blocks = (
            covariance[members.ravel()][:, members.ravel()].tocoo(),
            np.zeros((len(members), size, size)),
        )
        blocks[own.row // size, own.row % size, own.col % size] = own.data
        roots, (i, j) = np.linalg.cholesky(blocks), np.tril_indices(size)
        log_sizes[members], halves = -2 * np.log(np.einsum("sii->si", roots)), np.linalg.inv(roots)
        inverses = halves.swapaxes(1, 2) @ halves
        pieces.append([own.ravel() for own in (members[:, i], members[:, j], inverses[:, i, j])])
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    return FixedRelation(codes, (rows, columns), values, log_sizes)


@dataclass(frozen=True, kw_only=True)
class KnownMatrix(OverLabels):
    precision: bool = False

    name = "known"
    public_name = "KnownCovariance"
    remedy = "The matrix needs a row for every level, under the label that the data use."

    def stored(self) -> Stored:
        return super().stored() | {"precision": self.precision}

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        options = {key: stored[key] for key in ("precision", "time", "tag")}
        return cls(matrix=LabelledMatrix.restored(stored["matrix"]), **options)

    @property
    def among_levels(self) -> list[Parameter]:
        return []

    def reported_among_levels(self, own: Parameters) -> Parameters:
        return own

    @cached_property
    def _log_pivots_and_variances(self) -> Float[np.ndarray, "2 levels"]:
        factor = self.matrix.pattern.factor(self.matrix.values)
        assert factor is not None
        return np.array([factor.log_pivots, factor.inverse()[: self.matrix.size]])

    def level_variance(self, parameters: Parameters) -> float:
        known = self.matrix
        own = self._log_pivots_and_variances[1] if self.precision else known.values[: known.size]
        return float(own.mean())

    @property
    def rounding(self) -> float:
        sizes = self.matrix.values[: self.matrix.size] * self._log_pivots_and_variances[1]
        return max(super().rounding, 2e-16 * float(sizes.max()))

    def over(self, places: Int[np.ndarray, " rows"]) -> Relation:
        """Levels without rows drop out of a covariance. In a precision they keep it sparse."""
        known = self.matrix
        if self.precision:
            ends = known.rows, known.columns
            return FixedRelation(places, ends, known.values, self._log_pivots_and_variances[0])
        used, codes = np.unique(places, return_inverse=True)
        return _inverted(known.whole[used][:, used], codes)

    def remark(self, levels: int) -> str:
        return f"known {'precision' if self.precision else 'covariance'}"
