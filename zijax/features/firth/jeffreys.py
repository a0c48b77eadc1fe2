"""Half the log-determinant of the expected information, with its first two derivatives."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from zijax.families import Family
from zijax.features.firth.information import RowInformation, row_information
from zijax.features.firth.nodes import ByRow
from zijax.inference.fitted import Square
from zijax.inference.linear_target import Target
from zijax.models.rows import Coefficients, Rows
from zijax.solvers.derivatives import column_sums, sum_rows

_SINGULAR = 1e-12
_STEP = 1e-5
_SAMPLE = 256


def _summed(rows: Rows, parts: tuple[str, ...], by_row: Float[np.ndarray, "rows k k"]) -> Square:
    """X' M X, for a symmetric matrix M in each row."""
    pairs = itertools.combinations_with_replacement(enumerate(parts), 2)
    second = {(a, b): by_row[:, i, j] for (i, a), (j, b) in pairs}
    return np.asarray(sum_rows(rows, dict.fromkeys(parts, rows.weights), second)[1])


@dataclass(frozen=True)
class Jeffreys:
    """The penalty near one point. All is NaN if the information there is singular."""

    model: Family
    rows: Rows
    """Each has weight."""
    coef: Coefficients
    special: tuple[float, ...]

    @cached_property
    def eta(self) -> dict[str, ByRow]:
        found = self.rows.predictors(self.model, self.coef)
        return {name: np.broadcast_to(values, self.rows.size) for name, values in found.items()}

    @cached_property
    def by_row(self) -> RowInformation:
        return row_information(self.model, self.eta, self.special)

    @cached_property
    def _factored(self) -> tuple[float, Square]:
        """Half the log-determinant, and a matrix R for which the inverse is R' R."""
        information = _summed(self.rows, self.model.parts, self.by_row.values)
        sizes = np.sqrt(np.diagonal(information))
        if not np.isfinite(correlations := information / sizes / sizes[:, None]).all():
            return np.nan, np.nan * information
        spreads, axes = np.linalg.eigh(correlations)
        spreads = np.where(spreads > _SINGULAR, spreads, np.nan)
        return np.log(spreads).sum() / 2 + np.log(sizes).sum(), (axes / np.sqrt(spreads)).T / sizes

    @property
    def value(self) -> float:
        return self._factored[0]

    @cached_property
    def covariance(self) -> Square:
        """The inverse of the expected information."""
        root = self._factored[1]
        return root.T @ root

    @cached_property
    def _predictor_covariances(self) -> Float[np.ndarray, "rows parts parts"]:
        return Target(self.rows).predictor_products(self.model, self.covariance)

    @property
    def gradient(self) -> Coefficients:
        rows, parts = self.rows, self.model.parts
        pulls = np.einsum("nab,nabc->cn", self._predictor_covariances, self.by_row.slopes) / 2
        by_part = zip(parts, pulls, strict=True)
        return np.concatenate([column_sums(rows.designs[p], rows.weigh(v)) for p, v in by_part])

    def _traced_bends(self) -> Square:
        """tr(V I''), by differences. It only steers the steps, so a sample of the rows will do.

        The sample is systematic, with chances in proportion to the leverages.
        """
        rows, parts, covariances = self.rows, self.model.parts, self._predictor_covariances
        leverages = rows.weights * np.einsum("nab,nab->n", covariances, self.by_row.values)
        size = _SAMPLE + 16 * rows.width
        chances = np.minimum(1, size * leverages / rows.width + (rows.size <= size))
        own = np.flatnonzero(np.diff(np.floor(np.cumsum(np.r_[0.5, chances]))))
        eta, bends = {name: values[own] for name, values in self.eta.items()}, []
        for part in parts:
            moved = row_information(self.model, eta | {part: eta[part] + _STEP}, self.special)
            change = (moved.slopes - self.by_row.slopes[own]) / _STEP
            bends.append(np.einsum("nab,nabc->nc", covariances[own], change) / chances[own, None])
        return _summed(rows.select(own), parts, (np.stack(bends, 1) + np.stack(bends, 2)) / 2)

    @property
    def curvature(self) -> Square:
        """Minus the Hessian, (tr(V I' V I') - tr(V I'')) / 2, where V is the inverse of I."""
        rows, parts, root = self.rows, self.model.parts, self._factored[1]
        changes = []
        for place, part in enumerate(parts):
            design = rows.designs[part]
            for column in np.ones((1, rows.size)) if design is None else np.asarray(design):
                own = np.flatnonzero(column)  # of a factor's level, a few rows
                slopes = self.by_row.slopes[own, ..., place] * column[own, None, None]
                changes.append((root @ _summed(rows.select(own), parts, slopes) @ root.T).ravel())
        flat = np.array(changes)
        return (flat @ flat.T - self._traced_bends()) / 2
