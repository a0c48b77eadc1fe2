"""The coefficients that only describe a curve, and so are neither listed nor pooled."""

import re

from zijax.formula.syntax import as_written
from zijax.problem.problem import Problem


def curve_terms(problem: Problem) -> dict[tuple[str, str], str]:
    """For each such (part, term), the name of its curve."""
    found, parameters = {}, problem.parameters
    for (part, term), in_smooth in zip(parameters.labels, parameters.in_smooth, strict=True):
        if part in problem.scalings and problem.scalings[part].grid is not None:
            covariates = as_written(problem.specification.formulas[part]).removeprefix("0 + ")
            found[part, term] = f"{part}: local in {covariates}"
        elif in_smooth:
            found[part, term] = f"{part}: " + re.sub(r"(\[[^][]*\])+$", "", term)
    return found
