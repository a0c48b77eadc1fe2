"""Errors from the scores of single rows: HC1 to HC3, quasi-likelihood and Newey-West."""

import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import host
from zijax.errors import DataError, ModelError
from zijax.formula.columns import Numbers
from zijax.inference.delta import Request, derivatives
from zijax.inference.fitted import Fitted, Square
from zijax.inference.linear_target import Target
from zijax.inference.prediction import predict_rows
from zijax.inference.reweighting import group_influences
from zijax.solvers.derivatives import cross_product, sum_rows
from zijax.solvers.row_derivatives import RowDerivatives, density_derivatives

Matrices = Float[np.ndarray, "rows parts parts"]
_NOT_QUASI = (
    "cov='quasi' needs a model of the mean alone, in an exponential family such as the Poisson, "
    "binomial, gamma or Tweedie. Use cov='robust'."
)


def residual_df(fitted: Fitted) -> float:
    """As in R, a dispersion's coefficients do not count."""
    problem = fitted.problem
    spans = problem.parameters.spans
    shaping = [spans[part] for part in spans if part not in problem.model.regressed_parts]
    df = problem.nobs - float(fitted.df) + sum(span.stop - span.start for span in shaping)
    if df <= 0:
        raise DataError("These errors need more observations than coefficients.")
    return df


def _row_derivatives(fitted: Fitted) -> RowDerivatives:
    model, rows = fitted.problem.model, fitted.problem.host_rows
    with host():
        eta = rows.predictors(model, fitted.maximum.coef)
        return density_derivatives(model, rows.prepared_for(model).response, eta)


def _root(matrices: Matrices) -> Matrices:
    sizes, axes = np.linalg.eigh(matrices)
    return axes * np.sqrt(np.maximum(sizes, 0))[:, None] @ axes.mT


def leverage_adjusted(fitted: Fitted, power: float) -> Square:
    """Each row's score is multiplied by (I − H)^−power, where H is its leverage.

    That is W X V X′, with W its information on its predictors. Only the regressed parts count.
    """
    problem, (_, first, second) = fitted.problem, _row_derivatives(fitted)
    model, rows, counted = problem.model, problem.host_rows, problem.counted
    places = [k for k, part in enumerate(model.parts) if part in model.regressed_parts]
    parts, second = (
        [model.parts[k] for k in places],
        second | {k[::-1]: v for k, v in second.items()},
    )
    covariances = Target(rows).predictor_covariances(fitted)[:, places][:, :, places]
    root = _root(covariances[counted])
    information = -np.transpose([[second[a, b][counted] for a in parts] for b in parts])
    leverages, axes = np.linalg.eigh(root @ information @ root)
    if (is_alone := leverages[:, -1] > 1 - 1e-8).any():
        row = problem.row_index[counted][int(np.argmax(is_alone))]
        raise DataError(
            f"Row {row} has a leverage of 1, as the only row of a level does, so HC2 and HC3 are "
            "undefined. Merge that level, or use cov='hc1'."
        )
    leverages = np.where(np.abs(leverages) < 1e-30, 1e-30, leverages)
    gains = np.expm1(-power * np.log1p(-leverages)) / leverages
    scores = np.transpose([first[part][counted] for part in parts])[..., None]
    added = information @ root @ (axes * gains[:, None]) @ axes.mT @ root @ scores
    first = {part: np.array(first[part]) for part in model.parts}
    for part, own in zip(parts, added[..., 0].T, strict=True):
        first[part][counted] += own
    with host():
        pairs = {
            (a, b): first[a] * first[b] for k, b in enumerate(first) for a in model.parts[: k + 1]
        }
        meat = sum_rows(rows, first, pairs)[1]
    return np.asarray(fitted.maximum.covariance @ meat @ fitted.maximum.covariance)


def quasi_likelihood(fitted: Fitted) -> tuple[Square, float]:
    """The inverse expected information of the main part times Pearson's dispersion, and that."""
    problem = fitted.problem
    if problem.model.regressed_parts != ("main",):
        raise ModelError(_NOT_QUASI)
    rows, counted = problem.host_rows, problem.counted
    mean, slopes, _ = derivatives(fitted, target := Target(rows), Request("mean"), None)
    variance = predict_rows(fitted, target, "variance", None, None)
    with host():
        rate, residuals = slopes["main"] / variance, problem.response - mean
        score, expected = (
            _row_derivatives(fitted).first["main"][counted],
            (rate * residuals)[counted],
        )
        if not np.allclose(score, expected, 1e-4, 1e-5 * np.abs(score).max()):
            raise ModelError(_NOT_QUASI)
        dispersion = np.sum(rows.weigh(residuals**2 / variance)) / residual_df(fitted)
        design, span = rows.designs["main"], problem.parameters.spans["main"]
        information = cross_product(design, rows.weigh(slopes["main"] * rate), design)
    covariance = np.array(fitted.maximum.covariance)
    # Only along the directions that the fit left free and determined.
    sizes, axes = np.linalg.eigh(covariance[span, span])
    axes = axes[:, sizes > 1e-12 * sizes[-1]]
    covariance[span], covariance[:, span] = 0, 0
    covariance[span, span] = (
        dispersion * axes @ np.linalg.solve(axes.T @ information @ axes, axes.T)
    )
    return covariance, float(dispersion)


def newey_west(
    fitted: Fitted, series: Int[np.ndarray, " rows"], time: Numbers, lags: int
) -> Square:
    steps = (time - time.min()).astype(np.int64)
    longest = min(lags, int(steps.max()))
    cells, codes = np.unique(series * (steps.max() + longest + 1) + steps, return_inverse=True)
    moves = group_influences(fitted, codes, len(cells))
    found = moves @ moves.T
    for apart in range(1, len(cells)):
        if (gaps := cells[apart:] - cells[:-apart]).min() > longest:
            break
        products = (moves[:, apart:] * (1 - gaps / (lags + 1)) * (gaps <= longest)) @ moves[
            :, :-apart
        ].T
        found += products + products.T
    return found
