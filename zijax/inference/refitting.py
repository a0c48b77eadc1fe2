"""Fits of some of a model's terms, such as those that a method chose."""

from collections.abc import Collection
from dataclasses import replace

from zijax.errors import ModelError, held_warnings
from zijax.inference.fitted import Fitted, Selected
from zijax.inference.solving import solve
from zijax.problem.binding import completed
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
    """On the same rows and with the same features, but without these (part, term)."""
    kept = {
        part: {term for term in terms.terms if (part, term) not in dropped}
        for part, terms in problem.recipe.parts.items()
    }
    with held_warnings():  # the full model has said all that there is to say about the terms
        smaller = completed(replace(with_terms(problem, kept), columns=problem.columns))
    if not smaller.parameters.count:
        raise ModelError("No coefficient is left to estimate.")
    return smaller


def refit(problem: Problem, kept: Kept, cov: str, method: str) -> Fitted:
    fitted = solve(with_terms(problem, kept), cov)
    note = (
        f"Post-selection: {method} chose these terms on the same data, so the errors, intervals "
        "and p values are too optimistic."
    )
    return replace(fitted, selected=Selected(note))
