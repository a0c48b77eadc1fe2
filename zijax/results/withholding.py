"""Take the rows out of a fit, and keep the aggregates that its results need."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from zijax.errors import DataError, ModelError, held_warnings
from zijax.formula.columns import Column, Factor, Numbers, as_factor
from zijax.formula.memory import Learned
from zijax.formula.sparse import is_matrix
from zijax.formula.syntax import parse_expression
from zijax.inference.counterfactual import levels_of, regressors, single_column
from zijax.inference.fitted import Fitted
from zijax.inference.sampling import sampling_notes
from zijax.numerics.arrays import all_whole
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem, Streamed, weighted_average
from zijax.problem.withheld import Withheld
from zijax.results.archive import Stored
from zijax.results.summary import Report

_MOST_LEVELS = 20
"""Of a variable whose levels name no coefficient. More are a list of the data's values."""
_UNNAMED = "(weights given as an array)"
"""No table has this column, so an average over other rows warns that it lacks their weights."""


def _lone_levels(problem: Problem, column: Column) -> list[str]:
    """Those of a single row. The sample of a streamed fit cannot tell."""
    if problem.streamed:
        return []
    factor = as_factor(column)
    is_lone = (factor.counts() == 1) | (factor.counts(1.0 * problem.counted) == 1)
    return [factor.levels[k] for k in np.flatnonzero(is_lone)]


def _levels_in(learned: Learned) -> Iterator[str]:
    for name, value in learned.items():
        if isinstance(value, dict):
            yield from _levels_in(value)
        elif name == "levels":
            yield from value


def _named_levels(problem: Problem) -> Iterator[tuple[str, Column, tuple[str, ...]]]:
    """Those that the terms cannot do without, with a label and the column that has them."""
    recipe = problem.recipe
    with held_warnings():
        values = recipe.compute(problem.cases)[0]
    for text, coding in recipe.codings.items():
        if coding.levels:
            yield parse_expression(text).label, values[text], coding.levels
    for text, learned in recipe.learned.items():
        expression, levels = parse_expression(text), tuple(_levels_in(learned))
        for column in (problem.columns[n] for n in expression.variables if n in problem.columns):
            if levels and (isinstance(column, Factor) or len(np.unique(column)) <= len(levels)):
                yield expression.label, column, levels
    for name in regressors(problem):  # an indicator is a factor in all but name
        if (
            not isinstance(column := single_column(problem, name), Factor)
            and len(np.unique(column)) == 2
        ):
            yield name, column, as_factor(column).levels


def _require_shared_levels(problem: Problem) -> None:
    """A level's name is that row's covariate, and its coefficient gives away the response."""
    for label, column, levels in _named_levels(problem):
        if lone := sorted(set(_lone_levels(problem, column)).intersection(levels)):
            raise DataError(
                f"The level {lone[0]!r} of {label!r} has a single row, which a file without the "
                "data would give away. Merge it with another level, or drop the term."
            )


def _rough_spread(values: Numbers) -> float:
    """A power of two, which is all that the step of a difference needs."""
    quartiles = np.quantile(np.unique(values[np.isfinite(values)]), [0.25, 0.75])
    return float(2 ** np.round(np.log2(np.ptp(quartiles) or abs(quartiles[0]) or 1.0)))


def _kept_levels(
    problem: Problem, name: str, levels: list[str | float]
) -> list[str] | list[float] | None:
    column = single_column(problem, name)
    named = [
        len(coding.levels)
        for text, coding in problem.recipe.codings.items()
        if name in parse_expression(text).variables
    ]
    if len(levels) > max([_MOST_LEVELS, *named]) or _lone_levels(problem, column):
        return None
    if isinstance(column, Factor):
        return list(column[problem.counted].without_unused().levels)
    return sorted(map(float, levels))


def _counts(problem: Problem) -> Streamed:
    if problem.streamed:
        return problem.streamed._replace(checksum=[], identity=None)
    clusters = None
    if problem.clusters is not None:
        clusters = int(np.count_nonzero(problem.clusters.counts(problem.weights)))
    return Streamed(problem.size, problem.table_size, problem.nobs, clusters, [])


def aggregates_of(fitted: Fitted, groups: bool = True) -> dict[str, Stored]:
    found = {own.name: own.aggregates(fitted, groups) for own in fitted.problem.features}
    return {name: own for name, own in found.items() if own}


def without_data(fitted: Fitted, report: Report | None = None, groups: bool = True) -> Fitted:
    """Without `groups`, it has no labels and effects of the groups of random effects either."""
    problem = fitted.problem
    problem.features.require(Operation.SAVING_WITHOUT_DATA)
    if not (groups or problem.dependence.has_random_effects):
        raise ModelError("groups= applies to a fit with random effects.")
    if not fitted.converged:
        raise ModelError(
            f"This fit did not converge (status {fitted.status.label!r}), and without its data it "
            "could not be mended. Mend it first."
        )
    if problem.withheld:
        withheld = replace(problem.withheld, aggregates=aggregates_of(fitted, groups))
        return replace(fitted, problem=replace(problem, withheld=withheld))
    _require_shared_levels(problem)
    rows, counts = problem.rows.select(np.flatnonzero(problem.counted)), _counts(problem)
    levels, means, spreads = {}, {}, {}
    for name in (name for name in problem.recipe.kinds if not is_matrix(problem.columns[name])):
        column, found = single_column(problem, name), levels_of(problem, name)
        if found is None:
            spreads[name] = _rough_spread(np.asarray(column))
        elif kept := _kept_levels(problem, name, found):
            levels[name] = kept
        else:
            continue
        if not isinstance(column, Factor):
            means[name] = weighted_average(column, np.asarray(problem.rows.weights[: problem.size]))
    withheld = Withheld(
        levels,
        means,
        spreads,
        not problem.streamed,
        _rough_spread(rows.response) if problem.law.support.is_line else 1.0,
        bool(np.all(np.asarray(rows.offsets.get("trials", 1)) <= 1)),
        bool(all_whole(np.asarray(rows.weights))) and counts.nobs % 1 == 0,
        sampling_notes(problem, fitted.cov),
        report,
        aggregates_of(fitted, groups),
    )
    for feature in problem.features:
        fitted = feature.without_learned_rows(fitted)
    problem = fitted.problem
    if problem.weights_name is None and not problem.streamed and np.ptp(problem.weights):
        problem = replace(problem, weights_name=_UNNAMED)
    return replace(fitted, problem=problem.without_rows(counts, withheld))
