"""A penalty, as the layers see it."""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from zijax.errors import ModelError
from zijax.formula.table import Table
from zijax.inference.fitted import Fitted
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Features, Specification
from zijax.results.summary import Section

if TYPE_CHECKING:
    from zijax.streaming.first_pass import FirstPass
    from zijax.streaming.lockstep import Resuming
    from zijax.streaming.stream import Stream

_OPTIONS = operations("COVARIANCE OTHER_METHODS GIVEN_START SEVERAL_STARTS FLOAT32 MESH")


@dataclass(frozen=True)
class Penalized(Feature):
    """A file keeps the path that a penalty gave, and not the penalty."""

    penalty: object = None
    tune: object = None

    name = "penalty"
    label = "with a penalty"
    supports = BASIC | operations("""
        WEIGHTS STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST
        LIKELIHOOD_COMPARISON LINK STREAMING
    """)

    def refusal(self, operation: Operation, subject: str) -> str:
        if operation in _OPTIONS:
            return "A penalty takes no method=, cov=, start=, starts=, mesh= or precision=."
        if operation is Operation.BOUNDED_LINK:
            return super().refusal(operation, subject)
        subject = re.sub(r"^(An?|Cross|This)\b", lambda word: word[0].lower(), subject)
        return f"A penalized fit has no standard errors, which rules out {subject}. Use refit()."

    def conflict(self, other: Feature) -> str:
        if other.is_smoothed and not other.parts:
            return "A penalty takes no smooths, so smoothing= cannot apply."
        remedy = (
            "Fit the rows as independent" if other.needs_all_rows else "Give the part a formula"
        )
        return f"A penalty is not available {other.label}. {remedy}, or leave the penalty out."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if arguments.penalty is not None:
            return cls(arguments.penalty, arguments.tune).added_to(specification)
        if arguments.tune is not None:
            raise ModelError("tune= needs penalty= to apply to.")
        return specification

    @classmethod
    def restore_fit(cls, fitted: Fitted) -> Fitted:
        if fitted.selected is None or fitted.selected.table is None:
            return fitted
        problem = replace(
            fitted.problem, specification=cls().added_to(fitted.problem.specification)
        )
        kept = int(fitted.selected.table["df"][fitted.selected.chosen])
        maximum = replace(fitted.maximum, products=fitted.maximum.coef.size - kept)
        return replace(fitted, problem=problem, maximum=maximum)

    def fit(
        self,
        specification: Specification,
        table: Table,
        weights: object,
        cluster: object,
        functions: Mapping[str, Callable],
        max_steps: int | None,
    ) -> Fitted:
        from zijax.features.penalties import fitting

        options = self.penalty, self.tune, max_steps or fitting.MAX_STEPS
        return fitting.fit_penalized(specification, table, weights, cluster, functions, *options)

    def fit_streamed(
        self,
        first_pass: "FirstPass",
        stream: "Stream",
        checkpoint: "Resuming | None",
        max_steps: int | None,
    ) -> Fitted:
        from zijax.features.penalties import fitting, streamed

        options = self.penalty, self.tune, max_steps or fitting.MAX_STEPS
        return streamed.fit_penalized(first_pass, stream, checkpoint, *options)

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        kept = fitted.coef[[own == part for own, _ in fitted.problem.parameters.labels]] != 0
        if kept.all():
            return usual
        rows = list(itertools.compress(usual[0].rows, kept))
        return [usual[0]._replace(rows=rows, footer=f"{np.sum(~kept):,} more are zero.")]


def without_penalty(problem: Problem) -> Problem:
    specification = problem.specification
    others = Features(own for own in specification.features if not isinstance(own, Penalized))
    return replace(problem, specification=replace(specification, features=others))
