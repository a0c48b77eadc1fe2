"""Rows to predict whose predictors are linear in the coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.compilation.host import host
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.models.banded import Banded
from zijax.models.rows import Rows
from zijax.models.stacked import Stacked, dense, row_products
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
        spans, ones = self.rows.spans(model), np.ones((1, self.rows.size))
        x = {p: ones if (own := self.rows.designs[p]) is None else own for p in spans}
        x = jax.tree.map(np.asarray, x)
        matrix = np.asarray(matrix)
        return np.transpose(
            [[row_products(x[b], matrix[spans[b], spans[a]], x[a]) for a in spans] for b in spans]
        )

    def _is_sparse(self, fitted: Fitted) -> bool:
        """Whether the gradients are those of this class, and better not made."""
        parameters = fitted.problem.parameters
        return type(self) is Target and parameters.is_wide and parameters.constraints is None

    def variances(self, fitted: Fitted, by_part: Predictors, matrix: Matrix) -> Numbers:
        """Of each row's quantity with these slopes, if the coefficients have this covariance."""
        if not self._is_sparse(fitted):
            gradients = self.gradients(fitted, by_part)
            return np.sum(matrix @ gradients * gradients, axis=0)
        slopes = np.array([np.broadcast_to(own, self.rows.size) for own in by_part.values()])
        products = self.predictor_products(fitted.problem.model, matrix)
        return np.einsum("an,nab,bn->n", slopes, products, slopes)

    def undetermined(self, fitted: Fitted, by_part: Predictors) -> Bool[np.ndarray, " rows"]:
        """As `Maximum.undetermined`, of those quantities."""
        maximum = fitted.maximum
        loose, firm = (
            self.variances(fitted, by_part, m) for m in (maximum.flat, maximum.covariance)
        )
        return loose > 10 * firm

    def errors(self, fitted: Fitted, by_part: Predictors) -> Numbers:
        """As `Fitted.errors_of`, of those quantities."""
        if not self._is_sparse(fitted):
            return fitted.errors_of(self.gradients(fitted, by_part))
        found = np.sqrt(np.maximum(self.variances(fitted, by_part, fitted.covariance), 0))
        is_firm = not fitted.maximum.flat.any()
        return found if is_firm else np.where(self.undetermined(fitted, by_part), np.nan, found)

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
