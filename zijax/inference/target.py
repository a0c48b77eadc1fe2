"""The rows that a prediction is about: the fitted ones, or new ones."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.features.mixed.blocks import check_rows
from zijax.features.mixed.latent import Latent
from zijax.features.series.filtered import Filtered
from zijax.formula.columns import Column, Numbers
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.recipe import Cases, check_calls, variables_of
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table, as_table
from zijax.inference import joint_target
from zijax.inference.linear_target import Target
from zijax.models.dependent import Joint
from zijax.models.rows import Rows
from zijax.numerics.decimals import as_whole
from zijax.problem.binding import read_weights
from zijax.problem.coded import designs_for
from zijax.problem.places import earlier_rows, places_of, with_lags
from zijax.problem.problem import Problem
from zijax.problem.response import (
    check_trials,
    lags_of_responses,
    read_counts,
    read_response,
    read_trials,
    response_texts,
    yes_as_one,
)


def read_random(problem: Problem, random: Any, default: str = "conditional") -> str:
    """What to do with the random effects."""
    if random is None:
        return default if isinstance(problem.model, Latent) else "conditional"
    if not isinstance(problem.model, Latent):
        raise ModelError("random= applies to a fit with random effects or an AR1 state.")
    check_choice("random", random, ("conditional", "population", "zero"))
    return random


def _with_trials(
    problem: Problem, table: Table, trials: Any, more: list[str]
) -> tuple[Cases, Numbers]:
    specification, recipe = problem.specification, problem.recipe
    if trials is not None:
        given = table.named_or_aligned(
            np.full(table.size, trials) if isinstance(trials, Real) else trials, "trials"
        )
        cases = recipe.select(table, more, [given])
        return cases, read_counts(cases.take(given), "trials", cases)
    texts = response_texts(specification)
    names = variables_of(texts, table) if len(texts) == 2 else []
    if absent := [name for name in names if name not in table.names]:
        raise DataError(
            f"The number of trials is unknown, as the data have no column {absent[0]!r}. Pass "
            "trials=, a number or a column; trials=1 gives probabilities."
        )
    check_calls(texts if names else [], recipe.functions)
    cases = recipe.select(table, names + more)
    return cases, read_trials(specification, cases, Scope(cases.columns, recipe.functions, {}))


def _with_drawn_lags(problem: Problem, table: Table) -> Table:
    """A lagged response that is missing gets a stand-in, if a simulation will have drawn it."""
    structure = problem.specification.structure
    lags = [lag for own in lags_of_responses(problem.specification) for lag in own]
    given: Any = {lag.name: table.column(lag.name) for lag in lags}
    cases = Cases.of(table, [n for n in problem.columns if n not in given])
    if not (lags and cases.size):
        return table
    places, drawn = (
        places_of(structure, cases.columns, cases.size),
        np.ones(cases.size, bool),
    )
    needs = [(earlier_rows(places, g.distance), cases.take(given[g.name])) for g in lags]
    while True:
        met = np.all([~np.isnan(known) | ((row >= 0) & drawn[row]) for row, known in needs], axis=0)
        if np.array_equal(met, drawn):
            break
        drawn = met
    filled = np.isin(np.arange(table.size), cases.take(np.arange(table.size))[drawn])
    example = problem.law.support.example
    return table.with_columns(
        {name: np.where(filled & np.isnan(v), example, v) for name, v in given.items()}
    )


def _placing_columns(problem: Problem, table: Table, random: str, drawing: bool) -> list[str]:
    """Those that say where a new row belongs, if that matters."""
    if not (drawing or (isinstance(problem.model, Joint) and random == "conditional")):
        return []
    structure = problem.specification.structure
    # A lag that the data give by its name needs no time.
    names = structure.columns if drawing or structure.dependence else structure.grouping_columns
    if absent := [name for name in names if name not in table.names]:
        other = isinstance(problem.model, Latent) and not drawing
        raise DataError(
            f"The data have no column {absent[0]!r}, which says where each row belongs."
            + " For rows of unknown group, pass random='population'." * other
        )
    return names


def target_of(
    problem: Problem,
    data: Any,
    trials: Any = None,
    need_trials: bool = True,
    random: str = "conditional",
    drawing: bool = False,
    keep: Sequence[str] = (),
) -> Target:
    """With `drawing`, the rows are for a simulation, which supplies its own responses.

    `keep` names more columns that new rows need.
    """
    need_trials = (need_trials or isinstance(problem.model, Filtered)) and problem.model.has_trials
    if trials is not None and not (need_trials and data is not None):
        raise ModelError("trials= applies to new data for a binomial family, where they matter.")
    if data is None:
        problem.require_rows("Work on the rows used", "Pass some rows as data=, if it takes them.")
        if isinstance(problem.model, Joint):
            return joint_target.of_fitted_rows(problem, random)
        return Target(problem.rows.select(slice(problem.size)))
    if (table := as_table(data)).size == 0:
        raise DataError("The data have no rows.")
    structure, known = problem.specification.structure, {}
    table = table.with_labels(problem.label_columns)
    more = [*_placing_columns(problem, table, random, drawing), *keep]
    table = with_lags(structure, table, problem.history)[0]
    table = _with_drawn_lags(problem, table) if drawing and structure.lags else table
    if need_trials:
        cases, known["trials"] = _with_trials(problem, table, trials, more)
        check_trials(problem.specification, known["trials"], cases)
    else:
        cases = problem.recipe.select(table, more)
    if cases.size and set(structure.columns) <= set(more):
        check_rows(structure, cases, fitting=False)
    return target_from(problem, cases, known, random, drawing)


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


def target_from(
    problem: Problem,
    cases: Cases,
    known: dict[str, Any],
    random: str = "conditional",
    drawing: bool = False,
) -> Target:
    designs, offsets, broken = designs_for(problem, cases)
    if broken:
        (part, term), row = next(iter(broken.items()))
        warn(
            f"The {part} term {term!r} was redundant in the fitted data but is not in "
            f"{cases.row_name(row)}. Its effect is unknown and is taken as zero."
        )
    slopes = {
        name: designs.pop(name) for name, terms in problem.recipe.parts.items() if terms.random
    }
    rows = Rows(None, np.ones(cases.size), designs, offsets | known)  # type: ignore[arg-type]
    if cases.size == 0:
        return Target(rows, cases)
    if isinstance(problem.model, Filtered):
        y = _responses_so_far(problem, cases)
        return joint_target.with_past(problem, rows, cases, y, drawing)
    if isinstance(problem.model, Latent):
        if random == "conditional":
            return joint_target.with_effects(problem, rows, cases, slopes)
        return joint_target.apart(problem, rows, cases, slopes, random)
    if drawing:
        structure = problem.specification.structure
        rows = rows.replace(context=places_of(structure, cases.columns, cases.size))
    return Target(rows, cases)


def observed_target(problem: Problem, data: Any, weights: Any) -> Target:
    """Other independent rows, with their responses and weights."""
    specification, table = problem.specification, as_table(data)
    beside = [] if weights is None else [table.named_or_aligned(weights, "weights")]
    cases = problem.recipe.select(table, variables_of(response_texts(specification), table), beside)
    if cases.size == 0:
        raise DataError("The data have no complete rows.")
    frequencies = read_weights(cases, next(iter(beside), None), weights)
    scope = Scope(cases.columns, problem.recipe.functions, {})
    y, known = read_response(specification, cases, scope, frequencies, whole=False)
    rows = target_from(problem, cases, known).rows
    return Target(rows.replace(response=y, weights=frequencies), cases)
