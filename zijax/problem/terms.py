"""Problems whose terms are learned but kept raw, regrouped or left out."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from zijax.errors import DataError, FormulaError
from zijax.formula.coding import Layout
from zijax.formula.columns import Numbers
from zijax.formula.expressions import has_smooth
from zijax.formula.parser import Terms
from zijax.formula.recipe import Recipe
from zijax.formula.scaling import Scaling
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.parallel.padding import pad
from zijax.problem.binding import bind
from zijax.problem.designs import (
    as_copies,
    check_functions,
    learn_designs,
    require_distinct,
    require_room,
)
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification


def bind_with_inputs(
    specification: Specification,
    table: Table,
    weights: object,
    cluster: object,
    functions: Mapping[str, Callable] | None,
    parts: dict[str, Terms],
    inputs: Mapping[str, Terms],
) -> Problem:
    """The recipe also learns the `inputs`, which belong to no linear predictor."""
    own = set(check_functions(functions))
    for text in (
        text for terms in (*parts.values(), *inputs.values()) for text in terms.expressions
    ):
        if has_smooth(parse_expression(text), own):
            raise FormulaError(
                f"{text!r} has a penalty of its own, which has no place here. Use bs()."
            )
    raw = {name: Terms(terms.terms, random=True) for name, terms in inputs.items()}
    return bind(specification, table, weights, cluster, functions, parts | raw, sampled=True)


def bind_unscaled(
    specification: Specification,
    table: Table,
    weights: object,
    cluster: object,
    functions: Mapping[str, Callable] | None,
    parts: dict[str, Terms],
) -> Problem:
    """Without designs, which `standardized` then supplies: there may be more columns than rows."""
    bare = {part: Terms(((),), terms.offsets) for part, terms in parts.items()}
    inputs = {f"inputs {part}": terms for part, terms in parts.items()}
    problem = bind_with_inputs(specification, table, weights, cluster, functions, bare, inputs)
    return replace(problem, recipe=replace(problem.recipe, parts=parts))


class Grouped(NamedTuple):
    problem: Problem
    groups: list[tuple[str, tuple[str, ...], np.ndarray]]
    """Each one's part, term and places among the coefficients."""


def _orthonormal(columns: Numbers, shares: Numbers, sizes: Numbers) -> Numbers:
    """The matrix that makes the columns orthonormal. Redundant directions become zero."""
    scales = np.sqrt(columns**2 @ shares)
    scales = np.divide(1, scales, 0 * scales, where=scales > 1e-12 * sizes)
    if len(columns) == 1:
        return scales[None]
    spreads, axes = np.linalg.eigh((own := scales[:, None] * columns) * shares @ own.T)
    return scales[:, None] * axes * np.where(spreads > 1e-11, np.maximum(spreads, 1e-11) ** -0.5, 0)


def standardized(problem: Problem, together: Mapping[str, bool]) -> Grouped:
    """Columns of mean 0 and variance 1. In parts that are `together`, a term's are orthonormal."""
    recipe, shares = problem.recipe, problem.weights / problem.weights.sum()
    require_room(recipe.layouts, problem.size)
    values, designs, scalings, groups, start = recipe.compute(problem.cases)[0], {}, {}, [], 0
    for part in problem.model.parts:
        layout = recipe.layouts[part]
        design, owners = np.empty((layout.width, problem.size)), layout.owners
        layout.fill(design, values)
        sizes, transform, centred = (
            np.abs(design).max(axis=1),
            np.zeros(2 * (layout.width,)),
            () in owners,
        )
        if np.any(sizes > 1e150):
            raise DataError(
                f"The column {layout.names[np.argmax(sizes)]!r} is too large. Rescale it."
            )
        means = design @ shares * np.array([centred and term != () for term in owners])
        design -= means[:, None]
        places: dict[tuple[str, ...] | int, list[int]] = {}
        for j, term in enumerate(owners):
            places.setdefault(term if together.get(part, True) else j, []).append(j)
        for own in map(np.array, places.values()):
            block = transform[np.ix_(own, own)] = _orthonormal(design[own], shares, sizes[own])
            design[own] = block.T @ design[own]
            groups.append((part, owners[own[0]], start + own))
        transform[:1] -= means @ transform
        designs[part] = None if owners == [()] else pad(design, problem.rows.size)
        scalings[part], start = (
            Scaling(transform, np.zeros((layout.width, 0)), ()),
            start + layout.width,
        )
    require_distinct(names := {part: recipe.layouts[part].names for part in problem.model.parts})
    rows = problem.rows.replace(designs=designs)
    return Grouped(replace(problem, rows=rows, scalings=scalings, names=names), groups)


def _formula(terms: Terms) -> str:
    texts = [":".join(term) for term in terms.terms if term] + [
        f"offset({o})" for o in terms.offsets
    ]
    return " + ".join(["0"] * (() not in terms.terms) + texts) or "1"


def _only(terms: Terms, kept: Collection[tuple[str, ...]]) -> Terms:
    return replace(terms, terms=tuple(t for t in terms.terms if not t or t in kept))


def is_recoded(recipe: Recipe, part: str, kept: Collection[tuple[str, ...]]) -> bool:
    """Whether these terms gain columns without the others, as a factor may."""
    layout = recipe.layouts[part]
    width = sum(not term or term in kept for term in layout.owners)
    return Layout.of(_only(recipe.parts[part], kept), layout.codings).width != width


def with_terms(problem: Problem, kept: Mapping[str, Collection[tuple[str, ...]]]) -> Problem:
    """On the same rows, with only these terms of each part, its intercept and its offsets."""
    parts = {part: _only(terms, kept[part]) for part, terms in problem.recipe.parts.items()}
    problem.recipe.require_functions()
    designs = learn_designs(
        problem.specification,
        parts,
        problem.cases,
        as_copies(problem.weights),
        problem.recipe.functions,
    )
    formulas = {part: _formula(terms) for part, terms in parts.items()}
    return replace(
        problem,
        specification=replace(problem.specification, formulas=formulas),
        recipe=designs.recipe,
        rows=problem.rows.replace(designs=designs.matrices),
        scalings=designs.scalings,
        names=designs.names,
        columns={name: problem.columns[name] for name in designs.recipe.kinds},
    )
