"""A model without data: a distribution, a formula for each of its parts, and its features."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import TypeVar

from zijax import plugins
from zijax.errors import ModelError
from zijax.families import Family
from zijax.formula.columns import Column, require_exact
from zijax.formula.parser import Terms
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.table import Table
from zijax.models.dependent import DependenceModel
from zijax.models.inflation import Inflated
from zijax.models.linked import Linked
from zijax.models.main_links import Link
from zijax.models.modified import Modified
from zijax.models.reparameterized import Marginal
from zijax.models.rows import Context
from zijax.models.truncation import Truncated
from zijax.models.wrapper import number_text
from zijax.problem.feature import Feature
from zijax.problem.operations import Operation
from zijax.problem.options import FamilyOption, PartOption
from zijax.problem.places import check_times
from zijax.problem.prior_weights import require_positive
from zijax.problem.structure import Structure
from zijax.solvers.independent import dependence_of

Part = str | PartOption
Inflation = Part | Mapping[float, Part] | None
AnyFamily = str | Family | FamilyOption
Kind = TypeVar("Kind", bound=Feature)
Answer = TypeVar("Answer")


def first_answer(answers: Iterable[Answer | None]) -> Answer | None:
    """Of the features, for a question that at most one of them answers."""
    return next((answer for answer in answers if answer is not None), None)


class Features(tuple[Feature, ...]):
    """Those of one model."""

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((feature for feature in self if isinstance(feature, kind)), None)

    def owner_of(self, part: str) -> Feature | None:
        return next((feature for feature in self if part in feature.parts), None)

    @property
    def integrated_parts(self) -> list[str]:
        return [part for feature in self for part in feature.integrated_parts]

    def allow(self, operation: Operation) -> bool:
        return all(feature.allows(operation) for feature in self)

    def require(self, operation: Operation, subject: str | None = None) -> None:
        """Every refusal of an operation goes through here."""
        for feature in sorted(self, key=lambda feature: not feature.is_smoothed):
            if not feature.allows(operation):
                raise ModelError(feature.refusal(operation, subject or operation.subject))

    def require_compatible(self) -> None:
        for one, other in combinations(self, 2):
            if one.name not in other.combines_with and other.name not in one.combines_with:
                usual = f"A model {one.label} is not available {other.label}."
                raise ModelError(other.conflict(one) or one.conflict(other) or usual)

    def with_those_in(self, recipe: Recipe) -> "Features":
        absent = (kind for kind in plugins.feature_kinds() if self.find(kind) is None)
        return Features((*self, *filter(None, (kind.found_in(recipe) for kind in absent))))


@dataclass(frozen=True)
class Specification:
    response: str
    formulas: dict[str, str]
    """The right side of each part's formula."""
    family: Family
    inflated: tuple[float, ...] = ()
    hurdles: tuple[float, ...] = ()
    truncated: tuple[float, ...] = ()
    link: str | Link = "logit"
    """Of the inflated values and the hurdles."""
    form: str = "mixture"
    structure: Structure = field(default_factory=Structure)
    features: Features = field(default_factory=Features)
    prior_weights: str | None = None
    """Their column. The formula of the dispersion part holds them as an offset."""
    main_link: str | Link | None = None
    """If it is not the family's own."""

    @property
    def response_count(self) -> int:
        """How many responses a row has."""
        return math.prod(self.family._response_shape)

    @property
    def dependence(self) -> DependenceModel:
        return dependence_of(self.model)

    @property
    def members(self) -> list["Specification"]:
        """The models of the single responses, if it joins some."""
        return [member for feature in self.features for member in feature.members]

    @property
    def probability_parts(self) -> list[str]:
        """Those of inflated values and hurdles, in its members too."""
        own = [f"{p}_{j}" for j, m in enumerate(self.members, 1) for p in m.law.inflation_parts]
        return [*self.law.inflation_parts, *own]

    @property
    def filled_parts(self) -> set[str]:
        return {part for feature in self.features for part in feature.filled_parts}

    @property
    def derived_columns(self) -> dict[str, int]:
        return {k: v for feature in self.features for k, v in feature.derived_columns.items()}

    @property
    def longest_lag(self) -> int:
        """So many rows only start a series."""
        return max(self.derived_columns.values(), default=0)

    def with_feature(self, changed: Feature) -> "Specification":
        """In place of the one of its kind."""
        features = (changed if type(own) is type(changed) else own for own in self.features)
        return dataclasses.replace(self, features=Features(features))

    def check_method(self, method: str) -> None:
        if method != "newton":
            self.features.require(Operation.OTHER_METHODS, f"method={method!r}")

    def changed_terms(self, part: str, terms: Terms) -> Terms:
        for feature in self.features:
            terms = feature.changed_terms(part, terms)
        return terms

    def with_derived_columns(
        self, table: Table, history: Mapping[str, Column] | None = None
    ) -> tuple[Table, dict[str, Column] | None]:
        sources: dict[str, Column] = {}
        for feature in self.features:
            table, own = feature.with_derived_columns(self.structure, table, history)
            sources |= own or {}
        return table, sources or None

    def check_rows(self, cases: Cases, fitting: bool = True) -> None:
        """Refuse labels, times and prior weights that the model cannot follow."""
        for name in self.structure.label_columns:
            require_exact(cases.columns[name], f"The group {name!r}")
        check_times(self.structure, cases)
        if self.prior_weights is not None and self.prior_weights in cases.columns:
            require_positive(self.prior_weights, cases)
        for feature in self.features:
            feature.check_rows(self.structure, cases, fitting)

    def with_names(self, names: dict[str, list[str]], recipe: Recipe) -> dict[str, list[str]]:
        """With those of the coefficients that no column of a formula has."""
        for feature in self.features:
            names = feature.with_names(names, recipe)
        return names

    def model_for(self, recipe: Recipe, context: Context) -> Family:
        """With the shape of these rows."""
        model = self.model
        for feature in self.features:
            model = feature.shaped(model, recipe, context)
        return model

    @cached_property
    def model(self) -> Family:
        model = self.law
        for feature in self.features:
            model = feature.wrap(model)
        return model

    @cached_property
    def law(self) -> Family:
        """Of one row, given its predictors."""
        law = self.unlinked_law
        return law if self.main_link is None else Linked(law, self.main_link)

    @property
    def has_bounded_link(self) -> bool:
        """Whether some values of the main predictor give no possible mean."""
        return isinstance(self.law, Linked) and self.law.is_bounded

    @property
    def link_name(self) -> str | None:
        """Of `main_link`."""
        return self.main_link.name if isinstance(self.main_link, Link) else self.main_link

    @cached_property
    def unlinked_law(self) -> Family:
        """With the main predictor on the family's own scale."""
        if (own := first_answer(feature.law(self) for feature in self.features)) is not None:
            return own
        model = self.family
        if self.form != "mixture":
            return Modified(model) if self.form == "modified" else Marginal(model, self.link)
        # A density has no mass to remove, so there a hurdle is the same as inflation.
        massive = tuple(value for value in self.hurdles if model.support.has_mass_at(value))
        if removed := self.truncated + massive:
            model = Truncated(model, removed)
        if added := self.inflated + self.hurdles:
            model = Inflated(model, added, self.link)
        return model

    @property
    def title(self) -> str:
        roles = {"inflated": self.inflated, "hurdle": self.hurdles, "truncated": self.truncated}
        notes = [f"{role} at {', '.join(map(number_text, at))}" for role, at in roles.items() if at]
        if self.form != "mixture":
            notes = ["zero-modified" if self.form == "modified" else "marginalized zero inflation"]
        for feature in self.features:
            notes = feature.title(self, notes)
        if self.main_link is not None:
            notes = [*notes, f"link: {self.link_name}"]
        if isinstance(self.link, Link):
            notes = [*notes, f"zero link: {self.link.name}"]
        if self.prior_weights is not None:
            notes = [*notes, "prior weights"]
        label = self.family.label
        return "; ".join([f"{label[0].upper()}{label[1:]} regression", *notes])
