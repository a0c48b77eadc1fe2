"""Fixed coefficients, as the layers see them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import pandas as pd

from zijax.compilation.host import host
from zijax.errors import ModelError, held_warnings, suggestion
from zijax.features.fixed.designs import without_fixed_columns
from zijax.formula.coding import INTERCEPT
from zijax.inference.fitted import Fitted
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.parameters import fixed_in
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.summary import Section

_EXAMPLE = "such as {('main', 'x'): 1.0}"
_AS_OFFSET = "Write the fixed terms as an offset."


def _read_values(given: object) -> tuple[tuple[str, str, float], ...]:
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(f"fixed must map (part, term) to a number, {_EXAMPLE}.")
    found = {}
    for label, value in given.items():
        if not (isinstance(label, tuple) and [isinstance(s, str) for s in label] == [True] * 2):
            raise ModelError(f"A key of fixed must be (part, term), {_EXAMPLE}, not {label!r}.")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise ModelError(f"fixed[{label!r}] must be a finite number, not {value!r}.")
        if label in found:
            raise ModelError(f"fixed gives {label!r} more than once.")
        found[label] = float(value)
    return tuple((str(part), str(term), value) for (part, term), value in found.items())


def _require_fixable(problem: Problem, part: str, term: str) -> None:
    if part not in (parts := problem.model.parts):
        raise ModelError(f"fixed names the unknown part {part!r}. {suggestion(part, parts)}")
    if owner := problem.features.owner_of(part):
        raise ModelError(
            f"fixed= is not available for the {part} part of a model {owner.label}. Only the "
            "coefficient of a formula's column can be fixed."
        )
    if term not in (names := problem.names[part]):
        raise ModelError(
            f"fixed names {term!r}, which is no coefficient of the {part} part. "
            f"{suggestion(term, names)}"
        )
    if problem.parameters.in_smooth[problem.parameters.labels.index((part, term))]:
        raise ModelError(f"{term!r} belongs to a smooth and means nothing alone. Leave it free.")


@dataclass(frozen=True)
class FixedCoefficients(Feature):
    values: tuple[tuple[str, str, float], ...]
    """Each one's part, term and value."""

    name = "fixed"
    label = "with fixed="
    supports = BASIC | operations("""
        WEIGHTS COVARIANCE OTHER_METHODS GIVEN_START SEVERAL_STARTS FLOAT32 MESH SHARDING ERRORS
        STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS PROFILE INFLUENCE R_SQUARED CHECK
        CROSS_VALIDATION BOOTSTRAP PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LIKELIHOOD_COMPARISON
        ROBUST_RATIO_TEST SCORE_TEST VUONG_TEST MARGINAL_LIKELIHOOD WILD_BOOTSTRAP LINK
        BOUNDED_LINK
    """)
    remedies: ClassVar = dict.fromkeys(
        (Operation.STREAMING, Operation.STUDY, Operation.STEPWISE, Operation.NO_HESSIAN), _AS_OFFSET
    )
    combines_with = ("errors", "firth", "gee", "mixed", "pairs", "smooths", "survey")

    def conflict(self, other: Feature) -> str:
        return f"fixed= is not available {other.label}. {_AS_OFFSET}"

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        values = () if arguments.fixed is None else _read_values(arguments.fixed)
        return cls(values).added_to(specification) if values else specification

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        return {"fixed": (specification.features.find(cls) or cls(())).values}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        values = tuple((part, term, float(value)) for part, term, value in stored.get("fixed", ()))
        return cls(values).added_to(specification) if values else specification

    @property
    def fixed_values(self) -> dict[tuple[str, str], float]:
        return {(part, term): value for part, term, value in self.values}

    @property
    def settings(self) -> dict[str, object]:
        return {"fixed": self.fixed_values}

    def recoded(self, problem: Problem) -> Problem:
        for label in self.fixed_values:
            _require_fixable(problem, *label)
        with held_warnings():  # they were given when the terms were first computed
            values, offsets = problem.recipe.compute(problem.cases)
        for part in dict.fromkeys(part for part, _ in self.fixed_values):
            problem = without_fixed_columns(problem, part, values, offsets)
        if not problem.rows.width:
            raise ModelError("fixed= leaves no coefficient to estimate. Leave at least one free.")
        return problem

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        problem = fitted.problem
        if not (fixed := fixed_in(problem.features, part)):
            return usual
        rows = [(*r[:2], "fixed", *r[3:]) if r[0] in fixed else r for r in usual[0].rows]
        first = usual[0]._replace(rows=rows)
        if problem.names[part] == [INTERCEPT] and not problem.recipe.parts[part].offsets:
            with host():
                named = problem.model.natural(part, fitted.coef[fitted.position(part, INTERCEPT)])
            first = first._replace(footer=f"{named[0]} = {float(named[1]):.5g}" if named else "")
        return [first, *usual[1:]]
