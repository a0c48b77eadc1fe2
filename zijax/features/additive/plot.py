"""Plots of a smooth term."""

import numpy as np
from matplotlib.axes import Axes

from zijax.errors import ModelError
from zijax.features.additive import results
from zijax.features.additive.curves import find_smooth
from zijax.features.additive.terms import SmoothTerm
from zijax.formula.columns import Factor
from zijax.formula.expressions import Scope, arguments_of
from zijax.formula.syntax import parse_expression
from zijax.problem.problem import Problem
from zijax.results.axes import COLOURS, GUIDE, axes_for, contours, label, rug, shade
from zijax.results.fit import BaseFit, fitted_of

_FARTHEST = 0.1  # from the data, as a share of each covariate's range


def _seen(problem: Problem, term: SmoothTerm) -> np.ndarray:
    """The covariates of the rows that the smooth applies to."""
    if problem.withheld:
        return np.empty((len(term.covariates), 0))
    recipe = problem.recipe
    recipe.require_functions()
    scope = Scope(problem.columns, recipe.functions, recipe.learned)
    covariates, options = arguments_of(parse_expression(term.text), scope)
    used = problem.counted
    if isinstance(by := options.get("by"), Factor):
        used &= by.codes == by.levels.index(str(term.level))
    return np.array(covariates)[:, used]


def smooth(
    fit: BaseFit,
    term: str | None = None,
    part: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A smooth term with its pointwise band, as in `Fit.smooth_curve`.

    Two covariates give filled contours of the estimate, left blank far from the data.
    """
    problem = fitted_of(fit).problem
    found = find_smooth(problem, term, part)
    names, seen = found.covariates, _seen(problem, found)
    if names[2:]:
        raise ModelError("Three covariates cannot be drawn. Take a slice with smooth_curve(at=).")
    curve, title = (
        results.smooth_curve(fit, term, part, level=level),
        f"{found.part}: {found.label}",
    )
    if names[1:]:
        from scipy.spatial import KDTree

        if level != 0.95:
            raise ModelError("Contours show no intervals, so they take no level=.")
        spans = np.ptp(found.smooth.ranges, axis=1)
        gaps = KDTree(seen.T / spans).query(curve.index.to_frame().to_numpy() / spans)[0]
        is_far = (gaps > _FARTHEST) & bool(seen.size)
        return contours(ax, curve["estimate"].mask(is_far), seen, title)
    ax = axes_for(ax)
    ax.axhline(0, **GUIDE)
    ax.plot(curve.index, curve["estimate"], color=COLOURS[0], label="estimate")
    shade(ax, curve["conf_low"], curve["conf_high"], f"{100 * level:g}% pointwise", 0.27)
    rug(ax, seen[0])
    return label(ax, names[0], title, legend=True)
