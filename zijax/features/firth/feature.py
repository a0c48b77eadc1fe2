"""Jeffreys' penalty, as the layers see it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError, check_flag
from zijax.features.firth.estimator import JeffreysPenalty
from zijax.features.firth.jeffreys import Jeffreys
from zijax.features.firth.uninformed import uninformed_columns
from zijax.inference.fitted import Fitted
from zijax.parallel.memory import require_memory
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.formula_notes import listed
from zijax.solvers.status import Status

_NO_SANDWICH = "Its errors are those of the expected information."
_WITHOUT_TERM = "Take such a term out of that part, merge levels, or give it a value with fixed=."


@dataclass(frozen=True)
class Firth(Feature):
    name = "firth"
    label = "with firth=True"
    supports = BASIC - {Operation.CLUSTERS} | operations("""
        WEIGHTS GIVEN_START ERRORS STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS PROFILE
        CROSS_VALIDATION LIKELIHOOD_COMPARISON LINK BOOTSTRAP PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP
        STUDY
    """)
    remedies: ClassVar = {
        Operation.CLUSTERS: _NO_SANDWICH,
        Operation.COVARIANCE: _NO_SANDWICH,
        Operation.SEVERAL_STARTS: "Try another start=.",
    }
    needs_host = True

    def conflict(self, other: Feature) -> str:
        return f"firth=True is not available {other.label}. Leave one of them out."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        check_flag("firth", arguments.firth)
        return cls().added_to(specification) if arguments.firth else specification

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        return {"firth": specification.features.find(cls) is not None}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        return cls().added_to(specification) if stored.get("firth") else specification

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        model, width = problem.model, problem.rows.width
        with host():
            edges = model.at_edge(problem.host_rows.predictors(model, np.zeros(width)))
        if edges:
            raise ModelError(
                f"firth=True is not available here: the {min(edges)} part's range has an end, at "
                "which the penalty grows without bound. Use another link or form."
            )
        require_memory(16 * width**3, f"Jeffreys' penalty of {width:,} columns", "Use fewer.")

    def check_fit(self, problem: Problem) -> None:
        specification = problem.specification
        has_mass = specification.family.support.has_mass_at
        apart = (*specification.hurdles, *(v for v in specification.inflated if not has_mass(v)))
        if lacking := _uninformed(problem, apart):
            raise ModelError(
                f"With firth=True, {lacking} has no estimate: the rows that would determine it are "
                f"all at the hurdle, as when a level has only zeros. {_WITHOUT_TERM}"
            )

    def likelihood_penalty(self, problem: Problem) -> JeffreysPenalty:
        specification = problem.specification
        return JeffreysPenalty(specification.family, specification.inflated + specification.hurdles)

    @property
    def error_words(self) -> str:
        return "expected information"

    def _escape(self, fitted: Fitted) -> str | None:
        if lacking := _uninformed(fitted.problem, fitted.problem.specification.inflated):
            return (
                f"only rows at an inflated value bear on {lacking}, and the inflation explains "
                "those at any mean, so that the penalized likelihood has no maximum"
            )
        return None

    def failure(self, fitted: Fitted) -> str | None:
        problem = fitted.problem
        if fitted.status != Status.NOT_FINITE:
            escape = self._escape(fitted)
            return escape and f"{escape}. {_WITHOUT_TERM[:-1]}"
        rows = problem.host_rows.select(np.flatnonzero(problem.counted))
        special = self.likelihood_penalty(problem).inflated
        with host():
            penalty = Jeffreys(problem.model, rows, fitted.maximum.coef, special)
            if not np.isfinite(penalty.by_row.values).all():
                return (
                    "Jeffreys' penalty needs a sum over the possible responses, and in some rows "
                    "their probabilities did not add up to 1. Leave out firth=True"
                )
            if not np.isfinite(penalty.value):
                return (
                    "the expected information is singular at the start, as when no data could "
                    "identify the model. Simplify it, or give start="
                )
        return None

    def notes(self, fitted: Fitted) -> list[str]:
        if not fitted.converged or fitted.status == Status.CONVERGED:
            return []
        escape = self._escape(fitted)
        cause = f": {escape}. {_WITHOUT_TERM}" if escape else ". Simplify the model."
        return [f"Jeffreys' penalty did not keep these estimates finite{cause}"]

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return ["Estimated with Jeffreys' penalty, which the log-likelihood leaves out"]


def _uninformed(problem: Problem, values: tuple[float, ...]) -> str | None:
    """In words, the family's coefficients on which only rows at these values bear."""
    for part in problem.specification.family.parts if values else ():
        if columns := uninformed_columns(problem.host_rows, part, values):
            transform = problem.scalings[part].transform
            names = [problem.names[part][np.flatnonzero(transform[:, j])[-1]] for j in columns]
            return f"the {part} part's {listed(names)}"
    return None
