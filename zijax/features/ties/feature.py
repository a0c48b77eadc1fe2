"""Tied parts, as the layers see them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from zijax.errors import ModelError
from zijax.features.ties.coordinates import Ties
from zijax.features.ties.identification import require_identified, weak_slopes
from zijax.features.ties.options import (
    Tied,
    main_terms,
    members,
    slope_names,
    terms_by_group,
    tie_of,
)
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Recipe
from zijax.hypotheses.nesting import (
    NestedPart,
    Nesting,
    NotNested,
    columns_of,
    free_columns_of,
    nested_columns,
)
from zijax.inference.fitted import Fitted
from zijax.models.drawing import TrueTerm
from zijax.models.rows import Coefficients, combine
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.spans import coordinates_in
from zijax.numerics.types import Array
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.report import heading_of
from zijax.results.summary import Section
from zijax.solvers.status import Status


@dataclass(frozen=True)
class TiedParts(Feature):
    tied: dict[str, Tied]
    """By part. The formula of such a part holds its free terms."""

    name = "ties"
    label = "with a Tied part"
    supports = INFERENCE | operations("""
        WEIGHTS OTHER_METHODS GIVEN_START SEVERAL_STARTS FLOAT32 SHARDING STREAMING
        STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST PROFILE INFLUENCE R_SQUARED
        CHECK CROSS_VALIDATION PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LIKELIHOOD_COMPARISON VUONG_TEST
        MARGINAL_LIKELIHOOD MANY_RESPONSES BAYES LATENT_VALUES POWER_PRIOR LINK
    """)
    remedies: ClassVar = dict.fromkeys(
        operations("SCREENING NETWORK TREE"), "Give the part a formula."
    )
    combines_with = ("lags", "smooths")

    def conflict(self, other: Feature) -> str:
        return f"Tied is not available {other.label}. Give that part a formula of its own."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        tied = {k: v for k, v in arguments.probability_parts.items() if isinstance(v, Tied)}
        return cls(tied).added_to(specification) if tied else specification

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls) or cls({})
        return {
            "tied": {
                part: {"groups": tied.groups, "free": tied.free, "intercept": tied.intercept}
                for part, tied in own.tied.items()
            }
        }

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        tied = {
            part: Tied(*own["groups"], free=own["free"], intercept=own["intercept"])
            for part, own in stored.get("tied", {}).items()
        }
        return cls(tied).added_to(specification) if tied else specification

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.tied,)

    def with_names(self, names: dict[str, list[str]], recipe: Recipe) -> dict[str, list[str]]:
        return names | {part: names[part] + slope_names(own) for part, own in self.tied.items()}

    def restriction(self, problem: Problem) -> Ties:
        main, parts = problem.scalings["main"], (p for p in problem.model.parts if p in self.tied)
        return Ties(tuple(tie_of(part, self.tied[part], problem.recipe, main) for part in parts))

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        for tie in self.restriction(problem).ties:
            require_identified(problem, tie, self.tied[tie.part])

    def notes(self, fitted: Fitted) -> list[str]:
        if fitted.status != Status.CONVERGED:
            return []
        return [
            f"Weakly identified in the {part} part: {slope!r}. The data hardly show that what it "
            "multiplies varies, so the slope, its error and that part's curve can be far off. Give "
            "the part a formula of its own."
            for part, slope in weak_slopes(fitted, self.restriction(fitted.problem).ties, self.tied)
        ]

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        if part not in self.tied:
            return usual
        heading = heading_of(fitted.problem, part, ", tied to main")
        return [usual[0]._replace(heading=heading), *usual[1:]]

    def tested_terms(self, problem: Problem, part: str) -> list[str | None]:
        return [*problem.recipe.layouts[part].terms, *slope_names(self.tied[part])]

    def nested_part(
        self, null: Problem, full: Problem, part: str, fixed: float | None
    ) -> NestedPart:
        smaller = null.features.find(TiedParts)
        if fixed is None and smaller is not None and part in smaller.tied:
            _require_finer_tie(null, full, part, smaller.tied[part], self.tied[part])
        slopes = len(slope_names(self.tied[part]))
        return nested_columns(null, full, part, fixed, free_columns_of, slopes)

    def ratio_test_notes(self, null: Problem, full: Problem, nesting: Nesting) -> list[str]:
        terms = set(main_terms(null.recipe)) - {frozenset()}
        groups = [set(group) for own in self.tied.values() for group in terms_by_group(own)]
        note = "The null leaves a slope of the tie nothing to multiply: the law is approximate."
        return [note] * (not terms or any(not terms & group for group in groups))

    def check_truth(self, coef: Collection[str], curves: Collection[str]) -> None:
        if "main" in curves and any(own.groups for part, own in self.tied.items() if part in coef):
            raise ModelError(
                "A curve has no groups of terms to tie. Give the tied part a curve too."
            )

    def true_terms(self, recipe: Recipe) -> dict[str, TrueTerm]:
        return {
            part: _TrueSlopes(1.0 * members(own, recipe) if own.groups else None)
            for part, own in self.tied.items()
        }

    def true_regressors(self, problem: Problem, part: str, eta: Mapping[str, Numbers]) -> Numbers:
        (tie,) = (tie for tie in self.restriction(problem).ties if tie.part == part)
        if tie.whole:
            return eta["main"][None]
        main, offset = columns_of(problem, "main")
        return (
            np.asarray(tie.groups) @ coordinates_in(main, eta["main"][None] - offset)[:, 0] @ main
        )


class _TrueSlopes(TrueTerm):
    columns: Float[Array, "slopes main"] | None
    """The main columns that each slope multiplies; None for the whole main predictor."""

    def __call__(
        self,
        own: Coefficients,
        coef: Mapping[str, Array],
        designs: Mapping[str, Array],
        eta: Predictors,
    ) -> Values:
        shares = eta["main"] + jnp.zeros((1, designs["main"].shape[-1]))
        if self.columns is not None:
            shares = combine(self.columns * coef["main"], designs["main"])
        return combine(own[-len(shares) :], shares)


def _require_finer_tie(null: Problem, full: Problem, part: str, small: Tied, large: Tied) -> None:
    """On the null's main terms, each group of the full tie must lie within one of the null's."""
    terms, offset = set(main_terms(null.recipe)), bool(null.recipe.parts["main"].offsets)
    # A free intercept absorbs the main one.
    terms = (terms - {frozenset()} if () in full.recipe.parts[part].terms else terms) | (
        {frozenset(["offset"])} if offset else set()
    )
    coarse, fine = (
        [terms & set(group) for group in terms_by_group(tied)] or [terms] for tied in (small, large)
    )
    if any(group != set().union(*(g for g in fine if g <= group)) for group in coarse):
        raise NotNested(f"the second's {part} part cannot tie the terms as the first's does")
