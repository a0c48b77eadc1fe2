"""Summaries of replicates, each with its Monte Carlo error (Morris, White and Crowther, 2019).

Every function leaves out NaN. Means also leave out infinities, and medians keep them.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

Draws = Float[np.ndarray, " replicates"]
Estimate = tuple[float, float]
"""A summary and its Monte Carlo standard error."""

_UNKNOWN = (np.nan, np.nan)
_NORMAL_MAD = 0.6744897501960817


def mean(draws: Draws) -> Estimate:
    if not len(draws := draws[np.isfinite(draws)]):
        return _UNKNOWN
    return draws.mean(), draws.std(ddof=1) / np.sqrt(len(draws)) if len(draws) > 1 else np.nan


def root_mean_square(draws: Draws) -> Estimate:
    square, error = mean(draws**2)
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else error


def spread(draws: Draws) -> Estimate:
    """The standard deviation. Its error does not assume that the draws are normal."""
    if (count := np.isfinite(draws).sum()) < 2:
        return _UNKNOWN
    value, error = root_mean_square(draws - mean(draws)[0])
    return value * np.sqrt(count / (count - 1)), error


def share(events: Bool[np.ndarray, " replicates"]) -> Estimate:
    if not len(events):
        return _UNKNOWN
    return (rate := events.mean()), np.sqrt(rate * (1 - rate) / len(events))


def rate(events: Draws) -> Estimate:
    """Of events that are 1 or 0."""
    return share(events[~np.isnan(events)] == 1)


def squared_deviations(draws: Draws) -> Draws:
    return (draws - mean(draws)[0]) ** 2


def ratio(above: Draws, below: Draws) -> Estimate:
    """Of the means of paired draws, with its error by the delta method."""
    if not (scale := mean(below)[0]) > 0:
        return _UNKNOWN
    value = mean(above)[0] / scale
    return value, mean(above - value * below)[1] / scale


def median(draws: Draws) -> Estimate:
    """Its error is read from the order statistics two binomial errors to either side."""
    if not (count := len(draws := draws[~np.isnan(draws)])):
        return _UNKNOWN
    reach = np.sqrt(count)
    places = np.clip((count - 1) / 2 + np.array([-reach, -0.25, 0.25, reach]), 0, count - 1)
    ranks = places.round().astype(int)
    low, below, above, high = np.partition(draws, ranks)[ranks]
    with np.errstate(invalid="ignore"):
        error = (high - low) * reach / (2 * (ranks[3] - ranks[0])) if count > 1 else np.nan
        return (below + above) / 2, error


def robust_spread(draws: Draws) -> Estimate:
    """The median absolute deviation, scaled to equal the standard deviation of a normal."""
    with np.errstate(invalid="ignore"):
        value, error = median(np.abs(draws - median(draws)[0]))
    return value / _NORMAL_MAD, error / _NORMAL_MAD


def with_errors(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    values = {name: float(estimate[0]) for name, estimate in estimates.items()}
    return values | {f"{name}_mcse": float(estimate[1]) for name, estimate in estimates.items()}
