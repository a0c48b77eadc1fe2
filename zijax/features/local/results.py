"""The methods that a `Local` part gives to a fit and to its bootstrap."""

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_choice, check_level, if_available
from zijax.features.local import intervals
from zijax.features.local.feature import LocalInflation
from zijax.features.local.intervals import LocalPart, smoothing_of
from zijax.inference.points import PointsLike
from zijax.models.stacked import dense
from zijax.problem.problem import Problem
from zijax.results.fit import BaseFit
from zijax.simulation.bootstrap import BaseBootstrap
from zijax.simulation.intervals import METHODS


def local_part(problem: Problem, wanted: str = "a curve") -> LocalPart:
    if (feature := problem.features.find(LocalInflation)) is None:
        raise ModelError(f"Only a fit with a Local part has {wanted}.")
    return feature.bound_to(problem)


@if_available
def bandwidth(self: BaseFit) -> float | tuple[float, ...]:
    """That of a `Local` part, given or chosen; a pair for two covariates."""
    local_part(self._fitted.problem, "a bandwidth")
    first, *others = np.asarray(smoothing_of(self._fitted).parameters).tolist()
    return (first, *others) if others else first


@if_available
def bandwidth_scores(self: BaseFit) -> pd.Series:
    """The mean held-out log-likelihood, by the bandwidths that were cross-validated."""
    smooth = local_part(self._fitted.problem, "a bandwidth")
    if (tried := smoothing_of(self._fitted).tried) is None:
        raise ModelError("This fit was given its bandwidth. Fit with bandwidth='cv' for scores.")
    *bandwidths, scores = np.asarray(tried)[::-1].T
    return smooth.frame(np.array(bandwidths), {"log_score": scores})["log_score"]


def inflation_curve(
    self: BaseFit, at: PointsLike | None = None, level: float = 0.95
) -> pd.DataFrame:
    """The probability of a `Local` part, by the values of its covariates.

    `conf_low` and `conf_high` hold at each point, and `band_low` and `band_high` at all points
    of the fitted range at once. Both allow for the bias of smoothing, as `std_error` does.

    Args:
        at: values of the covariate, or pairs for two; by default the whole range. For
            Local("log(x)") they are values of log(x).
    """
    return intervals.inflation_curve(self._fitted, local_part(self._fitted.problem), at, level)


def bootstrap_curve(
    self: BaseBootstrap,
    at: PointsLike | None = None,
    level: float = 0.95,
    method: str = "percentile",
) -> pd.DataFrame:
    """Pointwise intervals for the probability of a `Local` part, as in `Fit.inflation_curve`.

    The refits keep the fit's bandwidth. These intervals make no allowance for its bias.
    """
    from scipy.special import expit

    smooth, level = local_part(self._fitted.problem), check_level(level)
    check_choice("method", method, METHODS)
    basis = dense(smooth.grid.basis(points := smooth.points(at)))
    slopes = basis.T @ np.eye(self._fitted.maximum.coef.size)[smooth.span]
    estimate, draws = expit(slopes @ self._fitted.maximum.coef), expit(self._knots.coef @ basis)
    slopes = slopes * (estimate * (1 - estimate))[:, None]
    draw_se = self._knots.se @ basis * draws * (1 - draws)
    samples = self._samples(method, estimate, draws, slopes, draw_se)
    low, high = np.clip(self._ends(method, samples, level).T, 0, 1)
    columns = {"estimate": estimate, "std_error": pd.DataFrame(draws).std().to_numpy()}
    return smooth.frame(points, columns | {"conf_low": low, "conf_high": high})
