"""A GEE, as the layers see it."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zijax.compilation.jit import quick_jit
from zijax.errors import ModelError
from zijax.families.base import Family
from zijax.features.gee.equations import MarginalModel
from zijax.features.gee.options import GEE
from zijax.formula.recipe import Cases
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.models.drawing import Drawing
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.types import Array
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, Operation, operations
from zijax.problem.places import NO_COPIES, refuse_repeats, require_neighbours, require_time
from zijax.problem.specification import Specification
from zijax.problem.structure import Structure
from zijax.results.archive import Stored
from zijax.results.stored_model import stored_dependence


@quick_jit
def _correlations(model: MarginalModel, rows: Rows, coef: Coefficients) -> Array:
    return model.linearized(rows, coef).correlations


def correlations_of(fitted: Fitted) -> pd.Series:
    """The working correlation of each part."""
    model = fitted.problem.model
    if withheld := fitted.problem.withheld:
        found = np.array(withheld.aggregates[EstimatingEquations.name]["correlations"])
    else:
        with driving(fitted.problem) as rows:
            found = np.array(_correlations.if_fused(model, rows, fitted.maximum.coef))
    parts = [part for part in model.parts if part in model.regressed_parts]
    return pd.Series(found, pd.Index(parts, name="part"), name="correlation")


_BY_LIKELIHOOD = operations("SEVERAL_STARTS PROFILE PARAMETRIC_BOOTSTRAP LIKELIHOOD_COMPARISON")


@dataclass(frozen=True)
class EstimatingEquations(Feature):
    working: str
    correlation: float | None = None

    name = "gee"
    label = "with GEE"
    supports = INFERENCE | operations("WEIGHTS GIVEN_START AVERAGE_EFFECTS DEVIANCE_RESIDUALS LINK")
    combines_with = ("lags",)
    needs_all_rows = needs_sandwich = True

    def allows(self, operation: Operation) -> bool:
        return super().allows(operation) and not (self.is_serial and operation is Operation.WEIGHTS)

    def refusal(self, operation: Operation, subject: str) -> str:
        if operation is Operation.BAYES:
            return "A GEE has no likelihood, and so no posterior. Use random effects."
        if operation is Operation.WEIGHTS:
            return NO_COPIES
        if operation in _BY_LIKELIHOOD:
            return (
                f"{subject} is not available with GEE, which has no likelihood. {operation.remedy}"
            )
        return super().refusal(operation, subject)

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if not isinstance(given := arguments.dependence, GEE):
            return specification
        if specification.response_count > 1:
            raise ModelError("GEE takes one response. Give a pair cluster=, or random effects.")
        structure = specification.structure
        if structure.group is None and isinstance(arguments.cluster, str):
            structure = replace(structure, group=arguments.cluster)
        if given.working == "ar1":
            require_time(structure, given)
        if structure.group is None:
            raise ModelError("GEE needs group=, the column that says which rows are correlated.")
        return cls(given.working, given.correlation).added_to(
            replace(specification, structure=structure)
        )

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        stored = own and ["GEE", {"working": own.working, "correlation": own.correlation}]
        return {"structure": {"dependence": stored}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if (own := stored_dependence(stored, "GEE")) is None:
            return specification
        given = GEE(own["working"], own["correlation"])
        return cls(given.working, given.correlation).added_to(specification)

    def aggregates(self, fitted: Fitted, groups: bool) -> Stored:
        return {"correlations": correlations_of(fitted).to_numpy()}

    @property
    def is_serial(self) -> bool:
        return self.working == "ar1"

    def structured(self, structure: Structure) -> Structure:
        return replace(structure, has_unique_times=structure.time is not None)

    def wrap(self, law: Family) -> Family:
        return MarginalModel(law, self.working, self.correlation)

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return [*usual, f"GEE with {self.working} working correlation"]

    def check_rows(self, structure: Structure, cases: Cases, fitting: bool) -> None:
        if structure.time is not None:
            refuse_repeats(structure, cases)
        if fitting and self.is_serial and not self.correlation:
            require_neighbours(structure, cases)

    def summary_lines(self, fitted: Fitted) -> list[str]:
        if not fitted.converged:
            return []
        found = (f"{part} {value:.4f}" for part, value in correlations_of(fitted).items())
        return [f"Working correlation: {', '.join(found)}"]

    def drawing(self, fitted: Fitted, target: Target, random: str, usual: Drawing) -> Drawing:
        if self.working == "independence":
            return usual
        return Drawing(self.as_truth(fitted).wrap(fitted.problem.law))

    def check_truth(self, coef: Collection[str], curves: Collection[str]) -> None:
        if self.working != "independence" and self.correlation is None:
            raise ModelError("As the truth, GEE needs correlation=, that of its Gaussian copula.")

    def for_analysis(self) -> Feature:
        return replace(self, correlation=None)

    def as_truth(self, fitted: Fitted) -> Feature:
        return replace(self, correlation=correlations_of(fitted).iloc[0])
