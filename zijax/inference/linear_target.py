"""Rows to predict whose predictors are linear in the coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.models.banded import Banded
from zijax.models.rows import Rows
from zijax.models.stacked import Stacked, dense
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.memory import require_memory
from zijax.problem.problem import Problem
from zijax.solvers.derivatives import column_sums
from zijax.solvers.newton import Matrix


@dataclass(frozen=True)
class Target:
    """The rows to predict, with the designs scaled as for the fit."""

    rows: Rows
    cases: Cases | None = None
    """None for the fitted rows."""

    def law(self, fitted: Fitted) -> Family:
        return fitted.problem.law

    def predictors(self, fitted: Fitted) -> dict[str, Numbers]:
        eta = self.rows.predictors(fitted.problem.model, fitted.maximum.coef)
        return {name: np.broadcast_to(values, self.rows.size) for name, values in eta.items()}

    def gradients(
        self, fitted: Fitted, by_part: Predictors
    ) -> Float[np.ndarray, "coefficients rows"]:
        """Derivatives by the coefficients, from each row's derivatives by its predictors."""
        return np.concatenate([self._matrix(part) * v for part, v in by_part.items()])

    def summed_gradient(
        self, fitted: Fitted, by_part: Predictors, shares: Numbers
    ) -> Float[np.ndarray, " coefficients"]:
        """`gradients` times the shares, without that matrix. A share of 0 drops its row."""
        rows = self.rows.replace(weights=shares)
        with host():
            sums = [column_sums(rows.designs[part], rows.weigh(v)) for part, v in by_part.items()]
        return np.concatenate(sums)

    def of_own_places(self) -> "Target":
        """These rows, with what is unknown of a field at their places counted as error."""
        return self

    def effect_variance(self, fitted: Fitted, by_part: Predictors) -> Values | float:
        """The variance of a prediction with these slopes, were the coefficients known."""
        return 0

    def predictor_covariances(self, fitted: Fitted) -> Float[np.ndarray, "rows parts parts"]:
        return self.predictor_products(fitted.problem.model, fitted.covariance)

    def _matrix(self, part: str) -> Numbers:
        design = self.rows.designs[part]
        if (
            isinstance(design, Banded | Stacked)
            and (needed := 32 * len(design) * self.rows.size) > 2**27
        ):
            what = f"The errors of {self.rows.size:,} rows on {len(design):,} columns"
            require_memory(needed, what, "Pass a sample of the rows as data=.")
        return np.ones((1, self.rows.size)) if design is None else np.asarray(dense(design))

    def predictor_products(
        self, model: Family, matrix: Matrix
    ) -> Float[np.ndarray, "rows parts parts"]:
        """X M X' for each row. With the coefficients' covariance, that of its predictors."""
        spans = self.rows.spans(model)
        x = {part: self._matrix(part) for part in spans}
        return np.transpose(
            [[np.sum(matrix[spans[b], spans[a]] @ x[a] * x[b], 0) for a in spans] for b in spans]
        )

    def frame(self, problem: Problem, columns: Mapping[str, Numbers]) -> pd.DataFrame:
        """A value for each row of the data, under its index."""
        index = problem.row_index if self.cases is None else self.cases.table.index
        return pd.DataFrame({name: self.spread(v) for name, v in columns.items()}, index)

    def spread(self, values: Numbers) -> Numbers:
        """Put NaN on the last axis for the rows of the table that had missing values."""
        if self.cases is None or self.cases.positions is None:
            return values
        whole = np.full((*values.shape[:-1], self.cases.table.size), np.nan)
        whole[..., self.cases.positions] = values
        return whole
