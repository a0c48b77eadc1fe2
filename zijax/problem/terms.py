"""Problems whose terms are learned but kept raw, regrouped or left out."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from zijax.compilation.target import current_target
from zijax.errors import FormulaError
from zijax.formula.blockwise import Blockwise
from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Numbers
from zijax.formula.expressions import has_smooth
from zijax.formula.indicators import LEAST_LEVELS, factors_in, only, plain_blocks, without
from zijax.formula.matrices import as_scattered
from zijax.formula.parser import Terms
from zijax.formula.recipe import Recipe
from zijax.formula.scaling import Scaling, require_moderate
from zijax.formula.sparse import is_matrix
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.formula.wide import narrow_places, side_by_side
from zijax.models.banded import Scattered
from zijax.numerics.arrays import aligned_empty
from zijax.parallel.padding import pad_all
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

MOST_DENSE_VALUES = 2**24
_MOST_DENSE = 512
"""The most columns whose transform is kept as a matrix."""


def bind_with_inputs(
    specification: Specification,
    table: Table,
    weights: object,
    cluster: object,
    functions: Mapping[str, Callable] | None,
    parts: dict[str, Terms],
    inputs: Mapping[str, Terms],
    is_deferred: bool = False,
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
    raw = {
        name: Terms(terms.terms, random=True, is_deferred=is_deferred)
        for name, terms in inputs.items()
    }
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
    firsts = {terms.terms: (part, terms) for part, terms in reversed(parts.items())}
    inputs = {f"inputs {part}": terms for part, terms in reversed(firsts.values())}
    problem = bind_with_inputs(
        specification, table, weights, cluster, functions, bare, inputs, is_deferred=True
    )
    return replace(problem, recipe=replace(problem.recipe, parts=parts))


class Grouped(NamedTuple):
    problem: Problem
    groups: list[tuple[str, tuple[str, ...], np.ndarray]]
    """Each one's part, term and places among the coefficients."""


def _orthonormal(columns: Numbers, shares: Numbers) -> Numbers:
    """The matrix that makes standardized columns orthonormal. Redundant directions become zero."""
    spreads, axes = np.linalg.eigh(columns * shares @ columns.T)
    return axes * np.where(spreads > 1e-11, np.maximum(spreads, 1e-11) ** -0.5, 0)


def _standardized(
    layout: Layout, values: Mapping[str, Column], shares: Numbers, length: int, together: bool
) -> tuple[Numbers, Blockwise, list[np.ndarray]]:
    """One part's padded design, its transform and its groups."""
    padded, owners = aligned_empty(layout.width, length), layout.owners
    layout.fill(design := padded[:, : len(shares)], values)
    sizes = np.maximum(design.max(axis=1), -design.min(axis=1))
    if len(used := np.flatnonzero(sizes)):
        for place in used[[sizes[used].argmax(), sizes[used].argmin()]]:
            require_moderate(sizes[place], f"The column {layout.names[place]!r}")
    if not shares.all():  # a wild value in a row without weight must not make the rest seem equal
        sizes = np.abs(design).max(axis=1, where=shares > 0, initial=0)
    means = design @ shares * np.array([bool(term) for term in owners]) * (() in owners)
    design -= means[:, None]
    spreads = np.sqrt(np.einsum("jr,jr,r->j", design, design, shares))
    scales = np.divide(1, spreads, 0 * spreads, where=spreads > 1e-12 * sizes)
    design *= scales[:, None]
    apart = {(text,) for text, own in values.items() if is_matrix(own)}
    starts = [
        j
        for j, term in enumerate(owners)
        if not (together and j and term == owners[j - 1]) or term in apart
    ]
    spans, blocks = [slice(*ends) for ends in pairwise([*starts, len(owners)])], {}
    for span in (span for span in spans if span.stop > span.start + 1):
        turn = _orthonormal(design[span], shares)
        design[span], blocks[span.start] = turn.T @ design[span], scales[span, None] * turn
        scales[span] = 0
    padded[:, len(shares) :] = design[:, :1]
    uncentred = Blockwise(scales, blocks, 0 * scales)
    transform = replace(uncentred, shifts=-uncentred.scaled(means))
    places = np.arange(layout.width)
    return padded, transform, [places[own] for own in spans]


def _sparse_blocks(
    layout: Layout, values: Mapping[str, Column], size: int, together: bool
) -> list[int]:
    """Those of a large design whose columns are each on their own, and so need only a scale."""
    if size * layout.width <= MOST_DENSE_VALUES:
        return []
    blocks = plain_blocks(layout, values, size)
    found = [k for k in blocks if not (together and factors_in(layout, layout.blocks[k][1]))]
    # A GPU sums the whole Hessian of a narrower design, and takes the columns for centred.
    least = LEAST_LEVELS if current_target().is_cpu else 1025
    return found if only(layout, found).width >= least else []


