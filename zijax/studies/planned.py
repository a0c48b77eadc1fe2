"""Tests to run in every replicate of a study."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from zijax.errors import ModelError, check_choice, check_integer, warn
from zijax.formula.inputs import NumbersLike
from zijax.formula.scaling import Interpolation, scaled
from zijax.hypotheses import vuong
from zijax.hypotheses.departures import covariate_terms, request_score
from zijax.hypotheses.nesting import require_nested
from zijax.hypotheses.result import Reference
from zijax.hypotheses.score import Departure
from zijax.hypotheses.wald import (
    for_solver,
    read_hypothesis,
    require_estimated,
    statistic_of,
)
from zijax.inference.inputs import HypothesisLike
from zijax.numerics import loops
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.problem.designs import Designs
from zijax.problem.problem import Problem
from zijax.simulation.penalized_null import PenalizedNull
from zijax.simulation.ratio_bootstrap import (
    SMOOTH_REPLICATES,
    ratio_of,
    ratio_plan,
    ratio_replicate,
    upper_share,
)
from zijax.simulation.resampling import unless_failed
from zijax.solvers.newton import Scalar
from zijax.solvers.status import reached_supremum
from zijax.studies.analysis import Analysis
from zijax.studies.fitting import AnalysisFit, Coder, scalings_of
from zijax.studies.nested import plan_of
from zijax.studies.setting import Setting
from zijax.studies.sources import DesignsAndOffsets


class _TestOptions(TypedDict, total=False):
    """Each kind of test has some of these. A checkpoint stores them under these keys."""

    hypothesis: HypothesisLike
    value: NumbersLike | None
    bootstrap: int
    kind: str
    at: float | None
    covariates: str | None
    alternative: str | None
    correction: str


@dataclass(frozen=True)
class PlannedTest:
    """A test for `study(tests=...)`, made by one of the methods below.

    They take the arguments of `zijax.wald_test`, `lrt`, `score_test` and `vuong`, with the names
    of analyses in place of fits. The only analysis of a study is called "model".
    """

    _kind: str
    _analyses: tuple[str, ...]
    _options: _TestOptions

    @classmethod
    def wald(
        cls, analysis: str, hypothesis: HypothesisLike, value: NumbersLike | None = None
    ) -> "PlannedTest":
        """A Wald test of linear equations in one analysis's coefficients."""
        return cls("wald", (analysis,), {"hypothesis": hypothesis, "value": value})

    @classmethod
    def lrt(cls, null: str, full: str, *, bootstrap: int | None = None) -> "PlannedTest":
        """The likelihood-ratio test; with `bootstrap`, by so many refits inside each replicate."""
        count = 0 if bootstrap is None else check_integer("bootstrap", bootstrap)
        return cls("lrt", (null, full), {"bootstrap": count})

    @classmethod
    def score(
        cls,
        analysis: str,
        kind: str = "zero_inflation",
        *,
        at: float | None = None,
        covariates: str | None = None,
        alternative: str | None = None,
    ) -> "PlannedTest":
        """A score test, which needs only the null's analysis."""
        options: _TestOptions = {
            "kind": kind,
            "at": at,
            "covariates": covariates,
            "alternative": alternative,
        }
        return cls("score", (analysis,), options)

    @classmethod
    def vuong(cls, first: str, second: str, correction: str = "none") -> "PlannedTest":
        """Vuong's test of two analyses that are not nested."""
        return cls("vuong", (first, second), {"correction": correction})


class _Wald(Module):
    gradients: Float[Array, "equations coefficients"]
    values: Float[Array, " equations"]

    def __call__(self, fits: list[AnalysisFit], *_: object) -> Scalar:
        (fit,) = fits
        # As a coefficient runs off, its error grows faster, so the statistic tends to 0.
        return statistic_of(fit.maximum, fit.covariance, self.gradients, self.values, 0)


class _Ratio(Module):
    bootstrap: int = static()
    penalized: PenalizedNull | None

    def __call__(self, fits: list[AnalysisFit], _: object, key: PRNGKeyArray) -> Array:
        null, full = fits
        if self.penalized is None:
            statistic = ratio_of(null.maximum, full.maximum)
        else:
            statistic = self.penalized.ratio(full.model, full.rows, full.maximum)
        if not self.bootstrap:
            return statistic
        solvers = [null.solver, full.solver]
        plan = ratio_plan(
            plan_of(null, "parametric", key),
            solvers,
            full.model,
            full.rows,
            full.recursion,
            self.penalized,
        )
        draws = loops.each(lambda index: ratio_replicate(plan, index), xp.arange(self.bootstrap))
        return xp.stack([statistic, upper_share(draws, statistic)])


class _Score(Module):
    departure: Departure
    scaling: Coder
    signed: bool = static()

    def __call__(
        self, fits: list[AnalysisFit], designs: DesignsAndOffsets | None, _: object
    ) -> Scalar:
        (fit,) = fits
        design = None if designs is None else scaled(self.scaling, designs[0]["tested"])
        scores = self.departure.scores(fit.rows, fit.maximum.coef, design, fit.clusters)
        return scores.z if self.signed else scores.chi2


