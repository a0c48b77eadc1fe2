"""The delta method: a prediction's derivatives, and intervals that keep within its range."""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from zijax.compilation.host import host
from zijax.errors import check_level, warn
from zijax.families import Family
from zijax.families.kernels import Kernel
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.inference.prediction import quantity, quantity_of_rows
from zijax.models.normal_mixture import NormalMixture
from zijax.models.truncation import Truncated
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.differences import differentiate_closely
from zijax.numerics.distributions import t_quantile
from zijax.solvers.estimate import in_own_units
from zijax.solvers.row_derivatives import RowDerivatives, row_derivatives
from zijax.solvers.status import Status

_MOST_DIFFERENCED_ROWS = 2**13
Bound = float | Values
"""An end of a prediction's range, for all rows or for each."""


class Request(NamedTuple):
    """Which prediction: the `kind` and `part` of `Fit.predict`."""

    kind: str
    part: str | None = None


def critical_value(level: float, df: float = np.inf) -> float:
    return -t_quantile((1 - check_level(level)) / 2, df)


def _curvatures(found: RowDerivatives, move: Predictors | None) -> dict[str, Values] | None:
    """How each slope changes as the predictors go along `move`."""
    if not move:
        return None
    second = found.second | {(b, a): values for (a, b), values in found.second.items()}
    return {a: reduce(add, (second[a, b] * move[b] for b in move)) for a in found.first}


@partial(Kernel, static=1)
def _by_autodiff(
    request: Request, model: Family, eta: Predictors, at: Values | None, move: Predictors | None
) -> tuple[Values, dict[str, Values], dict[str, Values] | None]:
    found = row_derivatives(
        lambda _, eta: quantity(*request, model, eta, at), model.parts, None, eta
    )
    return found.value, found.first, _curvatures(found, move)


def _by_differences(
    request: Request, model: Family, eta: Predictors, unit: float, move: Predictors | None
) -> tuple[Values, dict[str, Values], dict[str, Values] | None] | None:
    """`unit` is that of the main predictor. None if the differences cannot be trusted."""
    parts = model.parts
    units = [unit] + [1.0] * (len(parts) - 1)

    def moved(steps: Values) -> Numbers:
        changed = {p: eta[p] + u * step for p, u, step in zip(parts, units, steps, strict=True)}
        return quantity_of_rows(*request, model, {**eta, **changed})

    if (differences := differentiate_closely(moved, len(parts))) is None:
        return None
    value, first, second = differences
    places = list(enumerate(zip(parts, units, strict=True)))
    found = RowDerivatives(
        value,
        {a: first[i] / u for i, (a, u) in places},
        {(a, b): second[i][j] / (u * v) for i, (a, u) in places for j, (b, v) in places},
    )
    return value, found.first, _curvatures(found, move)


def _suits_differences(request: Request, model: Family, eta: Predictors) -> bool:
    """A moment that is a sum takes far longer to compile with derivatives than to run often.

    It is smooth, unless a link has a corner or an integral's rule follows the predictors.
    """
    inner, is_summed = model, not model._is_closed_form
    while isinstance(inner, Wrapper):
        inner, is_summed = inner.family, is_summed or isinstance(inner, Truncated)
    return (
        request.kind in ("mean", "variance", "conditional_mean")
        and is_summed
        and len(eta[model.parts[0]]) <= _MOST_DIFFERENCED_ROWS
        and not (isinstance(model, NormalMixture) or model.at_edge(eta))
    )


def derivatives(
    fitted: Fitted,
    target: Target,
    request: Request,
    at: Values | None,
    move: Predictors | None = None,
) -> tuple[Numbers, dict[str, Values], dict[str, Values] | None]:
    """Each row's prediction, its slopes by the predictors, and how those change along `move`."""
    model, problem = target.law(fitted), fitted.problem
    eta = target.predictors(fitted)
    with host():
        found = None
        if _suits_differences(request, model, eta):
            is_line = model.support.is_line
            unit = float(in_own_units(problem.model, problem.rows)[2][0]) if is_line else 1.0
            found = _by_differences(request, model, eta, unit, move)
        value, slopes, curvatures = found or _by_autodiff(request, model, eta, at, move)
    # JAX sorts the keys of a dict, and gradients must follow the order of the parts.
    slopes = {part: slopes[part] for part in model.parts}
    curvatures = curvatures and {part: curvatures[part] for part in model.parts}
    return np.asarray(value), slopes, curvatures


def separated_rows(fitted: Fitted, target: Target, slopes: Predictors) -> np.ndarray:
    """The rows whose prediction rests on a predictor that separation sent to infinity.

    All their slopes vanish together, and the delta method would take the limit for certain. A mean
    whose inflation has vanished is not among them: only that slope vanishes, and its error stays.
    """
    found, errors = np.zeros(target.rows.size, bool), None
    limits = dict(zip(fitted.problem.model.parts, fitted.maximum.limits, strict=True))
    for part, slope in slopes.items():
        if limits.get(part) == Status.SEPARATION:
            errors = target.errors(fitted, slopes) if errors is None else errors
            alone = {other: np.full(len(found), 1.0 * (other == part)) for other in slopes}
            ran_off = target.undetermined(fitted, alone)
            found |= ran_off & (slope != 0) & ~(np.abs(slope) < 1e-4 * errors)
    return found


def value_range(
    fitted: Fitted, request: Request, at: Bound | None, trials: Bound | None
) -> tuple[Bound, Bound]:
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
                natural = model.natural(part, far)
                assert natural is not None
                low, high = np.sort(np.asarray(natural[1]))
            return low, high
        case "inflation" if fitted.problem.specification.form == "modified":
            return -np.inf, 1
        case "pmf" if not support.discrete:
            assert at is not None
            return 0, np.where(np.isin(at, support.added), 1, np.inf)
    return 0, 1


def interval_columns(
    estimate: Numbers,
    se: Numbers,
    level: float,
    low: Bound = -np.inf,
    high: Bound = np.inf,
    *,
    df: float,
) -> dict[str, Numbers]:
    """A Wald interval on the log scale of each finite end of the range, and so the logit of two."""
    margin = critical_value(level, df) * se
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


def warn_undetermined(se: Numbers) -> None:
    if lost := np.isnan(se).sum():
        warn(
            f"{lost} of these quantities have no interval: they follow coefficients that ran off "
            "to infinity or that a constraint holds, or the law is too extreme. "
            "confint(method='profile') bounds such coefficients on one side."
        )