def _standardized_sparse(
    blocks: list[int],
    layout: Layout,
    values: Mapping[str, Column],
    shares: Numbers,
    length: int,
    together: bool,
) -> tuple[Scattered, Blockwise, list[np.ndarray]]:
    """Of these blocks, only full columns are centred. That changes only the solver's intercept."""
    from scipy.sparse import csr_array

    size, others = len(shares), narrow_places(layout, blocks)
    narrow, transform, groups = _standardized(
        without(layout, blocks), values, shares, size, together
    )
    matrix = side_by_side(layout, blocks, values, narrow)
    sizes, counts = abs(matrix).max(axis=1).toarray().ravel(), np.diff(matrix.indptr)
    own = np.delete(np.arange(layout.width), others)
    if len(used := own[sizes[own] > 0]):
        for place in used[[sizes[used].argmax(), sizes[used].argmin()]]:
            require_moderate(sizes[place], f"The column {layout.names[place]!r}")

    def summed(entries: Numbers) -> Numbers:
        return np.bincount(np.repeat(np.arange(layout.width), counts), entries, layout.width)

    means, held = matrix @ shares * (() in layout.owners), shares[matrix.indices]
    if not shares.all():  # as for dense columns
        sizes = abs(matrix[:, shares > 0]).max(axis=1).toarray().ravel()
    has_zeros = summed(held > 0) < np.count_nonzero(shares)
    squares = summed(held * (matrix.data - np.repeat(means, counts)) ** 2)
    spreads = np.sqrt(squares + has_zeros * np.maximum(1 - summed(held), 0) * means**2)
    scales = np.divide(1, spreads, 0 * spreads, where=spreads > 1e-12 * sizes)
    centres = np.where(has_zeros, 0, means)  # only a full column can be nearly the intercept
    scales[others], centres[others] = 1, 0
    if centres.any():
        matrix = matrix - csr_array(centres[:, None]) @ csr_array(np.ones((1, size)))
    matrix.data *= np.repeat(scales, np.diff(matrix.indptr))
    shifts = -centres * scales
    scales[others], shifts[others] = transform.scales, transform.shifts
    turns = {int(others[start]): turn for start, turn in transform.blocks.items()}
    groups = sorted([*(others[places] for places in groups), *own[:, None]], key=lambda g: g[0])
    return pad_all(as_scattered(matrix), length), Blockwise(scales, turns, shifts), groups


def standardized(problem: Problem, together: Mapping[str, bool], sparse: bool = False) -> Grouped:
    """Columns of mean 0 and variance 1. In parts that are `together`, a term's are orthonormal.

    A sparse matrix's columns are each on their own. With `sparse`, a large design may stay so.
    """
    recipe, shares = problem.recipe, problem.weights / problem.weights.sum()
    # The terms were checked on these rows when they were bound.
    cases = replace(problem.cases, finite={id(own): own for own in problem.columns.values()})
    values, designs, scalings, groups, start = recipe.compute(cases)[0], {}, {}, [], 0
    wide = {
        part: _sparse_blocks(own, values, problem.size, together.get(part, True)) if sparse else []
        for part, own in recipe.layouts.items()
    }
    narrow = {part: without(own, wide[part]) for part, own in recipe.layouts.items()}
    require_room(narrow, problem.size, bare=narrow)
    shared: dict[tuple, tuple] = {}  # parts with the same terms share one design
    names = {}
    for part in problem.model.parts:
        terms, layout, joined = recipe.parts[part], recipe.layouts[part], together.get(part, True)
        if (key := (terms.terms, terms.has_other_intercept, joined)) not in shared:
            build = partial(_standardized_sparse, wide[part]) if wide[part] else _standardized
            design, transform, places = build(layout, values, shares, problem.rows.size, joined)
            is_small = layout.width <= _MOST_DENSE and not wide[part]
            kept = np.asarray(transform) if is_small else cast(Numbers, transform)
            scaling = Scaling(kept, np.zeros((layout.width, 0)), ())
            shared[key] = design, scaling, places, layout.owners, layout.names
        design, scalings[part], places, owners, names[part] = shared[key]
        groups += [(part, owners[own[0]], start + own) for own in places]
        designs[part], start = None if owners == [()] else design, start + len(owners)
    require_distinct(names)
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
