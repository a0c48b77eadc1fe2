"""Bind a model to data: check, code, scale and pad them for the solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zijax.errors import DataError, FormulaError, ModelError
from zijax.features.mixed.blocks import (
    check_effects,
    check_rows,
    context_of,
    own_designs,
    require_room_to_integrate,
    with_components,
)
from zijax.features.mixed.terms import slopes_name
from zijax.features.ties.options import with_slopes
from zijax.features.ties.tie import Tie, tied_designs
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing
from zijax.formula.expressions import Scope, evaluate, plain_parts, used_as_labels
from zijax.formula.parser import Terms, parse_terms, uses_dot
from zijax.formula.recipe import Cases, Recipe, check_calls, variables_of
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table, as_table
from zijax.models.rows import Rows
from zijax.numerics.arrays import all_whole
from zijax.numerics.decimals import as_whole
from zijax.numerics.spans import coordinates_in
from zijax.parallel.padding import pad, pad_all, padded_size
from zijax.problem.dependence import GEE
from zijax.problem.designs import as_copies, check_functions, learn_designs, require_distinct
from zijax.problem.places import with_lags
from zijax.problem.problem import Problem, observations_in
from zijax.problem.response import read_response, response_texts
from zijax.problem.specification import Specification


def _refuse_empty_probabilities(specification: Specification, parts: dict[str, Terms]) -> None:
    random = {term.part for term in specification.structure.random}
    for part in set(specification.probability_parts) - random - set(specification.tied):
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
        taken = {*reserved, *structure.columns, *(lag.name for lag in structure.lags)}
        taken |= {*variables_of([*response_texts(specification), *offsets], table)}
        others = tuple(name for name in table.names if name not in taken)
    parts = {part: parse_terms(text, others) for part, text in formulas.items()}
    _refuse_empty_probabilities(specification, parts)
    return parts | {
        slopes_name(k): replace(parse_terms(term.effects, others), random=True)
        for k, term in enumerate(structure.random)
    }


def columns_used(
    specification: Specification, parts: dict[str, Terms], table: Table, functions: Mapping
) -> tuple[list[str], list[str]]:
    """By the response, and by the predictors."""
    texts = [text for terms in parts.values() for text in terms.expressions]
    left_side = response_texts(specification)
    check_calls([*left_side, *texts], functions)
    responses = {parse_expression(t).key for t in left_side[: 1 + specification.is_pair]}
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


def _without_unusable(
    cases: Cases, idle: np.ndarray, texts: list[str], functions: Mapping
) -> Cases:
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
    if not unusable.any():
        return cases
    kept = cases.take(np.arange(cases.table.size))[~unusable]
    return Cases(cases.table, {k: column[~unusable] for k, column in cases.columns.items()}, kept)


def _refuse_no_rows(table: Table, names: list[str]) -> None:
    if table.size == 0:
        raise DataError("The data have no rows.")
    empty = [name for name in names if Cases.of(table, [name]).size == 0]
    cause = f"column {empty[0]!r} is missing in every row" if empty else "each has a missing value"
    raise DataError(f"No rows are left: {cause}. Fill in values, or leave such columns out.")


def read_weights(cases: Cases, given: Column | None, name: Any, whole: bool = True) -> Numbers:
    if given is None:
        return np.ones(cases.size)
    what = f"The weight {name!r}" if isinstance(name, str) else "The weight"
    weights = cases.numbers(cases.take(given), what)
    rounded = as_whole(weights)
    if all_whole(rounded) and np.array_equal(rounded != 0, weights != 0):
        weights = rounded
    cases.refuse(weights < 0, weights, what, "Weights are frequencies and cannot be negative.")
    if whole and not weights.any():
        raise DataError(f"{what} is zero in every row, so there are no rows to fit.")
    return weights


def _require_identified(problem: Problem, tie: Tie) -> None:
    """A slope needs something to multiply that the free terms cannot give."""
    counted, (slopes, width, _) = problem.rows.weights > 0, tie.groups.shape
    design = np.asarray(problem.rows.designs[tie.part])
    penalized = sum(len(term.penalized) for term in problem.smooths if term.part == tie.part)
    free, offsets, main = np.split(design, [len(design) - width - slopes, len(design) - width])
    free, groups = free[: len(free) - penalized], problem.specification.tied[tie.part].groups
    for group, offset, name in zip(tie.groups, offsets, groups or [None], strict=True):
        columns = np.vstack([group.T @ main, offset])[:, counted]
        what = "The main predictor" if name is None else f"The tied group {name!r}"
        if np.all(np.ptp(columns, axis=1) <= 1e-12 * np.abs(columns).max(axis=1)):
            raise ModelError(
                f"{what} is constant, so a slope on it is not identified. Give the main formula a "
                "covariate that varies, or use '~ 1' in place of Tied."
            )
        if (
            len(free) > tie.intercept
            and not np.isnan(coordinates_in(free[:, counted], columns)).any()
        ):
            raise ModelError(
                f"{what} is a combination of the terms in free=, so a slope on it is not "
                "identified. Take a term out of free=."
            )


def completed(problem: Problem, integrated: bool = True) -> Problem:
    """With the columns and names of its ties and variance components, once all are sound."""
    specification, rows = problem.specification, problem.rows
    if problem.smooths:
        specification.refuse_local(
            "s() or te()", "Use s() in that part too, or bs() in the others."
        )
    elif specification.smoothing is not None:
        raise ModelError("smoothing= needs s() or te() in a formula to apply to.")
    structure = specification.structure
    if problem.smooths and isinstance(structure.dependence, GEE):
        specification.refuse_dependence("s() or te()", "Use bs(), or cluster= alone.")
    if structure.is_latent:
        check_effects(problem.named_blocks, rows.context, rows.weights)
        if integrated:
            require_room_to_integrate(problem.model, rows.size)
        rows = rows.replace(designs=rows.designs | own_designs(problem.model, rows.size))
        names = with_components(problem.names, structure, problem.recipe)
        return replace(problem, rows=rows, names=names)
    if not problem.ties:
        return problem
    require_distinct(names := with_slopes(problem.names, specification.tied))
    designs = tied_designs(problem.ties, rows.designs, rows.offsets, rows.size)
    problem = replace(problem, rows=rows.replace(designs=designs), names=names)
    for tie in problem.ties:
        _require_identified(problem, tie)
    return problem


def bind(
    specification: Specification,
    data: Any,
    weights: Any = None,
    cluster: Any = None,
    functions: Mapping[str, Callable] | None = None,
    parts: dict[str, Terms] | None = None,
    whole: bool = True,
    learned: Recipe | None = None,
    keep: Sequence[str] = (),
    sampled: bool = False,
) -> Problem:
    """`parts` are given if `.` was expanded already. For `whole`, see `read_response`.

    `keep` names more columns that the rows need. A `sampled` model has dense designs, and takes no
    integrals.
    """
    functions, table = check_functions(functions), as_table(data)
    beside = {"weights": weights, "cluster": cluster}
    reserved = [name for name in beside.values() if isinstance(name, str)] + [*keep]
    parts, structure = parts or parse_parts(specification, table, reserved), specification.structure
    if weights is not None and structure.time is not None:
        raise ModelError("Weights are copies of a row, and a series cannot repeat a time.")
    table = table.with_labels(label_columns(specification, parts, functions, keep))
    table, history = with_lags(structure, table)
    responses, predictors = columns_used(specification, parts, table, functions)
    predictors = list(dict.fromkeys([*predictors, *keep]))
    readers = {"weights": table.named_or_aligned, "cluster": table.labels}
    extras = {key: readers[key](v, key) for key, v in beside.items() if v is not None}
    names = list(dict.fromkeys(responses + predictors))
    cases = Cases.of(table, names, extras.values())
    if weights is not None and not isinstance(given := extras["weights"], Factor):
        texts = [
            *response_texts(specification),
            *(t for p in parts.values() for t in p.expressions),
        ]
        cases = _without_unusable(cases, cases.take(given) == 0, texts, functions)
    if cases.size == 0:
        _refuse_no_rows(table, names)
    check_rows(structure, cases)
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
    if (
        specification.local
        and np.isin(y[frequencies > 0], specification.inflated + specification.hurdles).all()
    ):
        raise DataError("Every response is the inflated value, which leaves no curve to fit.")
    designs = learn_designs(
        parts,
        cases,
        copies,
        functions,
        learned,
        specification.locals,
        size,
        not (specification.tied or structure or sampled),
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
            pad(frequencies, length, 0),  # type: ignore[arg-type]
            designs.matrices,
            {part: pad(offset, length) for part, offset in (designs.offsets | known).items()},  # type: ignore[misc]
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
    problem.require_whole_units(problem.clusters)
    return completed(problem, integrated=not sampled)
