"""What a fit, a pooled fit or a posterior puts into its column of a table."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import ModelError
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.reporting.curves import curve_terms
from zijax.reporting.pooled import Pooled
from zijax.results.fit import BaseFit

if TYPE_CHECKING:
    from typing import TypeGuard

    from zijax.bayes.posterior import Posterior

    Result = BaseFit | Pooled | Posterior

Fact = str | float | None
"""None where a result has no such thing."""


class Column(NamedTuple):
    estimates: pd.DataFrame
    """By (part, term), with the columns of `Fit.tidy`."""
    ratio_parts: set[str]
    """Those whose estimates were exponentiated."""
    facts: dict[str, Fact]
    """By the keys that `foot=` takes."""
    note: str | None = None


def is_posterior(result: object) -> TypeGuard[Posterior]:
    """Without importing NumPyro, which is optional."""
    module = sys.modules.get("zijax.bayes.posterior")
    return module is not None and isinstance(result, module.Posterior)


def _column(
    problem: Problem, tidy: pd.DataFrame, ratios: bool, facts: Mapping[str, Fact]
) -> Column:
    curves, model = curve_terms(problem), problem.model
    table = tidy.set_index(["part", "term"]).reindex(
        columns=["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    )
    table = table[[label not in curves for label in table.index]].copy()
    parts = {part for part in model.parts if ratios and model.link_of(part) in ("log", "logit")}
    chosen, ends = table.index.isin(parts, "part"), ["estimate", "conf_low", "conf_high"]
    with np.errstate(over="ignore"):
        table.loc[chosen, ends] = np.exp(table.loc[chosen, ends])
    table.loc[chosen, "std_error"] *= table.loc[chosen, "estimate"]
    family = problem.specification.family.label
    common = {
        "family": family[0].upper() + family[1:],
        "response": problem.specification.response,
        "smooths": ", ".join(dict.fromkeys(curves.values())) or None,
    }
    return Column(table, parts, {**common, **facts})


def _criterion(fit: BaseFit, name: str) -> float | None:
    """None without a likelihood, or with one that is only a working one, as a survey's is."""
    features = fit._fitted.problem.features
    if not (features.allow(Operation.LIKELIHOOD_COMPARISON) and features.allow(Operation.CRITERIA)):
        return None
    return None if math.isnan(value := getattr(fit, name)) else value


def _of_fit(fit: BaseFit, level: float, ratios: bool) -> Column:
    fitted, tidy = fit._fitted, fit.tidy(level)
    if not fit.converged:  # its errors are not valid
        tidy = tidy[["part", "term", "estimate"]]
    facts: dict[str, Fact] = {
        "nobs": fit.nobs,
        "df": fit.df,
        **{name: _criterion(fit, name) for name in ("loglik", "aic", "bic")},
        "errors": fitted.error_words if fit.converged else None,
        "status": fit.status if fit.converged else f"not converged ({fit.status})",
    }
    note = fitted.selected.note if fitted.selected else None
    return _column(fitted.problem, tidy, ratios, facts)._replace(note=note)


def _of_pooled(pooled: Pooled, level: float, ratios: bool) -> Column:
    first = pooled._fits[0]._fitted
    facts: dict[str, Fact] = {
        "nobs": pooled.nobs,
        "imputations": pooled.imputations,
        "errors": f"{first.error_words}, pooled",
        "status": next((f.status for f in pooled._fits if f.status != "converged"), "converged"),
    }
    note = first.selected.note if first.selected else None
    return _column(first.problem, pooled.tidy(level), ratios, facts)._replace(note=note)


def _of_posterior(posterior: Posterior, level: float, ratios: bool) -> Column:
    words = {"nuts": "posterior SD", "svi": "variational SD", "prior": "prior SD"}
    facts: dict[str, Fact] = {
        "nobs": posterior.nobs,
        "errors": words[posterior._record.method],
        "status": "converged" if posterior.converged else "not converged",
    }
    column = _column(posterior._problem, posterior.tidy(level), ratios, facts)
    table = column.estimates
    if chosen := [label for label in table.index if label[0] in column.ratio_parts]:
        with np.errstate(over="ignore", invalid="ignore"):
            table.loc[chosen, "std_error"] = np.exp(posterior.draws[chosen].to_numpy()).std(
                0, ddof=1
            )
    return column


def column_of(result: object, level: float, ratios: bool) -> Column:
    if isinstance(result, BaseFit):
        return _of_fit(result, level, ratios)
    if isinstance(result, Pooled):
        return _of_pooled(result, level, ratios)
    if is_posterior(result):
        return _of_posterior(result, level, ratios)
    raise ModelError(
        f"A table takes fits, pooled fits and posteriors, not a {type(result).__name__}."
    )
