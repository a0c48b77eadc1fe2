"""Information criteria and case deletion, from each row's log-likelihood under each draw."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from zijax.bayes.per_draw import RowSelection, by_draw, select_rows, target_for
from zijax.bayes.record import PosteriorRecord
from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.inference.probabilities import log_probabilities

_ROWS = 8192


def _chunks(record: PosteriorRecord) -> Iterator[tuple[RowSelection, np.ndarray]]:
    """The fitted rows a few at a time, with their responses."""
    if record.method == "prior":
        raise ModelError("These are draws from the prior, which has not met the responses.")
    problem, target = record.problem, target_for(record, None, None, True)
    selection = select_rows(problem, record.additions, record.components, target, False)
    if problem.dependence.is_recursive or problem.size <= _ROWS:
        yield selection, problem.response
        return
    for start in range(0, problem.size, _ROWS):
        own = np.arange(start, min(start + _ROWS, problem.size))
        likelihood = selection.likelihood.select(np.resize(own, _ROWS))
        yield (
            selection._replace(likelihood=likelihood, chosen=own - start),
            problem.response[..., own],
        )


def log_likelihoods(record: PosteriorRecord) -> np.ndarray:
    """Draws by rows, given the latent values."""
    return np.hstack(
        [by_draw(record, selection, "loglik", at=y) for selection, y in _chunks(record)]
    )


def pointwise(record: PosteriorRecord) -> pd.DataFrame:
    pieces, law = [], record.problem.law
    for selection, y in _chunks(record):
        values, log_count = by_draw(record, selection, "loglik", at=y), np.log(record.count)
        eta = {
            name: own[selection.chosen] for name, own in selection.likelihood.rows.offsets.items()
        }
        eta |= dict(
            zip(law.parts, by_draw(record, selection, "predictors").mean(axis=0), strict=True)
        )
        with host():
            columns = {
                "mean": values.mean(axis=0),
                "variance": values.var(axis=0, ddof=1),
                "predictive": logsumexp(values, axis=0) - log_count,
                "log_cpo": log_count - logsumexp(-values, axis=0),
                "at_mean": log_probabilities(law, y, eta),
            }
        pieces.append(pd.DataFrame(columns))
    return pd.concat(pieces).set_axis(record.problem.row_index)


def criteria(record: PosteriorRecord, rows: pd.DataFrame) -> pd.Series:
    problem = record.problem
    sums = problem.weights[problem.counted] @ rows[problem.counted]
    count = np.sum(~np.isnan(record.values[0])) - problem.parameters.penalized.sum()
    effective = 2 * (sums["at_mean"] - sums["mean"])
    found = {
        "waic": -2 * (sums["predictive"] - sums["variance"]),
        "p_waic": sums["variance"],
        "dic": -2 * sums["mean"] + effective,
        "p_dic": effective,
        "ebic": -2 * sums["mean"] + count * np.log(problem.nobs),
        "lpml": sums["log_cpo"],
    }
    return pd.Series(found)


def influence(rows: pd.DataFrame) -> pd.DataFrame:
    divergence = (rows["mean"] - rows["log_cpo"]).clip(lower=0)
    calibration = (1 + np.sqrt(-np.expm1(-2 * divergence))) / 2
    return pd.DataFrame(
        {"cpo": np.exp(rows["log_cpo"]), "kl": divergence, "calibration": calibration}
    )
