"""The fits of many responses or groups, as one frame."""

import numpy as np
import pandas as pd

from zijax.errors import warn
from zijax.hypotheses.result import Reference
from zijax.inference.delta import critical_value
from zijax.many.running import ResponseFit
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.results.report import is_log_scale
from zijax.solvers.status import Status, labels_of, reached_supremum


def _adjusted(p_values: pd.Series) -> pd.Series:
    from scipy.stats import false_discovery_control

    known = p_values.dropna()
    return pd.Series(false_discovery_control(known), known.index).reindex(p_values.index)


def warn_of_statuses(found: ResponseFit, kind: str) -> None:
    status = np.asarray(found.fit.status)
    if odd := np.sum(status != Status.CONVERGED):
        failed = np.sum(~reached_supremum(status))
        warn(
            f"Of {len(status):,} {kind}s, {failed:,} failed and {odd - failed:,} ended at a "
            "boundary, separated or unidentified. See the status column; what they leave open has "
            "no error."
        )


def warn_of_redundancy(problem: Problem, kind: str) -> None:
    if problem.parameters.redundant.any():
        part, term = problem.parameters.labels[np.argmax(problem.parameters.redundant)]
        warn(f"The {part} term {term!r} is redundant, so its coefficient is NaN for every {kind}.")


def tidy(
    problem: Problem, kind: str, names: pd.Index, found: ResponseFit, level: float, df: int
) -> pd.DataFrame:
    """`kind` names the first column, and `df` counts the equations of a test."""
    from scipy.special import ndtr

    fit, width = found.fit, len(problem.parameters.labels)
    unknown = np.isinf(fit.se) & (fit.status == Status.UNIDENTIFIED)[:, None]
    estimate = np.where(problem.parameters.redundant | unknown, np.nan, fit.coef).ravel()
    se = np.where(
        problem.parameters.redundant | np.isinf(fit.se) | np.isnan(fit.coef), np.nan, fit.se
    ).ravel()
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic, margin = estimate / se, critical_value(level) * se
    statistic[np.tile(is_log_scale(problem), len(names))] = np.nan
    frame = pd.DataFrame(problem.parameters.labels * len(names), columns=["part", "term"])
    frame.insert(0, kind, names.repeat(width))
    frame = frame.assign(
        estimate=estimate, std_error=se, statistic=statistic, p_value=2 * ndtr(-np.abs(statistic))
    )
    frame["p_adjusted"] = frame.groupby(["part", "term"])["p_value"].transform(_adjusted)
    loglik = np.where(reached_supremum(fit.status), fit.loglik, np.nan)
    each: dict[str, Array | pd.Series] = {
        "loglik": loglik,
        "df": found.df,
        "nobs": found.nobs,
        "status": np.where(found.usable, labels_of(fit.status), "no_data"),
    }
    if found.statistic is not None:
        p_values = pd.Series(Reference("chi2", df).p_value(np.asarray(found.statistic)))
        each |= {
            "test_statistic": found.statistic,
            "test_p_value": p_values,
            "test_p_adjusted": _adjusted(p_values),
        }
    frame = frame.assign(conf_low=estimate - margin, conf_high=estimate + margin)
    return frame.assign(**{name: np.repeat(np.asarray(v), width) for name, v in each.items()})
