"""Give mean(), scale(), poly() and their like the constants of all rows, not of the sample.

They depend only on a few moments of their argument. So one more pass takes those moments, and the
transforms learn again from the sample, under weights that are calibrated to reproduce them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zijax.errors import warn
from zijax.formula.categories import as_days
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.expressions import Scope, evaluate, plain_parts
from zijax.formula.syntax import Expression, parse_expression
from zijax.problem.problem import Problem

_BY_MOMENTS = {
    "center",
    "scale",
    "standardize",
    "poly",
    "mean",
    "sd",
    "var",
    "np.mean",
    "np.std",
    "np.var",
}
_BY_QUANTILES = {"median", "np.median", "quantile"}
_BY_KNOTS = {"bs", "ns", "s", "te"}


def _calls(problem: Problem) -> dict[str, set[str]]:
    """For each expression, the built-in functions that it calls."""
    texts = dict.fromkeys(t for terms in problem.recipe.parts.values() for t in terms.expressions)
    return {t: set(parse_expression(t).calls) - set(problem.recipe.functions) for t in texts}


def warn_of_sampled_quantiles(problem: Problem) -> None:
    """A spline's knots hardly matter, but a threshold is part of what its coefficient means."""
    for text, called in _calls(problem).items():
        if called & _BY_QUANTILES and not called & _BY_KNOTS:
            warn(
                f"{text!r} takes its quantiles from a sample of the streamed rows. For exact ones, "
                "write the numbers."
            )


@dataclass(frozen=True)
class Moments:
    """Those that one expression depends on."""

    problem: Problem
    expression: Expression

    @classmethod
    def needed(cls, problem: Problem) -> list["Moments"]:
        calls = _calls(problem).items()
        wanted = (t for t, called in calls if called & _BY_MOMENTS and not called & _BY_KNOTS)
        return [cls(problem, parse_expression(text)) for text in wanted]

    def _arguments(self, columns: Mapping[str, Column]) -> Numbers:
        functions = self.problem.recipe.functions
        values = (
            evaluate(p, Scope(columns, functions, {}))
            for p in plain_parts(self.expression, functions)
        )
        values = (as_days(v) if isinstance(v, Factor) and v.dates else v for v in values)
        return np.vstack([v for v in values if isinstance(v, np.ndarray) and v.ndim])

    def powers(self, columns: Mapping[str, Column]) -> Numbers:
        """Of the arguments, in the units of the sample."""
        (centres, spreads), learned = self._units, self.problem.recipe.learned[self.expression.text]
        degree = max(
            1, *(sum(key.startswith("norm") for key in one) - 1 for one in learned.values())
        )
        standard = (self._arguments(columns) - centres) / spreads
        return np.vstack([standard[:1] ** 0, *(standard**k for k in range(1, 2 * degree + 1))])

    @cached_property
    def _units(self) -> tuple[Numbers, Numbers]:
        sample = self._arguments(self.problem.columns)
        return sample.mean(axis=1, keepdims=True), sample.std(axis=1, keepdims=True) + 1e-300

    def relearn(self, totals: Numbers) -> None:
        problem, powers = self.problem, self.powers(self.problem.columns)
        weights = problem.weights * totals[0] / problem.nobs
        rooted = powers * np.sqrt(weights)
        sizes = np.linalg.norm(rooted, axis=1) + 1e-300
        change = np.linalg.lstsq(rooted / sizes[:, None], (totals - powers @ weights) / sizes)[0]
        recipe, calibrated = problem.recipe, weights + np.sqrt(weights) * change
        evaluate(
            self.expression, Scope(problem.columns, recipe.functions, recipe.learned, calibrated)
        )
