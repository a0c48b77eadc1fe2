"""A table that ranks fits."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from zijax.errors import ModelError
from zijax.hypotheses.nesting import require_comparable
from zijax.inference.fitted import Fitted, require_same_clusters
from zijax.inference.row_groups import By
from zijax.inference.sampling import warn_if_not_independent
from zijax.parallel.seeds import resolve_seed
from zijax.problem.operations import Operation
from zijax.results.fit import BaseFit, fitted_of
from zijax.simulation.cross_validation import hold_out, shared_groups

_BY_FOLDS = "Go by the log_score that folds= adds, which holds out whole clusters."
Name = TypeVar("Name", bound=Hashable)


def named_fits(
    fits: BaseFit | Mapping[Name, BaseFit] | Sequence[BaseFit],
) -> dict[Hashable, BaseFit]:
    named: dict[Hashable, BaseFit] = {}
    if isinstance(fits, BaseFit):
        fits = [fits]
    if isinstance(fits, list | tuple):
        named = {f"model {number}": fit for number, fit in enumerate(fits, 1)}
    elif isinstance(fits, Mapping):
        named = {name: fits[name] for name in fits}
    if not named:
        raise ModelError("Give the fits as a dict by name, or as a list.")
    for fit in named.values():
        fitted_of(fit)
    return named


def _log_scores(
    all_fitted: list[Fitted], folds: int, seed: int, by: By | None
) -> dict[str, np.ndarray]:
    for other in all_fitted:
        require_same_clusters(all_fitted[0], other)
    groups = shared_groups(all_fitted, by)
    held = [hold_out(fitted, folds, seed, None, groups) for fitted in all_fitted]
    means = np.array([one.mean_and_error(one.scores)[0] for one in held])
    best = held[int(np.argmax(np.nan_to_num(means, nan=-np.inf)))]
    with np.errstate(invalid="ignore"):
        gaps, errors = np.transpose([one.mean_and_error(best.scores - one.scores) for one in held])
    return {"log_score": means, "delta_score": gaps, "delta_score_se": errors}


def _marginal(fit: BaseFit) -> float:
    try:
        return fit.log_marginal_likelihood
    except ModelError:  # it has none
        return np.nan


def compare(
    fits: Mapping[Name, BaseFit] | Sequence[BaseFit],
    *,
    folds: int | None = None,
    seed: int | None = None,
    by: By | None = None,
) -> pd.DataFrame:
    """A row for each fit, in the order given. The fits must share their rows.

    The columns are `loglik`, `df`, and for AIC and BIC the value, its distance from the least
    (`delta_aic`) and the weight exp(-delta / 2), scaled to sum to one (`aic_weight`). If a fit has
    smooths or a tie, `log_marginal_likelihood` and its shortfall from the best follow.

    Args:
        folds: adds the K-fold `log_score` on shared folds, its shortfall from the best
            (`delta_score`) and the paired standard error of that.
        by: the groups that the folds hold out whole, as in `Fit.cross_validate`.
    """
    named = named_fits(fits)
    for fit in named.values():
        fitted_of(fit).problem.features.require(Operation.CRITERIA)
    require_comparable({name: fitted_of(fit).problem for name, fit in named.items()})
    if failed := [name for name, fit in named.items() if not fit.converged]:
        raise ModelError(f"The fit {failed[0]!r} did not converge. Mend it, or leave it out.")
    if folds is None and seed is not None:
        raise ModelError("seed= applies only with folds=.")
    if folds is None and by is not None:
        raise ModelError("by= applies only with folds=.")
    for fit in named.values():
        if warn_if_not_independent(fitted_of(fit).problem, "A ranking by AIC or BIC", _BY_FOLDS):
            break
    columns: dict[str, np.ndarray | list[str]] = {
        name: np.array([getattr(fit, name) for fit in named.values()]) for name in ("loglik", "df")
    }
    for name in ("aic", "bic"):
        values = np.array([getattr(fit, name) for fit in named.values()])
        odds = np.exp(-(delta := values - values.min()) / 2)
        columns |= {name: values, f"delta_{name}": delta, f"{name}_weight": odds / odds.sum()}
    problems = [fitted_of(fit).problem for fit in named.values()]
    if any(problem.parameters.in_smooth.any() or problem.restriction for problem in problems):
        values = np.array(list(map(_marginal, named.values())))
        columns["log_marginal_likelihood"] = values
        columns["delta_marginal"] = np.fmax.reduce(values) - values
    if folds is not None:
        columns |= _log_scores(list(map(fitted_of, named.values())), folds, resolve_seed(seed), by)
    columns["status"] = [fit.status for fit in named.values()]
    return pd.DataFrame(columns, pd.Index(list(named), name="model", tupleize_cols=False))
