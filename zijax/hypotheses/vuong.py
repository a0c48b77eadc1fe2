"""Vuong's (1989) test of which of two non-nested models is nearer the truth."""

import numpy as np
from jaxtyping import Int

from zijax.compilation.host import host
from zijax.errors import ModelError, check_choice
from zijax.families import Family
from zijax.hypotheses.nesting import nesting_of, require_same_rows
from zijax.hypotheses.result import HypothesisTest, Reference, finish_test
from zijax.inference.fitted import Fitted, cluster_codes, require_same_covariance
from zijax.inference.probabilities import log_probabilities
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Values
from zijax.numerics.groups import sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.solvers.newton import Scalar

CORRECTIONS = ("none", "aic", "bic")
REFERENCE = Reference("normal")


def row_logliks(model: Family, rows: Rows, coef: Coefficients) -> Values:
    return log_probabilities(model, rows.response, rows.predictors(model, coef))


def vuong_statistic(
    gaps: Values,
    weights: Values,
    penalty: float | Scalar,
    clusters: Int[Array, " rows"] | None = None,
) -> Scalar:
    """NaN if the two models give every row the same likelihood."""
    gaps = xp.where(weights > 0, gaps, 0)
    total, size = weights @ gaps, xp.sum(weights)
    centred = gaps - total / size
    if clusters is None:
        variance = weights @ centred**2
    else:
        sums, sizes = (sum_by(v, clusters, len(v)) for v in (weights * centred, weights))
        variance = sums @ sums * xp.sum(sizes > 0) / (xp.sum(sizes > 0) - 1)
    return xp.where(variance > 1e-8, (total - penalty) / xp.sqrt(variance), xp.nan)


def penalty_of(first: Problem, second: Problem, correction: str, size: float) -> float:
    check_choice("correction", correction, CORRECTIONS)
    extra = first.parameters.count - second.parameters.count
    return extra * {"none": 0, "aic": 1, "bic": np.log(size) / 2}[correction]


def require_non_nested(first: Problem, second: Problem) -> None:
    require_same_rows({"first": first, "second": second})
    for one, other in ((first, second), (second, first)):
        small, large = one.specification, other.specification
        one.features.require(Operation.VUONG_TEST)
        related = small.family == large.family or large.family.reduction_to(small.family)
        if related and {*small.inflated, *small.hurdles} < {*large.inflated, *large.hurdles}:
            raise ModelError(
                "Vuong's test cannot test inflation: without it the two models coincide, and the "
                "statistic is not normal (Wilson, 2015). Use score_test(), or lrt() with "
                "inflate=; compare() ranks any models."
            )
        if nesting_of(one, other):
            raise ModelError("One of these models is nested in the other: use lrt().")


def vuong_test(first: Fitted, second: Fitted, correction: str) -> HypothesisTest:
    require_non_nested(first.problem, second.problem)
    require_same_covariance(first, second)
    for fitted in (first, second):
        fitted.require_converged("a test")
    problem = first.problem
    penalty = penalty_of(problem, second.problem, correction, problem.weights.sum())
    codes = None if problem.clusters is None else cluster_codes(problem, problem.clusters)
    with host():
        one, other = (
            row_logliks(f.problem.model, f.problem.host_rows, f.maximum.coef)
            for f in (first, second)
        )
        codes = None if codes is None else codes[: problem.size]
        statistic = float(vuong_statistic(one - other, problem.weights, penalty, codes))
    if np.isnan(statistic):
        raise ModelError("The two fits give every row the same likelihood, so neither is nearer.")
    name = "Vuong's test" + (
        "" if correction == "none" else f", with the {correction.upper()} term"
    )
    verdict = "The data do not tell the two models apart, at the 5% level."
    if REFERENCE.p_value(statistic) < 0.05:
        verdict = (
            f"The {'first' if statistic > 0 else 'second'} model fits better, at the 5% level."
        )
    notes = [
        verdict,
        "The law holds only if the two models' best approximations to the truth differ.",
    ]
    return finish_test(name, statistic, REFERENCE, notes)
