"""The rows that a prediction is about: the fitted ones, or new ones."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.formula.columns import Column, Numbers
from zijax.formula.expressions import Scope
from zijax.formula.recipe import Cases, check_calls, variables_of
from zijax.formula.table import Table, as_table
from zijax.inference.inputs import Data, NumbersOrName
from zijax.inference.linear_target import Target
from zijax.models.rows import Rows
from zijax.numerics.arrays import Values
from zijax.problem.binding import read_weights
from zijax.problem.coded import designs_for
from zijax.problem.operations import Operation
from zijax.problem.prior_weights import with_prior_weights
from zijax.problem.problem import Problem
from zijax.problem.response import (
    check_trials,
    read_counts,
    read_response,
    read_trials,
    response_texts,
)
from zijax.problem.specification import first_answer
from zijax.problem.structure import places_of


def read_random(problem: Problem, random: str | None, default: str = "conditional") -> str:
    """What to do with the random effects."""
    if random is None:
        return default if problem.dependence.has_random_effects else "conditional"
    if not problem.dependence.has_random_effects:
        raise ModelError("random= applies to a fit with random effects or an AR1 state.")
    check_choice("random", random, ("conditional", "population", "zero"))
    return random


def _with_trials(
    problem: Problem, table: Table, trials: NumbersOrName | None, more: list[str]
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


def _placing_columns(problem: Problem, table: Table, random: str, drawing: bool) -> list[str]:
    """Those that say where a new row belongs, if that matters."""
    if not drawing and (problem.dependence.has_linear_predictors or random != "conditional"):
        return []
    structure = problem.specification.structure
    # A lag that the data give by its name needs no time.
    is_serial = any(feature.is_serial for feature in problem.features)
    names = structure.columns if drawing or is_serial else structure.grouping_columns
    if absent := [name for name in names if name not in table.names]:
        other = problem.dependence.has_random_effects and not drawing
        raise DataError(
            f"The data have no column {absent[0]!r}, which says where each row belongs."
            + " For rows of unknown group, pass random='population'." * other
        )
    return names


def target_of(
    problem: Problem,
    data: Data | None,
    trials: NumbersOrName | None = None,
    need_trials: bool = True,
    random: str = "conditional",
    drawing: bool = False,
    keep: Sequence[str] = (),
) -> Target:
    """With `drawing`, the rows are for a simulation, which supplies its own responses.

    `keep` names more columns that new rows need.
    """
    problem.features.require(Operation.SIMULATION if drawing else Operation.PREDICTION)
    need_weights = need_trials or problem.dependence.is_recursive
    need_trials = need_weights and problem.model.has_trials
    if trials is not None and not (need_trials and data is not None):
        raise ModelError("trials= applies to new data for a binomial family, where they matter.")
    if data is None:
        problem.require_rows("Work on the rows used", "Pass some rows as data=, if it takes them.")
        own = first_answer(feature.fitted_target(problem, random) for feature in problem.features)
        return own or Target(problem.rows.select(slice(problem.size)))
    if (table := as_table(data)).size == 0:
        raise DataError("The data have no rows.")
    structure = problem.specification.structure
    known: dict[str, Numbers] = {}
    table = with_prior_weights(problem, table.with_labels(problem.label_columns), need_weights)
    more = [*_placing_columns(problem, table, random, drawing), *keep]
    table = problem.specification.with_derived_columns(table, problem.history)[0]
    for feature in problem.features if drawing else ():
        table = feature.for_drawing(problem, table)
    if need_trials:
        cases, known["trials"] = _with_trials(problem, table, trials, more)
        check_trials(problem.specification, known["trials"], cases)
    else:
        cases = problem.recipe.select(table, more)
    if cases.size and set(structure.columns) <= set(more):
        problem.specification.check_rows(cases, fitting=False)
    return target_from(problem, cases, known, random, drawing)


def target_from(
    problem: Problem,
    cases: Cases,
    known: Mapping[str, Values],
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
        name: np.asarray(designs.pop(name))
        for name, terms in problem.recipe.parts.items()
        if terms.random
    }
    rows = Rows(None, np.ones(cases.size), designs, {**offsets, **known})
    if cases.size == 0:
        return Target(rows, cases)
    for feature in problem.features:
        if own := feature.new_target(problem, Target(rows, cases), slopes, random, drawing):
            return own
    if drawing:
        structure = problem.specification.structure
        rows = rows.replace(context=places_of(structure, cases.columns, cases.size))
    return Target(rows, cases)


def observed_target(problem: Problem, data: Data, weights: NumbersOrName | Column | None) -> Target:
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
