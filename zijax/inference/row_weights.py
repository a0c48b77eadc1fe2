"""The weights of rows that are given to a fit to average over."""

from numbers import Real

import numpy as np

from zijax.errors import DataError, ModelError, warn
from zijax.formula.columns import Column
from zijax.formula.recipe import Cases, variables_of
from zijax.formula.table import Table, as_table
from zijax.inference.inputs import Data, NumbersOrName
from zijax.problem.binding import read_weights
from zijax.problem.problem import Problem
from zijax.problem.response import response_texts
from zijax.problem.rows_used import rows_used_of

WEIGHTS = "(weights)"
"""The column that `with_weights` adds."""


def _is_fitted_table(problem: Problem, table: Table) -> bool:
    if (
        problem.streamed
        or table.size != problem.table_size
        or not set(problem.columns) & set(table.names)
    ):
        return False
    try:
        rows_used_of(problem, table, [])
    except DataError:
        return False
    return True


def weights_of(problem: Problem, table: Table, weights: NumbersOrName | None) -> Column | None:
    """Those given; or else the fit's, by their column's name or because these are its rows."""
    if weights is not None:
        given = np.full(table.size, weights) if isinstance(weights, Real) else weights
        return table.named_or_aligned(given, "weights")
    if problem.weights_name in table.names:
        return table.column(problem.weights_name)
    own = np.asarray(problem.rows.weights[: problem.size])
    if problem.weights_name is None and (problem.streamed or np.all(own == own[0])):
        return None
    if _is_fitted_table(problem, table):
        found = np.full(table.size, np.nan)
        found[problem.row_index] = own
        return found
    # A grid of chosen values has no responses, and no use for weights.
    responses = variables_of(response_texts(problem.specification), table)
    if table.size > 1 and set(responses) <= set(table.names):
        warn(
            "The fit has weights, but those of these rows are unknown, so the rows count equally. "
            "Pass weights=, which may be 1."
        )
    return None


def with_weights(
    problem: Problem, data: Data | None, weights: NumbersOrName | None
) -> tuple[Table | None, list[str]]:
    """The table, and the columns to keep of it. Rows without weight are marked as missing."""
    if data is None:
        if weights is not None:
            raise ModelError(
                "weights= applies to the rows of data=. The fitted rows have their own."
            )
        return None, []
    table = as_table(data)
    if table.size == 0 or (given := weights_of(problem, table, weights)) is None:
        return table, []
    cases, found = Cases.of(table, [], [given]), np.full(table.size, np.nan)
    found[cases.take(np.arange(table.size))] = read_weights(cases, given, weights)
    return table.with_columns({WEIGHTS: np.where(found > 0, found, np.nan)}), [WEIGHTS]
