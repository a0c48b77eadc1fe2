"""The likelihood-ratio test of each term that can be left out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import FormulaError, ModelError, warn
from zijax.hypotheses.likelihood_ratio import limiting_test
from zijax.hypotheses.nesting import nest
from zijax.hypotheses.terms import Term, key_of, label_of, relatives, shared
from zijax.inference.fitted import Fitted
from zijax.inference.refitting import without_terms
from zijax.inference.sampling import warn_if_not_independent
from zijax.inference.solving import solve
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem

_SUBJECT = "A drop-one table"
_FOR_AIC = Operation.LIKELIHOOD_COMPARISON, Operation.CRITERIA
Dropped = list[tuple[str, Term]]


class _Row(NamedTuple):
    df: float = np.nan
    loglik: float = np.nan
    aic: float = np.nan
    statistic: float = np.nan
    p_value: float = np.nan
    reference: str = ""
    status: str = "not_fitted"

    @classmethod
    def of(cls, fitted: Fitted, df: int) -> "_Row":
        if not fitted.converged:
            return cls(df, status=fitted.status.label)
        loglik = float(fitted.maximum.loglik)
        return cls(df, loglik, 2 * (float(fitted.maximum.df) - loglik), status=fitted.status.label)


def _require_ratio_tests(fitted: Fitted) -> None:
    problem, features = fitted.problem, fitted.problem.features
    fitted.require_converged("a test")
    problem.require_rows(_SUBJECT, "Use term_tests(type=2).")
    if not features.allow(Operation.ROBUST_RATIO_TEST):
        features.require(Operation.LIKELIHOOD_COMPARISON, _SUBJECT)
        if fitted.cov != "observed":
            features.require(Operation.ROBUST_RATIO_TEST)
    if smoothed := [feature.label for feature in features if feature.is_smoothed]:
        raise ModelError(
            f"{_SUBJECT} is not available {smoothed[0]}, where the likelihood ratio has no known "
            "law. Use term_tests(type=2), or lrt(), which simulates that law."
        )
    problem.recipe.require_functions()


def _candidates(problem: Problem) -> list[Dropped]:
    """An interaction keeps the terms within it."""
    parts = {part: problem.recipe.parts[part].terms for part in problem.model.parts}
    terms = [(part, term) for part, own in parts.items() for term in own if term]
    return [
        dropped
        for dropped in [[one] for one in terms] + shared((key_of(t), (p, t)) for p, t in terms)
        if not any(relatives(term, parts[part]) for part, term in dropped)
    ]


def _comparable(problem: Problem, candidates: list[Dropped]) -> list[Dropped]:
    parts = problem.features.integrated_parts
    kept = [own for own in candidates if not any(part in parts for part, _ in own)]
    if len(kept) < len(candidates):
        cause = (
            f"With reml=True, the {parts[0]} part's terms have no ratio test, since restricted "
            "likelihoods compare only if those are the same. Use term_tests(type=2) for them."
        )
        if not kept:
            raise ModelError(cause)
        warn(cause)
    return kept


def _test(full: Fitted, dropped: Dropped) -> tuple[_Row, str]:
    """And what the user must be told about it, if anything."""
    try:
        problem = without_terms(full.problem, dropped)
    except (FormulaError, ModelError) as error:  # a feature may need the term
        return _Row(), f"there is no model to fit. {error}"
    nesting = nest(problem, full.problem)
    if not nesting.df:  # the other terms span this one
        return _Row.of(full, 0), ""
    # The test takes its covariance from the full fit alone.
    null = solve(problem, starts=len(full.starts.loglik) if full.starts else 1)
    row = _Row.of(null, nesting.df)
    if not null.converged:
        return row, "the fit did not converge, so it has no test. Use term_tests(type=2)."
    test = limiting_test(null, full, nesting)
    row = row._replace(statistic=test.statistic, p_value=test.p_value, reference=test.reference)
    return row, f"lrt() would note: {' '.join(test.notes)}" if test.notes else ""


def drop_one(fitted: Fitted) -> pd.DataFrame:
    _require_ratio_tests(fitted)
    if not (candidates := _candidates(fitted.problem)):
        raise ModelError("The formulas have no terms but intercepts.")
    candidates = _comparable(fitted.problem, candidates)
    rows = [("", "<none>", *_Row.of(fitted, 0))]
    noted: dict[str, list[str]] = {}
    for dropped in candidates:
        part, label = "all" if dropped[1:] else dropped[0][0], label_of(dropped[0][1])
        row, note = _test(fitted, dropped)
        rows.append((part, label, *row))
        if note:
            where = "all parts" if dropped[1:] else f"the {part} part"
            noted.setdefault(note, []).append(f"{label!r} in {where}")
    for note, names in noted.items():
        warn(f"Without {' or '.join(names)}, {note}")
    warn_if_not_independent(fitted.problem, "Each test", "", allows_clusters=True)
    table = pd.DataFrame(rows, columns=["part", "term", *_Row._fields])
    if all(map(fitted.problem.features.allow, _FOR_AIC)):
        return table
    return table.drop(columns=["loglik", "aic"])
