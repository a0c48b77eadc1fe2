"""The law and the predictors with which to check a fit."""

from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.problem.specification import first_answer


def plausible_law(
    fitted: Fitted, count: int, seed: int, random: str = "conditional"
) -> tuple[Family, list[dict[str, Numbers]]]:
    """With the rows' predictors, or so many draws if those lie too near the responses."""
    problem = fitted.problem
    if random == "conditional" and (
        drawn := first_answer(own.drawn_predictors(fitted, count, seed) for own in problem.features)
    ):
        return problem.law, drawn
    target = target_of(problem, None, random=random)
    return target.law(fitted), [target.predictors(fitted)]
