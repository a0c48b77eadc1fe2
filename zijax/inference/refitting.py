"""The unpenalized fit of the terms that a method chose."""

from dataclasses import replace

from zijax.inference.fitted import Fitted, Selected
from zijax.inference.solving import solve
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


def refit(problem: Problem, kept: Kept, cov: str, method: str) -> Fitted:
    fitted = solve(with_terms(problem, kept), cov)
    note = (
        f"Post-selection: {method} chose these terms on the same data, so the errors, intervals "
        "and p values are too optimistic."
    )
    return replace(fitted, selected=Selected(note))
