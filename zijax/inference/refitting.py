"""Fits of some of a model's terms, such as those that a method chose."""

from collections.abc import Collection
from dataclasses import replace

from zijax.errors import ModelError, held_warnings
from zijax.inference.fitted import Fitted, Selected
from zijax.inference.solving import solve
from zijax.parallel.padding import pad_all
from zijax.problem.binding import completed
from zijax.problem.designs import as_copies, learn_designs
from zijax.problem.problem import Problem
from zijax.problem.terms import with_terms

Kept = dict[str, set[tuple[str, ...]]]


def kept_terms(fitted: Fitted) -> Kept:
    """Those with a coefficient that is not zero."""
    problem = fitted.problem
    found: Kept = {}
    for part, span in problem.rows.spans(problem.model).items():
        pairs = zip(problem.recipe.layouts[part].owners, fitted.maximum.coef[span], strict=True)
        found[part] = {term for term, value in pairs if term and value}
    return found


def without_terms(problem: Problem, dropped: Collection[tuple[str, tuple[str, ...]]]) -> Problem:
    """Without these (part, term), for a test. All else is kept, even what the terms learned."""
    parts = {
        part: replace(own, terms=tuple(t for t in own.terms if (part, t) not in dropped))
        for part, own in problem.recipe.parts.items()
    }
    recipe, copies = replace(problem.recipe, parts=parts), as_copies(problem.weights)
    with held_warnings():  # the full model has said all that there is to say about the terms
        designs = learn_designs(
            problem.specification, parts, problem.cases, copies, {}, recipe, sparse=True
        )
    # A part's offset is made anew, since `completed` may add to it.
    offsets = {name: own for name, own in problem.rows.offsets.items() if name not in parts}
    offsets |= pad_all(designs.offsets, problem.rows.size)
    rows = problem.rows.replace(designs=designs.matrices, offsets=offsets)
    smaller = completed(
        replace(problem, recipe=recipe, rows=rows, scalings=designs.scalings, names=designs.names)
    )
    if not smaller.parameters.count:
        raise ModelError("No coefficient is left to estimate.")
    return smaller


def refit(problem: Problem, kept: Kept, cov: str, method: str) -> Fitted:
    return as_post_selection(solve(with_terms(problem, kept), cov), method)


def as_post_selection(fitted: Fitted, method: str) -> Fitted:
    note = (
        f"Post-selection: {method} chose these terms on the same data, so the errors, intervals "
        "and p values are too optimistic."
    )
    return replace(fitted, selected=Selected(note))
