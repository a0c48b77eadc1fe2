"""What the summary and the warnings of a fit say of its `Local` part."""

import numpy as np

from zijax.features.local.intervals import LocalPart, smoothing_of
from zijax.features.local.options import estimator_of
from zijax.features.local.setup import numbers_text
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.prediction import quantity_of_rows
from zijax.problem.problem import observations_in

_DEGREES = ("constant", "linear", "quadratic")
_ESTIMATORS = {"three_step": "in three steps", "profile": "by profile likelihood"}
_RULES = {"cv": "cross-validated", "under": "undersmoothed", "over": "oversmoothed"}


def describe_local(fitted: Fitted, smooth: LocalPart) -> str:
    bandwidth = np.asarray(smoothing_of(fitted).parameters)
    local, maximum = smooth.local, fitted.maximum
    estimator = estimator_of(local, len(fitted.problem.specification.family.parts))
    chosen = f" ({_RULES[local.bandwidth]})" if isinstance(local.bandwidth, str) else ""
    text = (
        f"Local {_DEGREES[local.degree]} fit {_ESTIMATORS[estimator]}, {local.kernel} kernel, "
        f"bandwidth {numbers_text(bandwidth)}{chosen}, "
        f"{maximum.df - maximum.coef.size + smooth.grid.size:.2f} effective parameters."
    )
    if (empty := smooth.empty_knots(bandwidth)).size:
        text += (
            f" The window is empty at {empty.shape[1]} of {smooth.grid.size} knots, as around "
            f"{numbers_text(empty[:, empty.shape[1] // 2])}; there the curve follows those nearby."
        )
    return text


def bandwidth_notes(fitted: Fitted) -> list[str]:
    """The widest candidate is nearly a parametric fit, so only the narrowest needs a note."""
    tried = fitted.maximum.smoothing and fitted.maximum.smoothing.tried
    if tried is None or len(tried) < 2:
        return []
    scores, size = np.nan_to_num(tried[:, -1], nan=-np.inf), fitted.problem.weights.sum()
    if not (scores[-1] > scores[:-1].max() and size * (scores[-1] - scores[-2]) > 1):
        return []
    return [
        f"The narrowest bandwidth tried, {numbers_text(tried[-1, :-1])}, did clearly best, so the "
        "curve may have finer detail, or a jump. Give Local narrower candidates=. Repeated, "
        "weighted or dependent rows have this effect too: give those a cluster=."
    ]


def low_mean_notes(fitted: Fitted, smooth: LocalPart) -> list[str]:
    """Where the family itself gives the inflated value most of the time, a row says little of π.

    Its information is then about half the square of the chance that the family misses that value.
    """
    problem, specification = fitted.problem, fitted.problem.specification
    if not specification.inflated:
        return []
    weights = problem.weights
    eta = Target(problem.rows.select(slice(problem.size))).predictors(fitted)
    value = specification.inflated[0]
    if not specification.family.support.has_mass_at(value):
        return []
    own = {name: values for name, values in eta.items() if name != smooth.part}
    misses = 1 - quantity_of_rows("pmf", None, specification.family, own, np.array(value, float))
    miss = np.average(misses[weights > 0], weights=weights[weights > 0])
    rows = observations_in(weights, problem.clusters is not None)
    parameters = max(1, fitted.maximum.df - fitted.maximum.coef.size + smooth.grid.size)
    if miss > 0.5 or rows * miss**2 / 2 / parameters > 0.05**-2:
        return []
    return [
        f"The counts are so low that the family alone gives {value:g} with a chance of "
        f"{1 - miss:.2f}, so they say little about its inflation. The curve is then biased, "
        "upwards where it is small, and its intervals cover too seldom. Prefer a formula for that "
        "part."
    ]
