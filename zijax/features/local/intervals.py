"""The curve of a `Local` part: its values, intervals and band, and how smooth it was made."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zijax.errors import check_level
from zijax.features.local.curve import curve_basis
from zijax.features.local.grid import Grid
from zijax.features.local.options import Local
from zijax.inference.delta import critical_value
from zijax.inference.fitted import Fitted
from zijax.inference.points import Points, PointsLike, by_points, points_at
from zijax.models.stacked import dense
from zijax.numerics.arrays import crossed
from zijax.problem.problem import Problem
from zijax.solvers.maximum import Smoothing

_BAND_DRAWS = 10_000


@dataclass(frozen=True)
class LocalPart:
    problem: Problem
    local: Local
    part: str
    grid: Grid

    @property
    def names(self) -> list[str]:
        return self.problem.recipe.layouts[self.part].names

    @property
    def span(self) -> slice:
        return self.problem.rows.spans(self.problem.model)[self.part]

    def points(self, at: PointsLike | None) -> Points:
        if at is None:
            count = 101 if len(self.names) == 1 else 41
            # Spaced as the knots are, so that an outlier cannot starve the bulk.
            return crossed([np.quantile(axis, np.linspace(0, 1, count)) for axis in self.grid.axes])
        points = points_at(at, self.names, self.grid.size, by_position=True)
        self.grid.warn_outside(points, self.names)
        return points

    def frame(self, points: Points, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        return by_points(points, self.names, columns)

    def empty_knots(self, bandwidth: np.ndarray) -> Points:
        """Those with no observation in their window, or within two bandwidths of a Gaussian's."""
        rows = self.problem.rows
        basis = curve_basis(rows, self.part)
        nearest = basis.starts + np.array(basis.steps)[np.argmax(basis.values, axis=0)]
        points = np.asarray(self.grid.points)
        occupied = points[:, np.bincount(nearest, rows.weights, basis.width) > 0]
        reach = bandwidth[:, None, None] * (2 if self.local.kernel == "gaussian" else 1)
        seen = (np.abs(points[:, :, None] - occupied[:, None]) <= reach).all(axis=0)
        return points[:, ~seen.any(axis=1)]


def smoothing_of(fitted: Fitted) -> Smoothing:
    """Of a fit that has a `Local` part."""
    assert fitted.maximum.smoothing is not None
    return fitted.maximum.smoothing


def _band_multiplier(covariance: np.ndarray, level: float) -> float:
    """If the pilot errs by at most c of its errors anywhere, the estimate errs by at most
    |gap| + c se, which is at most √(1 + c²) times the root of gap² + se²."""
    sizes = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    spreads, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
    root = (axes * np.sqrt(np.maximum(spreads, 0)))[:, spreads > 1e-8]
    # The signs of eigenvectors are arbitrary, and must not change the draws.
    root = root * np.sign(np.sqrt(np.arange(1, len(root) + 1)) @ root)
    draws = root @ np.random.default_rng(0).normal(size=(root.shape[1], _BAND_DRAWS))
    widest = max(np.quantile(np.abs(draws).max(axis=0), level), critical_value(level))
    return float(np.hypot(1, widest))


def inflation_curve(
    fitted: Fitted, smooth: LocalPart, at: PointsLike | None, level: float
) -> pd.DataFrame:
    from scipy.special import expit

    level = check_level(level)
    fitted.require_converged("an interval")
    points, span, maximum = smooth.points(at), smooth.span, fitted.maximum
    basis, covariance = dense(smooth.grid.basis(points)), fitted.covariance[span, span]
    log_odds = np.asarray(maximum.coef[span]) @ basis
    se = np.sqrt(np.maximum(np.sum(covariance @ basis * basis, axis=0), 0))
    gap = np.asarray(maximum.coef - maximum.influence.centre)[span]
    multipliers = {
        "conf": critical_value(level),
        "band": _band_multiplier(covariance - np.outer(gap, gap), level),
    }
    columns = {"estimate": expit(log_odds), "std_error": se * expit(log_odds) * expit(-log_odds)}
    for name, multiplier in multipliers.items():
        columns[f"{name}_low"] = expit(log_odds - multiplier * se)
        columns[f"{name}_high"] = expit(log_odds + multiplier * se)
    return smooth.frame(points, columns)
