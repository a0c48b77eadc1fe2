"""The base of models whose rows are independent, but whose scores are not simply a family's."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import field
from typing import Self

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from zijax.models.dependent import ByUnit, Dependent, Moves
from zijax.models.reparameterized import Reparameterized
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import dense
from zijax.numerics.arrays import Predictors, Values, spread_rows
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix
from zijax.solvers.independent import Independent, by_unit
from zijax.solvers.maximum import Maximum

_PROBED = 200


def treats_rows_alone(values: Values, on_rows: Callable[[np.ndarray], Values]) -> bool:
    """Whether a function gives these values again when it gets some of the rows, by their places.

    The lower and the upper half differ from the whole in any mean, spread or extreme, and their
    new order shows a running sum. Many rows are compared, since some may be clipped or zero.
    """
    values = np.asarray(values)
    order = np.argsort(values, kind="stable")[::-1]
    order = order[np.isfinite(values[order])]
    order = order[spread_rows(len(order), _PROBED)]
    rounding = 1e-10 * np.abs(values[order]).max(initial=0)
    probes = [own for own in (*np.array_split(order, 2), order[:2]) if len(own)]
    return all(np.allclose(on_rows(own), values[own], 1e-8, rounding) for own in probes)


class Rowwise(Dependent):
    unit: Values | float = field(default=1.0, kw_only=True)
    """Of the main predictor. It is applied outside the family, whose kernels then stay the same."""

    def in_unit(self, unit: Values) -> Self:
        return dataclasses.replace(self, unit=unit)

    def unscaled(self, eta: Predictors) -> Predictors:
        return {**eta, "main": self.unit * eta["main"]}

    @abstractmethod
    def scores(self, rows: Rows, coef: Coefficients) -> Predictors:
        """Of the prepared rows, by each part's predictor."""

    def bread(self, rows: Rows, maximum: Maximum) -> Matrix:
        """What takes the sum of the prepared rows' scores to the error of the estimate."""
        return maximum.influence.bread

    def row_scores(self, rows: Rows, coef: Coefficients) -> Float[Array, "coefficients rows"]:
        scores, ones = self.scores(rows, coef), xp.ones((1, rows.size), coef.dtype)
        designs = {part: rows.designs[part] for part in self.parts}
        found = [scores[part] * (ones if x is None else dense(x)) for part, x in designs.items()]
        return xp.where(rows.weights != 0, xp.concatenate(found), 0)

    def influences(self, rows: Rows, maximum: Maximum) -> Moves:
        rows = rows.prepared_for(self)
        return self.bread(rows, maximum) @ self.row_scores(rows, maximum.influence.centre)

    def unit_influences(
        self, rows: Rows, maximum: Maximum, clusters: Codes | None
    ) -> tuple[Moves, ByUnit]:
        return by_unit(self.influences(rows, maximum), rows.weights, clusters)

    def units(self, rows: Rows) -> tuple[Codes, int]:
        return xp.arange(rows.size), rows.size

    def linked_groups(self, rows: Rows) -> None:  # type: ignore[override]
        return None

    def resampled(self, rows: Rows, repeats: Values, clusters: Codes | None) -> Rows:
        return Independent(self.family).resampled(rows, repeats, clusters)


class ReparameterizedRowwise(Reparameterized, Rowwise):
    """Its family's predictors are `inner` of the linear ones."""

    def predictors(self, rows: Rows, coef: Coefficients) -> Predictors:
        return self.inner(rows.predictors(self, coef))

    def draw_at_once(
        self, key: PRNGKeyArray, rows: Rows, eta: Predictors, given: PyTree
    ) -> tuple[Values, Predictors]:
        return self.sample(key, eta), eta
