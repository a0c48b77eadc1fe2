"""The rows that a prediction is about: the fitted ones, or new ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import DataError, ModelError, warn
from zijax.families import Family
from zijax.formula.coded import designs_for
from zijax.formula.columns import Numbers
from zijax.formula.expressions import Scope
from zijax.formula.problem import Problem
from zijax.formula.recipe import Selection, check_calls, variables_of
from zijax.formula.response import check_trials, read_counts, read_trials, response_texts
from zijax.formula.table import Table, as_table
from zijax.inference.fitted import Fitted
from zijax.models.banded import Banded
from zijax.models.rows import Rows
from zijax.models.stacked import Stacked, dense
from zijax.parallel.memory import require_memory


@dataclass(frozen=True)
class Target:
    """The rows to predict, with the designs scaled as for the fit."""

    rows: Rows
    selection: Selection | None = None
    """None for the fitted rows."""

    def predictors(self, fitted: Fitted) -> dict[str, Numbers]:
        eta = self.rows.predictors(fitted.problem.model, fitted.maximum.coef)
        return {name: np.broadcast_to(values, self.rows.size) for name, values in eta.items()}

    def gradients(self, by_part: Mapping[str, Numbers]) -> Float[np.ndarray, "coefficients rows"]:
        """Derivatives by the coefficients, from each row's derivatives by its predictors."""
        return np.concatenate([self._matrix(part) * v for part, v in by_part.items()])

    def _matrix(self, part: str) -> Numbers:
        design = self.rows.designs[part]
        if (
            isinstance(design, Banded | Stacked)
            and (needed := 32 * len(design) * self.rows.size) > 2**27
        ):
            what = f"The errors of {self.rows.size:,} rows on {len(design):,} columns"
            require_memory(needed, what, "Pass a sample of the rows as data=.")
        return np.ones((1, self.rows.size)) if design is None else dense(design)

    def predictor_products(
        self, model: Family, matrix: Any
    ) -> Float[np.ndarray, "rows parts parts"]:
        """X M X' for each row. With the coefficients' covariance, that of its predictors."""
        spans = self.rows.spans(model)
        x = {part: self._matrix(part) for part in spans}
        return np.transpose(
            [[np.sum(matrix[spans[b], spans[a]] @ x[a] * x[b], 0) for a in spans] for b in spans]
        )

    def frame(self, problem: Problem, columns: Mapping[str, Numbers]) -> pd.DataFrame:
        """A value for each row of the data, under its index."""
        index = problem.row_index if self.selection is None else self.selection.table.index
        return pd.DataFrame({name: self.spread(v) for name, v in columns.items()}, index)

    def spread(self, values: Numbers) -> Numbers:
        """Put NaN on the last axis for the rows of the table that had missing values."""
        if self.selection is None or self.selection.positions is None:
            return values
        whole = np.full((*values.shape[:-1], self.selection.table.size), np.nan)
        whole[..., self.selection.positions] = values
        return whole


def _with_trials(problem: Problem, table: Table, trials: Any) -> tuple[Selection, Numbers]:
    specification, recipe = problem.specification, problem.recipe
    if trials is not None:
        given = table.named_or_aligned(
            np.full(table.size, trials) if isinstance(trials, Real) else trials, "trials"
        )
        selection = recipe.select(table, beside=[given])
        return selection, read_counts(selection.take(given), "trials", selection)
    texts = response_texts(specification)
    names = variables_of(texts, table) if len(texts) == 2 else []
    if absent := [name for name in names if name not in table.names]:
        raise DataError(
            f"The number of trials is unknown, as the data have no column {absent[0]!r}. Pass "
            "trials=, a number or a column; trials=1 gives probabilities."
        )
    check_calls(texts if names else [], recipe.functions)
    selection = recipe.select(table, names)
    return selection, read_trials(
        specification, selection, Scope(selection.columns, recipe.functions, {})
    )


def target_of(problem: Problem, data: Any, trials: Any = None, need_trials: bool = True) -> Target:
    need_trials = need_trials and problem.model.has_trials
    if trials is not None and not (need_trials and data is not None):
        raise ModelError("trials= applies to new data for a binomial family, where they matter.")
    if data is None:
        problem.require_rows("Work on the rows used", "Pass some rows as data=, if it takes them.")
        return Target(problem.rows.select(slice(problem.size)))
    if (table := as_table(data)).size == 0:
        raise DataError("The data have no rows.")
    known = {}
    if need_trials:
        selection, known["trials"] = _with_trials(problem, table, trials)
        check_trials(problem.specification, known["trials"], selection)
    else:
        selection = problem.recipe.select(table)
    return target_from(problem, selection, known)


def target_from(problem: Problem, selection: Selection, known: dict[str, Any]) -> Target:
    designs, offsets, broken = designs_for(problem, selection)
    if broken:
        (part, term), row = next(iter(broken.items()))
        warn(
            f"The {part} term {term!r} was redundant in the fitted data but is not in "
            f"{selection.row_name(row)}. Its effect is unknown and is taken as zero."
        )
    return Target(Rows(None, np.ones(selection.size), designs, offsets | known), selection)  # type: ignore[arg-type]
