"""The columns of a design, which must be known for every row of the sample."""

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
from jaxtyping import Bool

from zijax.errors import DataError
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.recipe import Cases, check_calls, variables_of
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table


def _require_complete(table: Table, column: Column, argument: str) -> None:
    if (missing := is_missing(column)).any():
        raise DataError(
            f"{argument} is missing in {table.row_name(int(np.argmax(missing)))}. The design must "
            "be known for every row: fill it in, or drop the rows that are not in the sample."
        )


def complete_labels(table: Table, given: object, argument: str) -> Factor:
    _require_complete(table, column := table.labels(given, argument), argument)
    return as_factor(column).without_unused()


def complete_numbers(table: Table, given: object, argument: str) -> Numbers:
    given = np.full(table.size, given) if isinstance(given, Real) else given
    _require_complete(table, column := table.named_or_aligned(given, argument), argument)
    cases = Cases.of(table, [])
    values = cases.numbers(column, argument)
    cases.refuse(values < 0, values, argument, "It cannot be negative.")
    return values


def in_domain(
    table: Table, domain: object, functions: Mapping[str, Callable]
) -> Bool[np.ndarray, " rows"]:
    """A row for which the condition is unknown is left out, as a row with missing values is."""
    if domain is None:
        return np.ones(table.size, bool)
    if isinstance(domain, str) and domain not in table.names:
        check_calls([domain], functions)
        cases = Cases.of(table, variables_of([domain], table))
        found = evaluate(parse_expression(domain), Scope(cases.columns, functions, {}))
    else:
        cases = Cases.of(table, [], [column := table.named_or_aligned(domain, "domain")])
        found = cases.take(column)
    if isinstance(found, Factor) and set(found.levels) <= {"False", "True"}:
        found = np.array([level == "True" for level in found.levels])[found.codes]
    if (
        isinstance(found, Factor)
        or np.shape(found) != (cases.size,)
        or not np.isin(found, (0, 1)).all()
    ):
        raise DataError("domain must be true or false for each row, as 'age >= 65' is.")
    inside = np.zeros(table.size, bool)
    inside[cases.take(np.arange(table.size))] = found
    if not inside.any():
        raise DataError("No row is in the domain.")
    return inside
