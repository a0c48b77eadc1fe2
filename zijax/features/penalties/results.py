"""The methods that a penalty gives to a fit."""

from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from zijax.errors import ModelError, if_available, warn
from zijax.features.penalties.feature import Penalized, without_penalty
from zijax.inference import refitting
from zijax.inference.fitted import Fitted, Selected
from zijax.results.fit import BaseFit
from zijax.results.notes import warn_of


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """The fits at each strength of a penalty, from the strongest.

    Attributes:
        table: each point's strength and information by part, `df`, `loglik`, `bic`, `ebic` and
            `converged`; after cross-validation, its `log_score` and `log_score_se`.
        coef: points × (part, term).
        chosen: the point that is the fit.
    """

    table: pd.DataFrame
    coef: pd.DataFrame
    chosen: int


def penalized_path(fitted: Fitted) -> Selected:
    if fitted.problem.features.find(Penalized) is None:
        raise ModelError("Only a fit made with penalty= has a path, and a refit.")
    assert fitted.selected is not None
    return fitted.selected


AnyFit = TypeVar("AnyFit", bound=BaseFit)


@if_available
def penalty_path(self: BaseFit) -> PenaltyPath:
    """Of a penalized fit: the criteria and the coefficients at each strength."""
    fitted, (_, table, coef, chosen) = self._fitted, penalized_path(self._fitted)
    assert coef is not None
    assert chosen is not None
    for_user = fitted.problem.parameters.for_user(coef.T).T
    by_label = pd.DataFrame(for_user + 0.0, columns=fitted.index)
    return PenaltyPath(pd.DataFrame(table), by_label, chosen)


def refit(self: AnyFit) -> AnyFit:
    """The maximum-likelihood `Fit` of the terms a penalty kept, marked as post-selection."""

    fitted, _ = self._fitted, penalized_path(self._fitted)
    problem, kept = without_penalty(fitted.problem), refitting.kept_terms(fitted)
    if problem.is_streamed:
        from zijax.features.penalties import streamed

        found = refitting.as_post_selection(streamed.refit(fitted, problem, kept), "a penalty")
    else:
        cov = "observed" if problem.clusters is None else "cluster"
        found = refitting.refit(problem, kept, cov, "a penalty")
    result = type(self)(found)
    if (more := result.df - self.df) > 0:
        warn(
            f"The refit has {more:g} more coefficient(s) than the penalty kept. It takes "
            "whole terms, and an interaction of a factor then spans the terms within it."
        )
    warn_of(found)
    return result
