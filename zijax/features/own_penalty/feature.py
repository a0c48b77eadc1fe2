"""A user's own penalty, as the layers see it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zijax.compilation.host import host
from zijax.compilation.users_faults import place_of
from zijax.errors import ModelError
from zijax.features.own_penalty.function import UsersPenalty
from zijax.features.own_penalty.relations import with_penalized_relations
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.stored_model import given_function
from zijax.solvers.status import Status


@dataclass(frozen=True)
class OwnPenalty(Feature):
    function: Callable
    value: float = math.nan
    df: float | None = None
    """The penalty, and the effective number of parameters, at the estimate."""

    name = "own penalty"
    label = "with a penalty of your own"
    supports = BASIC | operations("""
        WEIGHTS COVARIANCE GIVEN_START ERRORS STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS
        PROFILE CROSS_VALIDATION BOOTSTRAP PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LINK
    """)
    remedies: ClassVar = {
        Operation.SEVERAL_STARTS: "Try another start=.",
        Operation.LIKELIHOOD_COMPARISON: "Use wald_test(), or each fit's aic or cross_validate().",
    }
    combines_with = ("fixed",)
    needs_host = True

    def conflict(self, other: Feature) -> str:
        return f"A penalty of your own is not available {other.label}. Leave one of them out."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if arguments.own_penalty is None:
            return specification
        if arguments.tune is not None:
            raise ModelError(
                "tune= cannot choose the strength of your own penalty. Fit several, and compare "
                "their cross_validate()."
            )
        return cls(arguments.own_penalty).added_to(specification)

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        return {"own_penalty": own and {"value": own.value, "df": own.df}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        own = stored.get("own_penalty")
        found = (float(own["value"]), float(own["df"])) if own else None
        if (function := given_function(stored, "penalty", bool(own))) is None or found is None:
            return specification
        return cls(function, *found).added_to(specification)

    def code_check(self, problem: Problem) -> Numbers:
        points = [np.cos(k + np.arange(problem.rows.width)) + k for k in (-2, 0, 2, 9)]
        with host():
            return np.array([self.coefficient_penalty(problem).expansion(x)[0] for x in points])

    def coefficient_penalty(self, problem: Problem) -> UsersPenalty:
        own = problem.parameters
        return UsersPenalty.of(self.function, (*own.labels,), own.transform, own.fixed_values)

    def rescaled(self, problem: Problem) -> Problem:
        return with_penalized_relations(problem, self.function)

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return [*usual, "penalized"]

    def finished(self, fitted: Fitted) -> Fitted:
        problem, maximum = fitted.problem, fitted.maximum
        with host():
            value, _, curvature = self.coefficient_penalty(problem).expansion(maximum.coef)
            df = maximum.df - np.sum(maximum.covariance * curvature)
        own = replace(self, value=float(value), df=float(df))
        problem = replace(problem, specification=problem.specification.with_feature(own))
        return replace(fitted, problem=problem)

    @property
    def effective_df(self) -> float | None:
        return self.df

    def failure(self, fitted: Fitted) -> str | None:
        said = f"your penalty ({place_of(self.function)})"
        if fitted.status != Status.NOT_FINITE:
            return (
                f"it ended with the status {fitted.status.label!r}. See that {said} has no corner, "
                "as abs() has, and that it has a least value. For exact zeros use penalty='lasso'"
            )
        with host():
            found = self.coefficient_penalty(fitted.problem).expansion(fitted.maximum.coef)
        names = said, f"the slope of {said}", f"the curvature of {said}"
        for name, values in zip(names, found, strict=True):
            if not np.isfinite(values).all():
                return f"{name} is not finite at the starting values. Mend it, or give start="
        return None

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return [
            f"Log-likelihood: {float(fitted.maximum.loglik):.3f} on {fitted.df:.2f} effective "
            f"parameters, without the penalty of {self.value:.3f}",
            "The errors count the penalty's curvature as information, and leave out its bias.",
        ]