class _Vuong(Module):
    penalty: float
    per_log_row: float

    def __call__(self, fits: list[AnalysisFit], *_: object) -> Scalar:
        one, other = (vuong.row_logliks(fit.model, fit.rows, fit.maximum.coef) for fit in fits)
        weights = fits[0].rows.weights
        penalty = self.penalty + self.per_log_row * xp.log(xp.sum(weights))
        return vuong.vuong_statistic(one - other, weights, penalty, fits[0].clusters)


class Tester(Module):
    compute: Callable
    analyses: tuple[str, ...] = static()
    design: int | None = static()
    """Where its own covariates stand among the replicate's designs."""
    fits: int = static(default=0)
    """Those of its bootstrap."""

    def __call__(
        self, fits: Mapping[str, AnalysisFit], designs: list[DesignsAndOffsets], key: PRNGKeyArray
    ) -> Array:
        """The statistic, followed by the p-value if that comes from a bootstrap."""
        chosen = [fits[k] for k in self.analyses]
        own = None if self.design is None else designs[self.design]
        valid = xp.array([reached_supremum(fit.maximum.status) for fit in chosen]).all()
        # Missing values may leave two analyses with different rows.
        valid &= xp.all(chosen[0].rows.weights == chosen[-1].rows.weights)
        found = unless_failed(valid, partial(self.compute, chosen, own, key), 1 + bool(self.fits))
        return xp.where(valid, xp.atleast_1d(found), xp.nan)


class PreparedTest(NamedTuple):
    compute: Callable
    reference: Reference | None
    description: list[list[float]] | Mapping[str, object]
    """What a checkpoint records of it."""
    designs: Designs | None = None
    fits: int = 0


def named_tests(tests: object, analyses: Mapping[str, object]) -> dict[str, PlannedTest]:
    tests = {"test": tests} if isinstance(tests, str | PlannedTest) else tests
    if not isinstance(tests := {} if tests is None else tests, Mapping):
        raise ModelError("tests must be a dict of zijax.PlannedTest by name.")
    named = {}
    for name, test in tests.items():
        if isinstance(test, str):
            test = PlannedTest.wald(next(iter(analyses)), test)
        if not (isinstance(name, str) and isinstance(test, PlannedTest)):
            raise ModelError("Each test needs a name, and is a PlannedTest or a Wald hypothesis.")
        for analysis in test._analyses:
            check_choice("analysis", analysis, analyses)
            if not isinstance(own := analyses[analysis], Analysis):
                raise ModelError(
                    f"The test {name!r} needs an Analysis, and {analysis!r} is none. Let it report "
                    "an estimand with a standard error or a p_value."
                )
            if test._kind != "wald" and (own._is_refitted or own._has_t_law):
                raise ModelError(f"In a study, the analysis {analysis!r} has only Wald tests.")
        named[name] = test
    return named


def prepare_test(
    name: str,
    test: PlannedTest,
    setting: Setting,
    analyses: list[Analysis],
    problems: list[Problem],
) -> PreparedTest:
    options, first = test._options, problems[0]
    if len({(analysis._cov, analysis._cluster) for analysis in analyses}) > 1:
        raise ModelError(f"The analyses of the test {name!r} differ in cov= or cluster=.")
    if len({p.specification.longest_lag for p in problems}) > 1:
        raise ModelError(
            f"The analyses of the test {name!r} drop different rows for lags. Use a Wald test."
        )
    if test._kind == "wald":
        matrix, values = read_hypothesis(
            options["hypothesis"], options["value"], first.parameters.labels
        )
        require_estimated(first, matrix)
        described = np.c_[matrix, values].tolist()
        return PreparedTest(
            _Wald(*for_solver(first, matrix, values)),
            Reference("chi2", len(matrix)),
            described,
        )
    if test._kind == "vuong":
        vuong.require_non_nested(*problems)
        one, other = (
            np.float64(vuong.penalty_of(first, problems[1], options["correction"], rows))
            for rows in (1, np.e)
        )
        return PreparedTest(_Vuong(one, other - one), vuong.REFERENCE, options)
    if test._kind == "lrt":
        nesting, count = require_nested(*problems), options["bootstrap"]
        count = count or SMOOTH_REPLICATES * nesting.smoothed
        if analyses[0]._cov != "observed":
            raise ModelError(
                f"In a study, the test {name!r} needs cov='observed'. Use wald or score."
            )
        if sum(nesting.limits.values()) > 1 and not count:
            warn(f"The mixture law of the test {name!r} is only approximate; bootstrap= avoids it.")
        reference = None if count else nesting.reference
        compute = _Ratio(count, PenalizedNull.of(first, problems[1], nesting))
        return PreparedTest(compute, reference, options, fits=2 * count)
    designs, scaling = None, None
    if options["covariates"] is not None:
        unlearned = Analysis("y ~ 1", functions=analyses[0]._functions)
        terms = covariate_terms(options["covariates"], analyses[0]._functions)
        designs = setting.learn({"tested": terms}, unlearned)
        scaling = scalings_of(designs.matrices, designs.scalings)["tested"]
    assert not isinstance(scaling, Interpolation)
    width = 1 if scaling is None else scaling.shape[1]
    departure, reference, _ = request_score(
        first, analyses[0]._cov, options["kind"], options["at"], options["alternative"], width
    )
    score = _Score(departure, scaling, reference.law != "chi2")
    return PreparedTest(score, reference, {**options, "at": departure.value}, designs)
