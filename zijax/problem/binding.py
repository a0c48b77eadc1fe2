"""Bind a model to data: check, code, scale and pad them for the solver."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from zijax.errors import DataError, FormulaError, ModelError, NoUsableRows
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing
from zijax.formula.expressions import Scope, evaluate, plain_parts, used_as_labels
from zijax.formula.parser import Terms, parse_terms, uses_dot
from zijax.formula.recipe import (
    Cases,
    Recipe,
    check_calls,
    variables_of,
    whole_terms,
    within_breaks,
)
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table, as_table
from zijax.models.rows import Rows
from zijax.numerics.arrays import all_whole
from zijax.numerics.decimals import as_whole
from zijax.parallel.padding import pad, pad_all, padded_size
from zijax.problem.designs import as_copies, check_functions, learn_designs, require_distinct
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem, observations_in
from zijax.problem.response import read_response, response_texts
from zijax.problem.rows_used import require_whole_units
from zijax.problem.specification import Specification
from zijax.problem.structure import context_of
from zijax.solvers.restriction import all_designs


def _refuse_empty_probabilities(specification: Specification, parts: dict[str, Terms]) -> None:
    for part in set(specification.probability_parts) - specification.filled_parts:
        if not (parts[part].terms or parts[part].offsets):
            raise FormulaError(
                f"The {part} part has no term, which would fix its predictor at 0 and so its "
                "probability at about one half. For no inflation, leave out inflate= and hurdle=, "
                "and any '|'. For a constant probability write '~ 1', and to fix it, '~ 0 + "
                "offset(c)'."
            )


def parse_parts(
    specification: Specification, table: Table, reserved: list[str]
) -> dict[str, Terms]:
    """`.` stands for the columns that are not the response, weights, clusters or an offset."""
    formulas = {part: specification.formulas[part] for part in specification.model.parts}
    structure = specification.structure
    others: tuple[str, ...] = ()
    if any(map(uses_dot, formulas.values())):
        offsets = [text for f in formulas.values() for text in parse_terms(f, ("_",)).offsets]
        taken = {*reserved, *structure.columns, *specification.derived_columns}
        taken |= {*variables_of([*response_texts(specification), *offsets], table)}
        others = tuple(name for name in table.names if name not in taken)
    parts = {
        part: specification.changed_terms(part, parse_terms(text, others))
        for part, text in formulas.items()
    }
    _refuse_empty_probabilities(specification, parts)
    return parts | {
        name: replace(parse_terms(text, others), random=True)
        for feature in specification.features
        for name, text in feature.other_formulas.items()
    }


def columns_used(
    specification: Specification, parts: dict[str, Terms], table: Table, functions: Mapping
) -> tuple[list[str], list[str]]:
    """By the response, and by the predictors."""
    texts = [text for terms in parts.values() for text in terms.expressions]
    left_side = response_texts(specification)
    check_calls([*left_side, *texts], functions)
    responses = {parse_expression(t).key for t in left_side[: specification.response_count]}
    if responses & {parse_expression(t).key for t in texts}:
        raise FormulaError(f"The response {specification.response!r} is also among the predictors.")
    predictors = [*variables_of(texts, table), *specification.structure.columns]
    return variables_of(left_side, table), list(dict.fromkeys(predictors))


def label_columns(
    specification: Specification,
    parts: dict[str, Terms],
    functions: Mapping,
    keep: Sequence[str] = (),
) -> list[str]:
    """Those whose values only tell rows apart."""
    texts = [*response_texts(specification), *(t for p in parts.values() for t in p.expressions)]
    uses = used_as_labels(map(parse_expression, texts), functions)
    uses = dict.fromkeys([*specification.structure.label_columns, *keep], True) | uses
    return [name for name, is_label in uses.items() if is_label]


def without_unusable(cases: Cases, idle: np.ndarray, texts: list[str], functions: Mapping) -> Cases:
    """An `idle` row counts for nothing. If a term is not finite there, it is taken as missing."""
    if not idle.any():
        return cases
    rows, unusable = np.flatnonzero(idle), np.zeros(cases.size, bool)
    scope = Scope({name: column[rows] for name, column in cases.columns.items()}, functions, {})
    for piece in (p for text in texts for p in plain_parts(parse_expression(text), functions)):
        if isinstance(value := evaluate(piece, scope), Factor):
            unusable[rows] |= is_missing(value)
        elif isinstance(value, np.ndarray) and value.shape[-1:] == rows.shape:
            unusable[rows] |= ~np.isfinite(np.atleast_2d(value)).all(axis=0)
    return cases.without(unusable)


def _refuse_no_rows(table: Table, names: list[str]) -> None:
    if table.size == 0:
        raise DataError("The data have no rows.")
    empty = [name for name in names if Cases.of(table, [name]).size == 0]
    cause = f"column {empty[0]!r} is missing in every row" if empty else "each has a missing value"
    raise DataError(f"No rows are left: {cause}. Fill in values, or leave such columns out.")


def read_weights(cases: Cases, given: Column | None, name: object, whole: bool = True) -> Numbers:
    if given is None:
        return np.ones(cases.size)
    what = f"The weight {name!r}" if isinstance(name, str) else "The weight"
    weights = cases.numbers(cases.take(given), what)
    rounded = as_whole(weights)
    if all_whole(rounded) and np.array_equal(rounded != 0, weights != 0):
        weights = rounded
    cases.refuse(weights < 0, weights, what, "Weights are frequencies and cannot be negative.")
    if whole and not weights.any():
        raise NoUsableRows(f"{what} is zero in every row, so there are no rows to fit.")
    return weights


def completed(problem: Problem, integrated: bool = True) -> Problem:
    """With the columns and the names that its features add, once they find it sound."""
    if not problem.features:
        return problem
    rows, names = problem.rows, problem.specification.with_names(problem.names, problem.recipe)
    require_distinct(names)
    designs = all_designs(problem.model, problem.restriction, rows.designs, rows.offsets, rows.size)
    problem = replace(problem, rows=rows.replace(designs=designs), names=names)
    for feature in problem.features:
        problem = feature.recoded(problem)
    for feature in problem.features:
        problem = feature.rescaled(problem)
    for feature in problem.features:
        feature.check_problem(problem, integrated)
    return problem


def bind(
    specification: Specification,
    data: object,
    weights: object = None,
    cluster: object = None,
    functions: Mapping[str, Callable] | None = None,
    parts: dict[str, Terms] | None = None,
    whole: bool = True,
    learned: Recipe | None = None,
    keep: Sequence[str] = (),
    sampled: bool = False,
    hessian: bool = False,
) -> Problem:
    """`parts` are given if `.` was expanded already. For `whole`, see `read_response`.

    `keep` names more columns that the rows need. A `sampled` model has dense designs, and takes no
    integrals. If a `hessian` will be needed, too wide a model is refused at once.
    """
    functions, table = check_functions(functions), as_table(data)
    beside = {"weights": weights, "cluster": cluster}
    reserved = [name for name in beside.values() if isinstance(name, str)] + [*keep]
    parts, structure = parts or parse_parts(specification, table, reserved), specification.structure
    if weights is not None:
        specification.features.require(Operation.WEIGHTS)
    if cluster is not None:
        specification.features.require(Operation.CLUSTERS)
    table = table.with_labels(label_columns(specification, parts, functions, keep))
    table, history = specification.with_derived_columns(table)
    responses, predictors = columns_used(specification, parts, table, functions)
    predictors = list(dict.fromkeys([*predictors, *keep]))
    readers = {"weights": table.named_or_aligned, "cluster": table.labels}
    extras = {key: readers[key](v, key) for key, v in beside.items() if v is not None}
    names = list(dict.fromkeys(responses + predictors))
    others = [*responses, *structure.columns, *keep]
    cases = Cases.of(table.with_sparse(whole_terms(parts, others)), names, extras.values())
    if weights is not None and not isinstance(given := extras["weights"], Factor):
        texts = [
            *response_texts(specification),
            *(t for p in parts.values() for t in p.expressions),
        ]
        cases = without_unusable(cases, cases.take(given) == 0, texts, functions)
        cases = within_breaks(
            cases, texts, functions, lambda rows: as_copies(read_weights(rows, given, weights))
        )
    if cases.size == 0:
        _refuse_no_rows(table, names)
    specification.check_rows(cases)
    frequencies = read_weights(cases, extras.get("weights"), weights)
    copies = frequencies if weights is None else as_copies(frequencies)
    y, known = read_response(
        specification,
        cases,
        Scope(cases.columns, functions, {}, copies),
        frequencies,
        whole,
    )

    size = observations_in(frequencies, "cluster" in extras)
    for feature in specification.features:
        feature.check_response(specification, y[..., frequencies > 0])
    designs = learn_designs(
        specification, parts, cases, copies, functions, learned, size, not sampled, hessian
    )
    if not designs.has_coefficients:
        raise ModelError("The formulas leave no coefficient to estimate.")
    length = padded_size(cases.size)
    context = context_of(structure, cases.columns, designs.slopes, cases.size)
    problem = Problem(
        specification,
        designs.recipe,
        Rows(
            pad(y, length),
            pad(frequencies, length, 0),
            designs.matrices,
            {part: pad(offset, length) for part, offset in (designs.offsets | known).items()},
            context=pad_all(context, length),
        ),
        cases.size,
        designs.scalings,
        designs.names,
        {name: cases.columns[name] for name in predictors},
        cases.positions,
        table.size,
        as_factor(cases.take(extras["cluster"])).without_unused() if "cluster" in extras else None,
        cluster if isinstance(cluster, str) else None,
        table.index,
        history=history,
        weights_name=weights if isinstance(weights, str) else None,
    )
    require_whole_units(problem, problem.clusters)
    return completed(problem, integrated=not sampled)


def bind_with_columns(
    specification: Specification,
    table: Table,
    weights: object,
    cluster: object,
    functions: Mapping[str, Callable],
    added: Mapping[str, Column],
    reserved: Iterable[object],
) -> tuple[Problem, dict[str, Column]]:
    """With the `added` columns on the rows used; a row that lacks one is dropped.

    The names among `reserved` are no predictors for `.`.
    """
    names = [name for name in (weights, cluster, *reserved) if isinstance(name, str)]
    parts, table = parse_parts(specification, table, names), table.with_columns(added)
    problem = bind(specification, table, weights, cluster, functions, parts, keep=[*added])
    columns = {name: own for name, own in problem.columns.items() if name not in added}
    return replace(problem, columns=columns), {name: problem.columns[name] for name in added}
