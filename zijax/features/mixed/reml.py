"""`reml=True`, as the layers see it."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zijax.errors import ModelError, check_flag
from zijax.families.base import Family
from zijax.features.mixed.feature import RandomEffects
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.restricted import RestrictedEstimator
from zijax.formula.recipe import Recipe
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import Coefficients, Context
from zijax.parallel.memory import require_memory
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.formula_notes import listed
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import Status, reached_supremum

_RUN_OFF = 10
"""A standard deviation by REML, over that by maximum likelihood."""
_NO_SANDWICH = (
    "The restricted likelihood is no sum over groups, so it has no sandwich. Use "
    "bootstrap(cluster=), or leave reml= out."
)


def _random_walk(fitted: Fitted, plain: Coefficients) -> str | None:
    """The flat prior absorbs a level that all of a field shares, however large its variance."""
    problem, model = fitted.problem, fitted.problem.model
    assert isinstance(model, Latent)
    span, effects = problem.rows.spans(model)[PART], problem.features.find(RandomEffects)
    assert effects is not None
    growths = model.parameters(np.asarray(fitted.maximum.coef - plain)[span])
    for named, growth in zip(effects.blocks(problem.recipe), growths, strict=True):
        if named.covariance.relates_levels and growth[0] > np.log(_RUN_OFF):
            return (
                f"the effects of {named.label!r} tend to a random walk, with a correlation of 1 "
                "and no finite variance, which REML allows. Add a trend, or leave reml= out"
            )
    return None


@dataclass(frozen=True)
class RestrictedLikelihood(Feature):
    log_volume: float = 0.0
    """That of the main part's scaling, once the data are known."""

    name = "reml"
    label = "with reml=True"
    supports = BASIC - {Operation.CLUSTERS} | operations("""
        WEIGHTS GIVEN_START SEVERAL_STARTS ERRORS AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST
        PROFILE BOOTSTRAP PARAMETRIC_BOOTSTRAP LIKELIHOOD_COMPARISON LINK STUDY
        MANY_RESPONSES CHECK INFLUENCE CROSS_VALIDATION
    """)
    remedies: ClassVar = {Operation.CLUSTERS: _NO_SANDWICH, Operation.COVARIANCE: _NO_SANDWICH}
    combines_with = ("mixed", "marginalized", "lags")
    needs_host = True
    integrated_parts = ("main",)

    def conflict(self, other: Feature) -> str:
        return f"reml=True is not available {other.label}. Leave one of them out."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        check_flag("reml", arguments.reml)
        if not arguments.reml:
            return specification
        if (effects := specification.features.find(RandomEffects)) is None:
            raise ModelError(
                "reml=True needs a random effect such as (1 | g) to apply to. Leave it out. To "
                "test a model's only random effect, fit both models without it."
            )
        if effects.quadrature not in (None, 1):
            raise ModelError(
                "reml=True integrates the main coefficients, which join all the groups, so it "
                "takes Laplace's method. Leave out quadrature= or reml=."
            )
        return cls().added_to(specification.with_feature(replace(effects, quadrature=1)))

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        return {"reml": own and {"log_volume": own.log_volume}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not stored.get("reml"):
            return specification
        if specification.features.find(RandomEffects) is None:
            raise ValueError("it has reml=True and no random effects")
        return cls(float(stored["reml"]["log_volume"])).added_to(specification)

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return [*usual, "REML"]

    def recoded(self, problem: Problem) -> Problem:
        own = replace(self, log_volume=problem.scalings["main"].log_volume)
        return replace(problem, specification=problem.specification.with_feature(own))

    def shaped(self, model: Family, recipe: Recipe, context: Context) -> Family:
        assert isinstance(model, Latent)
        return replace(model, estimator=RestrictedEstimator(self.log_volume))

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        model = problem.model
        assert isinstance(model, Latent)
        width, size = problem.scalings["main"].transform.shape[1], problem.rows.size
        if not width:
            raise ModelError("reml=True needs a coefficient in the main part to integrate out.")
        effects = 2 + sum(block.rank for block in model.blocks)
        require_memory(
            model.working_bytes(size) + 80 * width * size * effects,
            f"Integrating {width:,} main coefficients over {problem.size:,} rows",
            "Make a factor with many levels a random effect, or leave reml= out.",
        )

    def failure(self, fitted: Fitted) -> str | None:
        """The fit by maximum likelihood shows whether a main coefficient runs off."""
        problem = fitted.problem
        assert isinstance(problem.model, Latent)
        with driving(problem) as rows:
            plain = estimate(
                replace(problem.model, estimator=None), rows, None, Solver(max_steps=60)
            )
        if not reached_supremum(plain.status):
            return None
        if plain.limits[0] == Status.CONVERGED:
            return _random_walk(fitted, plain.coef)
        pairs = zip(
            problem.parameters.labels, plain.undetermined(problem.parameters.transform), strict=True
        )
        if not (loose := [term for (part, term), is_loose in pairs if is_loose and part == "main"]):
            return None
        return (
            f"the data do not bound the main part's {listed(loose)}, as when a level has only "
            "zeros, so REML's integral over the coefficients does not exist. Merge levels, drop "
            "the term, or leave reml= out"
        )

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return ["REML: the log-likelihood compares only with REML fits of the same main part"]
