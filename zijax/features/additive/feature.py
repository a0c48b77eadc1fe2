"""Smooth terms, as the layers see them."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pandas as pd

from zijax.errors import ModelError
from zijax.features.additive.curves import smooth_table, smooth_tests
from zijax.features.additive.functions import smooth_columns
from zijax.features.additive.notes import describe_smoothing, smooth_sections, smoothing_notes
from zijax.features.additive.regridding import without_data_points
from zijax.features.additive.terms import (
    SmoothingRule,
    additive_smoother,
    places_of_term,
    smooth_terms,
    smooths_of,
)
from zijax.formula.expressions import SMOOTH
from zijax.formula.recipe import Recipe
from zijax.inference.fitted import Fitted
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.summary import Section
from zijax.solvers.estimate import Smoother


@dataclass(frozen=True)
class Smooths(Feature):
    """The terms themselves are in the recipe, which learns their bases."""

    rule: SmoothingRule | None = None

    name = "smooths"
    label = "with s() or te()"
    supports = INFERENCE | operations("""
        WEIGHTS OTHER_METHODS GIVEN_START FLOAT32 SHARDING STREAMING STREAMED_PREDICTION
        AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST INFLUENCE R_SQUARED CHECK CROSS_VALIDATION
        PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST
        MARGINAL_LIKELIHOOD MANY_RESPONSES BAYES LATENT_VALUES POWER_PRIOR LINK BOUNDED_LINK
        SPARSE_DESIGNS
    """)
    remedies: ClassVar = {Operation.VUONG_TEST: "Use lrt(), or compare() with folds=."}
    smooth_functions: ClassVar = {name: partial(smooth_columns, name) for name in ("s", "te")}
    is_smoothed = True

    def conflict(self, other: Feature) -> str:
        if other.integrated_parts:
            return (
                f"s() or te() is not available {other.label}, and has no need of it: the smoothing "
                "criterion already estimates the variances as REML does. Leave reml= out."
            )
        remedy = "Use s() in that part too, or bs() in the others." if other.parts else "Use bs()."
        return f"s() or te() is not available {other.label}. {remedy}"

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        rule = SmoothingRule.of(arguments.smoothing)
        return specification if rule is None else cls(rule).added_to(specification)

    @classmethod
    def found_in(cls, recipe: Recipe) -> "Smooths | None":
        texts = (
            t for terms in recipe.parts.values() if not terms.random for t in terms.expressions
        )
        return cls() if any(SMOOTH in recipe.learned.get(text, {}) for text in texts) else None

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        return {"rule": own and own.rule and own.rule.stored()}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not stored.get("rule"):
            return specification
        return cls(SmoothingRule.restored(stored["rule"])).added_to(specification)

    def aggregates(self, fitted: Fitted, groups: bool) -> Stored:
        return {"tests": smooth_tests(fitted)}

    def without_learned_rows(self, fitted: Fitted) -> Fitted:
        return without_data_points(fitted)

    def penalized_columns(self, recipe: Recipe, part: str) -> list[int]:
        return [j for term in smooth_terms(recipe, part) for j in term.penalized]

    def basis_columns(self, recipe: Recipe, part: str) -> list[int]:
        return [j for term in smooth_terms(recipe, part) for j in term.columns]

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        if not problem.parameters.in_smooth.any():
            raise ModelError("smoothing= needs s() or te() in a formula to apply to.")

    def check_fit(self, problem: Problem) -> None:
        least = problem.parameters.count - problem.parameters.penalized.sum()
        if self.rule and self.rule.criterion == "gcv" and problem.nobs <= least:
            raise ModelError(
                f"GCV counts the weights as observations, and {problem.nobs:.3g} are too few."
            )

    def smoother(self, problem: Problem, observations: float | None) -> Smoother:
        terms = smooths_of(problem)
        transforms = [problem.parameters.transform[places_of_term(problem, term)] for term in terms]
        return additive_smoother(terms, transforms, self.rule)

    def notes(self, fitted: Fitted) -> list[str]:
        return smoothing_notes(fitted, self.rule)

    def redundancy_notes(self, problem: Problem) -> list[str]:
        return [
            f"Redundant in the {term.part} part: a constant or linear part of {term.label!r}, "
            "which earlier terms already give. The curve and its test leave it out; the fitted "
            "values are unaffected."
            for term in smooths_of(problem)
            if problem.parameters.redundant[places_of_term(problem, term)].any()
        ]

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        return usual + smooth_sections(fitted, part)

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return [describe_smoothing(fitted)]

    def term_tests(self, fitted: Fitted) -> pd.DataFrame:
        return smooth_table(fitted)
