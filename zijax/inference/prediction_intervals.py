"""Confidence intervals for predictions, and prediction intervals for new responses."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.errors import DataError, ModelError, check_choice, check_level
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.inference.delta import (
    Request,
    critical_value,
    derivatives,
    interval_columns,
    separated_rows,
    value_range,
    warn_undetermined,
)
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import At, Data, NumbersOrName
from zijax.inference.linear_target import Target
from zijax.inference.prediction import KINDS, check_request, needs_trials, points_of, predict_rows
from zijax.inference.probabilities import log_tails
from zijax.inference.quantiles import Chosen, Tails, crossing, of_rows, predictive_quantiles
from zijax.inference.target import read_random, target_of
from zijax.numerics.differences import gradient_norm

_STEP = 1e-4  # in standard errors
_OF_A_PLACE = ("mean", "conditional_mean", "inflation", "dispersion", "link")
"""The other kinds describe a new response, whose law already holds what is unknown of a field."""


def _axes(fitted: Fitted, target: Target) -> dict[str, Float[np.ndarray, "parts rows"]]:
    """For each row, a square root of its predictors' covariance."""
    covariances = target.predictor_covariances(fitted)
    sizes = np.sqrt(np.maximum(np.einsum("naa->na", covariances), 1e-200))
    spreads, axes = np.linalg.eigh(covariances / (sizes[:, None] * sizes[:, :, None]))
    root = sizes[:, :, None] * axes * np.sqrt(np.maximum(spreads, 0))[:, None]
    return dict(zip(target.law(fitted).parts, root.transpose(1, 2, 0), strict=True))


def _cdf_log_odds(
    model: Family, y: Numbers, eta: dict[str, Numbers], axes: dict[str, Numbers]
) -> tuple[Numbers, Numbers]:
    """With its standard error. The tails' series have no derivative rules, so take differences."""

    def after(axis: int, step: float) -> Numbers:
        moved = {part: eta[part] + step * own[axis] for part, own in axes.items()}
        return np.subtract(*log_tails(model, y, eta | moved))

    log_odds = after(0, 0)
    return log_odds, np.where(np.isinf(log_odds), 0, gradient_norm(after, len(axes), _STEP))


def _band_crossing(
    model: Family,
    shift: float,
    level: Numbers,
    guess: Numbers,
    eta: dict[str, Numbers],
    axes: dict[str, Numbers],
) -> Numbers:
    """Where the cdf, moved by `shift` standard errors, reaches `level`."""

    def tails(y: Numbers, chosen: Chosen) -> Tails:
        log_odds, se = _cdf_log_odds(model, y, of_rows(eta, chosen), of_rows(axes, chosen))
        return -np.logaddexp(0, np.outer([-1, 1], log_odds + shift * se))

    wanted = (level > 0) & (level < 1) & np.isfinite(guess)
    return np.where(wanted, crossing(model, tails, level, np.where(wanted, guess, np.nan)), guess)


def _for_responses(fitted: Fitted, target: Target, level: float) -> dict[str, Numbers]:
    # Only the family's location is blurred. A normal law for the other predictors is far too wide
    # near a boundary, and their errors hardly move a quantile.
    _, slopes, _ = derivatives(fitted, target, Request("conditional_mean"), None)
    variances = target.variances(fitted, slopes, fitted.covariance)
    variances = variances + target.effect_variance(fitted, slopes)
    se, law = np.sqrt(np.maximum(variances, 0)), target.law(fitted)
    slope = np.abs(slopes[law.regressed_parts[0]])
    spread = np.divide(se, slope, np.zeros_like(se), where=slope != 0)
    mean, eta = predict_rows(fitted, target, "mean", None, None), target.predictors(fitted)
    low, high = predictive_quantiles(law, [(1 - level) / 2, (1 + level) / 2], mean, eta, spread)
    return {"estimate": mean, "conf_low": low, "conf_high": high}


def _through_cdf(
    fitted: Fitted, target: Target, kind: str, at: Numbers, level: float
) -> dict[str, Numbers]:
    from scipy.special import expit

    model, critical = target.law(fitted), critical_value(level, fitted.error_df)
    eta, axes = target.predictors(fitted), _axes(fitted, target)
    if kind == "cdf":
        log_odds, se = _cdf_log_odds(model, at, eta, axes)
        columns = {
            "estimate": expit(log_odds),
            "std_error": se * expit(log_odds) * expit(-log_odds),
        }
        low, high = expit(log_odds - critical * se), expit(log_odds + critical * se)
    else:
        columns = {"estimate": predict_rows(fitted, target, kind, None, at)}
        low, high = (
            _band_crossing(model, shift, at, columns["estimate"], eta, axes)
            for shift in (critical, -critical)
        )
    return columns | {"conf_low": low, "conf_high": high}


def _by_delta_method(
    fitted: Fitted, target: Target, request: Request, at: Numbers | None, level: float
) -> dict[str, Numbers]:
    value, slopes, _ = derivatives(fitted, target, request, at)
    ends = value_range(fitted, request, at, target.rows.offsets.get("trials"))
    se = target.errors(fitted, slopes)
    se = np.sqrt(se**2 + target.effect_variance(fitted, slopes))
    se[separated_rows(fitted, target, slopes)] = np.nan
    return interval_columns(value, se, level, *ends, df=fitted.error_df)


def _unless_undetermined(fitted: Fitted, target: Target, columns: dict[str, Numbers]) -> dict:
    """For intervals that rest on the whole law of a row."""
    if not fitted.undetermined.any():
        return columns
    slopes = derivatives(fitted, target, Request("mean"), None)[1]
    loose = np.isnan(target.errors(fitted, slopes))
    loose |= separated_rows(fitted, target, slopes)
    return columns | {k: np.where(loose, np.nan, v) for k, v in columns.items() if k != "estimate"}


def predict_interval(
    fitted: Fitted,
    data: Data | None,
    request: Request,
    at: At | None,
    trials: NumbersOrName | None,
    level: float,
    random: str | None,
) -> pd.DataFrame:
    fitted.require_converged("an interval")
    problem, kind, level = fitted.problem, request.kind, check_level(level)
    check_choice("kind", kind, (*KINDS, "response"))
    if kind != "response":
        check_request(problem.law, kind, at, request.part)
    elif at is not None or request.part is not None:
        raise ModelError("kind='response' takes neither at= nor part=.")
    else:
        problem.law._require_one_response("kind='response'")
    target = target_of(
        problem, data, trials, needs_trials(problem, kind), read_random(problem, random)
    )
    if target.rows.size == 0:
        raise DataError("Every row of the data has a missing value.")
    points, is_grid = points_of(problem, target, kind, at)
    if is_grid:
        raise ModelError("For an interval, at= is one number or a value for each row.")
    at = None if points is None else points[0]
    with host():
        if kind == "response":
            columns = _unless_undetermined(fitted, target, _for_responses(fitted, target, level))
        elif kind in ("cdf", "quantile"):
            assert at is not None
            columns = _through_cdf(fitted, target, kind, at, level)
            columns = _unless_undetermined(fitted, target, columns)
        else:
            own = target.of_own_places() if kind in _OF_A_PLACE else target
            columns = _by_delta_method(fitted, own, request, at, level)
            if own is not target:
                columns["estimate"] = predict_rows(fitted, target, kind, request.part, at)
    warn_undetermined(columns["conf_low"][slice(None) if at is None else ~np.isnan(at)])
    return target.frame(problem, columns)
