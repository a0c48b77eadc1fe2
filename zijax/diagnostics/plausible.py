"""The predictors with which to check a fit."""

from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.problem.specification import first_answer


def plausible_predictors(fitted: Fitted, count: int, seed: int) -> list[dict[str, Numbers]]:
    """Of the rows used: the fitted ones, or so many draws if those lie too near the responses."""
    problem = fitted.problem
    drawn = first_answer(own.drawn_predictors(fitted, count, seed) for own in problem.features)
    return drawn or [target_of(problem, None).predictors(fitted)]
