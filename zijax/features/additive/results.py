"""The methods that s() and te() give to a fit and to its bootstrap."""

import dataclasses

import numpy as np
import pandas as pd

from zijax.errors import check_choice, check_level, if_available
from zijax.features.additive import curves
from zijax.features.additive.curves import curve_weights, find_smooth
from zijax.inference.points import PointsLike, by_points
from zijax.results.fit import BaseFit
from zijax.simulation.bootstrap import BaseBootstrap
from zijax.simulation.intervals import METHODS


@if_available
def smoothing_parameters(self: BaseFit) -> pd.Series:
    """By (part, term). The log-likelihood is penalized by half of each times its roughness."""
    return curves.smoothing_parameters(self._fitted)


def smooths(self: BaseFit) -> pd.DataFrame:
    """A row for each smooth: its `size` in coefficients, its effective degrees of freedom
    `edf`, and the test that it is zero everywhere, a `statistic` that is about χ²(`df`)."""
    self._fitted.require_converged("a test")
    return curves.smooth_table(self._fitted)


def smooth_curve(
    self: BaseFit,
    term: str | None = None,
    part: str | None = None,
    *,
    at: PointsLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """A smooth's share of its predictor, with pointwise intervals, by its covariates' values.

    Args:
        term: as `smooths()` lists it; needed if there are several.
        part: by default, the first that has this term.
        at: values of the covariate, or tuples for several; by default the whole range. For
            s(log(x)) they are values of log(x).
    """
    found = curves.find_smooth(self._fitted.problem, term, part)
    return curves.smooth_curve(self._fitted, found, at, level)


def bootstrap_curve(
    self: BaseBootstrap,
    term: str | None = None,
    part: str | None = None,
    *,
    at: PointsLike | None = None,
    level: float = 0.95,
    method: str = "percentile",
) -> pd.DataFrame:
    """Pointwise intervals for a smooth term, as in `Fit.smooth_curve`.

    Unlike the fit's own, they make no allowance for the bias of smoothing.
    """
    fitted, level = self._fitted, check_level(level)
    check_choice("method", method, METHODS)
    found = find_smooth(fitted.problem, term, part)
    points, weights = curve_weights(fitted.problem, found, at)
    replicates, slopes = self._replicates, weights @ fitted.problem.parameters.transform
    if method == "studentized":  # the errors of the curve were not kept
        replicates = self._run(dataclasses.replace(self._plan, transform=slopes))
        draws, draw_se = replicates.coef, replicates.se
    else:
        draws = replicates.coef @ weights.T
        draw_se = np.where(self._ran_off @ np.abs(weights.T) > 0, np.inf, 1)
    draws = np.where(np.isinf(draw_se), np.nan, draws)
    estimate = slopes @ fitted.maximum.coef
    low, high = self._ends(method, self._samples(method, estimate, draws, slopes, draw_se), level).T
    columns = {"estimate": estimate, "std_error": pd.DataFrame(draws).std().to_numpy()}
    return by_points(points, found.covariates, columns | {"conf_low": low, "conf_high": high})
