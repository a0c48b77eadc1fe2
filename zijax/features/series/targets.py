"""New rows of a series whose predictors follow the responses before them."""

from collections.abc import Mapping

import numpy as np

from zijax.errors import DataError
from zijax.formula.columns import Column, Numbers, joined, level_text
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.recipe import Cases, variables_of
from zijax.formula.syntax import parse_expression
from zijax.inference.joint_target import JointTarget, after_fitted_rows, with_placeholders
from zijax.models.rows import Context, Rows
from zijax.numerics.decimals import as_whole
from zijax.problem.places import earlier_rows, where_in_series
from zijax.problem.problem import Problem
from zijax.problem.response import response_texts, yes_as_one
from zijax.problem.structure import Structure, places_of


def refuse_gaps(structure: Structure, columns: Mapping[str, Column], size: int, name: str) -> None:
    places = places_of(structure, columns, size)
    order = np.lexsort((places.time, places.series))
    skips = (np.diff(places.series[order]) == 0) & (np.diff(places.time[order]) > 1)
    if skips.any():
        before, after = places.time[order[np.argmax(skips) :][:2]]
        raise DataError(
            f"The time {structure.time!r} jumps from {level_text(before)} to {level_text(after)}"
            f"{where_in_series(structure, columns, order[np.argmax(skips)])}, as rows are absent "
            f"or have missing values. {name} needs unbroken series: "
            "fill the gap, or give each stretch its own group=. lag() and AR1 allow gaps."
        )


def _responses_so_far(problem: Problem, cases: Cases) -> Numbers:
    """NaN where the data do not give one."""
    expression, table = parse_expression(response_texts(problem.specification)[0]), cases.table
    if not set(names := variables_of([expression.text], table)) <= set(table.names):
        return np.full(cases.size, np.nan)
    columns: dict[str, Column] = {name: cases.take(table.column(name)) for name in names}
    y = yes_as_one(evaluate(expression, Scope(columns, problem.recipe.functions, {})))
    what, support = f"The response {expression.label!r}", problem.law.support
    if not isinstance(y, np.ndarray):
        cases.numbers(y, what)
    y = as_whole(y) if support.discrete else y
    cases.refuse(~np.isnan(y) & ~support.contains(y), y, what, f"This model takes {support}.")
    return y


def with_past(problem: Problem, rows: Rows, cases: Cases, name: str, drawing: bool) -> JointTarget:
    """A series that the fit knows goes on from its fitted rows before the first of these."""
    y = _responses_so_far(problem, cases)
    structure, size = problem.specification.structure, problem.size
    columns = {n: joined(problem.columns[n], cases.columns[n]) for n in structure.keys}
    places = places_of(structure, columns, size + rows.size)
    series, time = places.series, places.time
    first = np.full(series.max() + 1, np.inf)
    np.minimum.at(first, series[size:], time[size:])
    kept = np.flatnonzero(np.isfinite(first[series[:size]]) & (time[:size] < first[series[:size]]))
    used = np.r_[kept, size + np.arange(rows.size)]
    refuse_gaps(
        structure, {name: column[used] for name, column in columns.items()}, len(used), name
    )
    before = earlier_rows(Context(series[size:], time[size:]), 1)
    if not drawing and (blind := (before >= 0) & np.isnan(y[before])).any():
        raise DataError(
            f"The prediction of {cases.row_name(np.argmax(blind))} needs the response at the "
            "time before, which the data lack. To look further ahead, use forecast()."
        )
    y = np.where(np.isnan(y), problem.law.support.example, y)
    whole = after_fitted_rows(problem, kept, with_placeholders(problem, rows, y), cases, {})
    return JointTarget.among(whole, rows, cases, model=problem.model)
