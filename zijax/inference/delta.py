"""The delta method: a prediction's derivatives, and intervals that keep within its range."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from zijax.compilation.host import host
from zijax.errors import check_level, warn
from zijax.families import Family
from zijax.families.kernels import Kernel
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.prediction import quantity
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.distributions import normal_quantile
from zijax.solvers.row_derivatives import row_derivatives
from zijax.solvers.status import Status


class Request(NamedTuple):
    """Which prediction: the `kind` and `part` of `Fit.predict`."""

    kind: str
    part: str | None = None


def critical_value(level: float) -> float:
    return -normal_quantile((1 - check_level(level)) / 2)


@partial(Kernel, static=1)
def _derivatives(
    request: Request, model: Family, eta: Predictors, at: Any, move: Predictors | None
) -> tuple[Values, dict[str, Values], dict[str, Values] | None]:
    value, first, second = row_derivatives(
        lambda _, eta: quantity(*request, model, eta, at), model.parts, None, eta
    )
    if move is None:
        return value, first, None
    second |= {(b, a): values for (a, b), values in second.items()}
    bends = {a: jnp.asarray(sum(second[a, b] * move[b] for b in move)) for a in model.parts}
    return value, first, bends


def derivatives(
    fitted: Fitted, target: Target, request: Request, at: Any, move: Any = None
) -> tuple[Numbers, Any, Any]:
    """Each row's prediction, its slopes by the predictors, and how those change along `move`."""
    model = target.law(fitted)
    eta = target.predictors(fitted)
    with host():
        value, *trees = _derivatives(request, model, eta, at, move)
    # JAX sorts the keys of a dict, and gradients must follow the order of the parts.
    slopes, bends = (tree and {part: tree[part] for part in model.parts} for tree in trees)
    return value, slopes, bends


def separated_rows(fitted: Fitted, target: Target, slopes: Mapping[str, Numbers]) -> np.ndarray:
    """The rows whose prediction rests on a predictor that separation sent to infinity.

    Their slopes vanish there, and the delta method would take the limit for certain.
    """
    found = np.zeros(target.rows.size, bool)
    limits = dict(zip(fitted.problem.model.parts, fitted.maximum.limits, strict=True))
    for part, slope in slopes.items():
        if limits.get(part) == Status.SEPARATION:
            alone = {other: np.full(len(found), 1.0 * (other == part)) for other in slopes}
            found |= fitted.maximum.undetermined(target.gradients(fitted, alone).T) & (slope != 0)
    return found


def value_range(fitted: Fitted, request: Request, at: Any, trials: Any) -> tuple[Any, Any]:
    """The least and the greatest value that a prediction could take."""
    model = fitted.problem.law
    support = model.support
    match request.kind:
        case "link":
            return -np.inf, np.inf
        case "mean" | "conditional_mean":
            return support.lower, support.upper if trials is None else trials
        case "variance":
            return 0, np.inf
        case "dispersion":
            with host():
                part, far = request.part or "dispersion", np.array([-np.inf, np.inf])
                low, high = np.sort(np.asarray(model.natural(part, far)[1]))  # type: ignore[arg-type,index]
            return low, high
        case "inflation" if fitted.problem.specification.form == "modified":
            return -np.inf, 1
        case "pmf" if not support.discrete:
            return 0, np.where(np.isin(at, support.added), 1, np.inf)
    return 0, 1


def interval_columns(
    estimate: Numbers, se: Numbers, level: float, low: Any = -np.inf, high: Any = np.inf
) -> dict[str, Numbers]:
    """A Wald interval on the log scale of each finite end of the range, and so the logit of two."""
    margin = critical_value(level) * se
    ends = []
    with np.errstate(all="ignore"):
        below, above = estimate - low, high - estimate
        for side in (-1, 1):
            factor = np.exp(side * margin * (1 / below + 1 / above))
            end = np.select(
                [np.isinf(below) & np.isinf(above), np.isinf(above), np.isinf(below)],
                [estimate + side * margin, low + below * factor, high - above / factor],
                low + (below + above) / (1 + above / (below * factor)),
            )
            ends.append(np.where((margin == 0) | (np.minimum(below, above) <= 0), estimate, end))
    conf_low, conf_high = np.where(np.isnan(se), np.nan, ends)
    return {"estimate": estimate, "std_error": se, "conf_low": conf_low, "conf_high": conf_high}


def warn_undetermined(se: Any) -> None:
    if lost := np.isnan(se).sum():
        warn(
            f"{lost} of these quantities have no interval: they follow coefficients that ran off "
            "to infinity, or the law is too extreme. confint(method='profile') bounds such "
            "coefficients on one side."
        )
