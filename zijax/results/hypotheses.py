"""The tests, as users call them."""

from dataclasses import replace

from zijax.errors import ModelError, check_flag, check_integer
from zijax.formula.inputs import NumbersLike, TableLike
from zijax.hypotheses import wald
from zijax.hypotheses.likelihood_ratio import limiting_test
from zijax.hypotheses.nesting import require_nested
from zijax.hypotheses.result import HypothesisTest
from zijax.inference.fitted import require_same_covariance
from zijax.inference.inputs import HypothesisLike
from zijax.inference.sampling import sampling_notes, warn_if_not_independent
from zijax.parallel.seeds import resolve_seed
from zijax.problem.operations import Operation
from zijax.results.fit import BaseFit, fitted_of


def _qualified(test: HypothesisTest, fit: BaseFit) -> HypothesisTest:
    """These tests follow a fit's clusters, but are only as good as those and its weights."""
    fitted = fitted_of(fit)
    notes = warn_if_not_independent(fitted.problem, "This test", "", allows_clusters=True)
    notes = notes or sampling_notes(fitted.problem, fitted.cov)
    return replace(test, notes=(*test.notes, *notes))


def wald_test(
    fit: BaseFit, hypothesis: HypothesisLike, value: NumbersLike | None = None
) -> HypothesisTest:
    """Test linear equations in the coefficients, by the fit's covariance.

    Args:
        hypothesis: text such as "x = 0, zero.x = 2 * z", where a name is "part.term" or a main
            term; weights such as {("main", "x"): 1, ("zero", "x"): -1}, or a list of those; or a
            matrix with a column for each coefficient.
        value: for weights or a matrix, the right side of each equation; 0 by default.
    """
    return _qualified(wald.wald_test(fitted_of(fit), hypothesis, value), fit)


def wild_test(
    fit: BaseFit,
    hypothesis: HypothesisLike,
    value: NumbersLike | None = None,
    *,
    replicates: int = 9999,
    seed: int | None = None,
) -> HypothesisTest:
    """Test linear equations, given as for `wald_test`, in a fit that has few clusters.

    The statistic is the cluster-robust score statistic at the fit under the hypothesis. Its law
    comes from multiplying each cluster's score by a random weight (Kline and Santos, 2012).
    """
    from zijax.hypotheses import wild

    (fitted := fitted_of(fit)).require_converged("a test")
    problem = fitted.problem
    problem.features.require(Operation.WILD_BOOTSTRAP)
    problem.require_rows("A wild bootstrap")
    if problem.clusters is None:
        raise ModelError("A wild bootstrap needs a fit with cluster=, as one column.")
    matrix, values = wald.read_hypothesis(hypothesis, value, problem.parameters.labels)
    wald.require_estimated(problem, matrix)
    equations = wald.for_solver(problem, matrix, values)
    if fitted.maximum.undetermined(equations[0]).any():
        raise ModelError(
            "A coefficient of this hypothesis ran off to infinity, so it has no wild test."
        )
    count = check_integer("replicates", replicates)
    return wild.wild_test(fitted, equations, count, resolve_seed(seed))


def lrt(
    null: BaseFit,
    full: BaseFit,
    *,
    bootstrap: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """The likelihood-ratio test of `null` inside `full`, which must be nested and share their rows.

    The statistic is twice the gain in log-likelihood. With d restrictions its law is χ²(d), or
    ½χ²(d - 1) + ½χ²(d) if the null is on a boundary, as no inflation and θ = ∞ are. With
    `firth=True` both log-likelihoods have the full model's penalty.

    Args:
        bootstrap: a number of data sets to draw from the null fit, which then give the p-value.
            With a `Local` part or smooths there is no other law, and the default is 499.
    """
    small, large = fitted_of(null), fitted_of(full)
    nesting = require_nested(small.problem, large.problem)
    require_same_covariance(small, large)
    if bootstrap is None and not nesting.smoothed:
        if seed is not None or progress is not None:
            raise ModelError("seed= and progress= apply only with bootstrap=.")
        return _qualified(limiting_test(small, large, nesting), full)
    from zijax.simulation.ratio_bootstrap import SMOOTH_REPLICATES, bootstrap_test

    check_flag("progress", progress, optional=True)
    count = SMOOTH_REPLICATES if bootstrap is None else check_integer("bootstrap", bootstrap)
    return _qualified(
        bootstrap_test(small, large, nesting, count, resolve_seed(seed), progress), full
    )


def score_test(
    fit: BaseFit,
    kind: str = "zero_inflation",
    *,
    at: float | None = None,
    covariates: str | None = None,
    data: TableLike | None = None,
    alternative: str | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> HypothesisTest:
    """Test a fit against a larger model, without fitting that.

    Args:
        kind: "zero_inflation"; "inflation", at the value `at`; "overdispersion", of a Poisson
            against the negative binomial or of a binomial against the beta-binomial; or "both".
        covariates: a formula such as "~ z", along which the departure may vary linearly.
        data: the fit's data again, if `covariates` has columns that the fit did not use.
        alternative: "two-sided" gives a χ² statistic, and "greater" its signed root. The default
            is "greater" for overdispersion alone, and otherwise "two-sided".
        bootstrap: with random effects and cov="observed", the number of data sets to draw from
            the fit, which give the statistic its variance and its p-value; by default 499.
    """
    from zijax.hypotheses import departures

    fitted = fitted_of(fit)
    posed = departures.pose(fitted, kind, at, covariates, data, alternative)
    if fitted.problem.dependence.is_independent or posed.request.departure.empirical:
        if not (bootstrap is None and seed is None and progress is None):
            raise ModelError(
                "bootstrap=, seed= and progress= apply only to a fit of dependent rows with "
                "cov='observed'. Other score tests simulate nothing."
            )
        return _qualified(departures.limiting_score_test(fitted, posed), fit)
    from zijax.simulation.score_bootstrap import REPLICATES, simulated_score_test

    check_flag("progress", progress, optional=True)
    count = REPLICATES if bootstrap is None else check_integer("bootstrap", bootstrap)
    return _qualified(simulated_score_test(fitted, posed, count, resolve_seed(seed), progress), fit)


def vuong(first: BaseFit, second: BaseFit, correction: str = "none") -> HypothesisTest:
    """Vuong's test of two non-nested fits. A positive statistic favours the first.

    Args:
        correction: "none", "aic" or "bic": the penalty for the number of parameters.
    """
    from zijax.hypotheses.vuong import vuong_test

    return _qualified(vuong_test(fitted_of(first), fitted_of(second), correction), first)
