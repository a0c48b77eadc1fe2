"""From the arguments of `score_test` to the departure that it tests, and on to its result."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np

from zijax.compilation.host import host
from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.formula.expressions import has_smooth
from zijax.formula.inputs import TableLike
from zijax.formula.parser import Terms, parse_terms, right_side
from zijax.formula.recipe import Cases, check_calls, variables_of
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.hypotheses.result import HypothesisTest, Reference, finish_test
from zijax.hypotheses.score import Departure, EfficientScores, Overdispersed
from zijax.inference.fitted import Fitted, cluster_codes
from zijax.models.rows import Design
from zijax.models.wrapper import distinct_values, number_text
from zijax.problem.designs import as_copies, learn_designs
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.rows_used import rows_used_of
from zijax.solvers.status import Status

KINDS = ("zero_inflation", "inflation", "overdispersion", "both")
NO_VARIANCE = (
    "The score has no variance to test it by: the model already spans this departure, there are "
    "too few clusters, or its tail is too long to sum. Use lrt()."
)


class ScoreRequest(NamedTuple):
    departure: Departure
    reference: Reference
    name: str


class ScoreProblem(NamedTuple):
    request: ScoreRequest
    design: Design | None
    """The covariates along which the departure may vary."""


def _inflated_value(problem: Problem, kind: str, at: float | None) -> float | None:
    if at is not None and kind in ("zero_inflation", "overdispersion"):
        raise ModelError(f"at= does not apply to {kind!r}. For a value k, test 'inflation'.")
    if kind == "overdispersion":
        return None
    if at is not None and np.ndim(at):
        raise ModelError("at= is a single value.")
    (value,) = distinct_values(0 if at is None else at, "tested")
    specification, text = problem.specification, number_text(value)
    if value in specification.inflated + specification.hurdles:
        raise ModelError(f"This fit already models {text}: test the fit that does not.")
    if not problem.model.support.has_mass_at(value):
        raise ModelError(
            f"This model gives {text} no probability, so a single {text} proves inflation and no "
            "test is needed."
        )
    if np.any(problem.rows.offsets.get("trials", np.inf) < value):
        raise ModelError(f"Some rows have fewer than {text} trials, so {text} cannot occur there.")
    return value


def request_score(
    problem: Problem, cov: str, kind: str, at: float | None, alternative: str | None, width: int
) -> ScoreRequest:
    """For a study, which has only the limiting law."""
    problem.features.require(Operation.SCORE_TEST)
    if not problem.dependence.is_independent:
        raise ModelError(
            f"A study has no score test of a model with {problem.dependence.name}. Use lrt, or "
            "call score_test() in a loop."
        )
    return _request(problem, cov, kind, at, alternative, width)


def _request(
    problem: Problem, cov: str, kind: str, at: float | None, alternative: str | None, width: int
) -> ScoreRequest:
    """`width` is the number of coefficients in each departure."""
    check_choice("kind", kind, KINDS)
    problem.features.require(Operation.SCORE_TEST)
    specification, value = problem.specification, _inflated_value(problem, kind, at)
    family, names = specification.family, []
    if value is not None:
        names.append(f"inflation at {number_text(value)}")
    if kind in ("overdispersion", "both"):
        eta = dict.fromkeys([*family.parts, "trials"], np.ones(()))
        if jax.eval_shape(lambda eta: family.overdispersion_score(eta["main"], eta), eta) is None:
            raise ModelError(
                f"Overdispersion is tested against a Poisson or binomial fit, not the "
                f"{family.label}. check() compares any fit's dispersion with simulations."
            )
        if family.has_trials and np.max(problem.rows.offsets["trials"]) < 2:
            raise ModelError("With one trial a row there can be no overdispersion.")
        names.append("overdispersion")
        specification = dataclasses.replace(specification, family=Overdispersed(family))
    df = width * len(names)
    if alternative is None:
        alternative = "greater" if kind == "overdispersion" and df == 1 else "two-sided"
    check_choice("alternative", alternative, ("two-sided", "greater"))
    if alternative == "greater" and df > 1:
        raise ModelError(f"A test of {df} coefficients at once cannot be one-sided.")
    special = specification.inflated + specification.hurdles + specification.truncated
    empirical = cov != "observed" or not family.support.discrete
    return ScoreRequest(
        Departure(specification.law, value, special, empirical),
        Reference("upper normal") if alternative == "greater" else Reference("chi2", df),
        f"{'Robust score' if empirical else 'Score'} test for {' and '.join(names)}",
    )


def covariate_terms(covariates: str, functions: Collection[str]) -> Terms:
    terms = parse_terms(right_side(covariates, "covariates"))
    if terms.offsets or not terms.terms:
        raise ModelError("covariates= needs at least one term, and takes no offset.")
    if any(has_smooth(parse_expression(t), functions) for t in terms.expressions):
        raise ModelError("covariates= takes no penalized smooth. Use bs().")
    return terms


def covariate_design(
    problem: Problem, covariates: str | None, data: TableLike | None
) -> Design | None:
    if covariates is None:
        if data is not None:
            raise ModelError("data= only supplies the columns of covariates=.")
        return None
    terms = covariate_terms(covariates, problem.recipe.functions)
    check_calls(terms.expressions, problem.recipe.functions)
    table = problem.cases.table if data is None else Table(data)
    names = variables_of(terms.expressions, table)
    if data is None and (absent := [name for name in names if name not in table.names]):
        raise DataError(
            f"A fit keeps only the columns that it used, and {absent[0]!r} is not one of them. "
            "Pass data= too."
        )
    if data is not None:
        table = rows_used_of(problem, table, names)
    if (cases := Cases.of(table, names)).size < problem.size:
        raise DataError("The covariates are missing in some rows that the fit used.")
    copies, functions = as_copies(problem.weights), problem.recipe.functions
    return learn_designs(
        problem.specification, {"tested": terms}, cases, copies, functions
    ).matrices["tested"]


def pose(
    fitted: Fitted,
    kind: str,
    at: float | None,
    covariates: str | None,
    data: TableLike | None,
    alternative: str | None,
) -> ScoreProblem:
    fitted.require_converged("a test")
    problem = fitted.problem
    if covariates is not None or not problem.is_streamed:
        what = "A score test" + " with covariates=" * problem.is_streamed
        problem.require_rows(what, "Fit the larger model, and use lrt().")
    design = covariate_design(problem, covariates, data)
    width = 1 if design is None else len(design)
    return ScoreProblem(_request(problem, fitted.cov, kind, at, alternative, width), design)


def direction_notes(
    fitted: Fitted, request: ScoreRequest, is_negative: bool, is_clear: bool
) -> list[str]:
    notes = []
    if request.reference.df == 1 and is_negative:
        fewer = "less dispersion" if request.departure.value is None else "fewer of this value"
        notes.append(f"The data show {fewer} than the model expects, not more.")
        if is_clear:
            warn(f"{notes[0]} To test for an excess alone, pass alternative='greater'.")
    if fitted.status != Status.CONVERGED:
        notes.append(f"The fit has the status {fitted.status.label!r}; its limit was tested.")
    return notes


def _scores(fitted: Fitted, departure: Departure, design: Design | None) -> EfficientScores:
    if (problem := fitted.problem).is_streamed:
        from zijax.hypotheses.streamed_score import streamed_scores

        return streamed_scores(fitted, departure)
    codes = None if problem.clusters is None else cluster_codes(problem, problem.clusters)
    if problem.dependence.is_independent:
        design, codes = jax.tree.map(lambda array: array[..., : problem.size], (design, codes))
        return departure.scores(problem.host_rows, fitted.maximum.coef, design, codes)
    larger = departure.around(problem.model)
    units, count = larger.null.units(problem.rows)
    owners = np.arange(count)
    if codes is not None:
        owners[units[: problem.size][problem.counted]] = codes[: problem.size][problem.counted]
    return larger.robust_scores(problem.rows, fitted.maximum, design, owners)


def limiting_score_test(fitted: Fitted, posed: ScoreProblem) -> HypothesisTest:
    (departure, reference, name), design = posed
    with host():
        scores = _scores(fitted, departure, design)
        chi2, z = float(scores.chi2), float(scores.z)
    if np.isnan(chi2):
        raise ModelError(NO_VARIANCE)
    notes = direction_notes(fitted, posed.request, z < 0, bool(reference.p_value(chi2) < 0.05))
    return finish_test(name, chi2 if reference.law == "chi2" else z, reference, notes)
