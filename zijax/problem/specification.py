"""A model without data: a distribution, and a formula for each of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from zijax.errors import ModelError
from zijax.families import Family
from zijax.features.additive.terms import SmoothingRule
from zijax.features.local.options import Local
from zijax.features.pairs.diagonal import DiagonalInflated
from zijax.features.pairs.options import Copula, Diagonal
from zijax.features.ties.options import Tied
from zijax.models.dependent import Dependent
from zijax.models.inflation import Inflated
from zijax.models.modified import Modified
from zijax.models.pair import Pair
from zijax.models.reparameterized import Marginal
from zijax.models.truncation import Truncated
from zijax.models.wrapper import number_text
from zijax.problem.dependence import AR1, Structure

Part = str | Local | Tied
Inflation = Part | Mapping[Any, Part] | Diagonal | None
AnyFamily = str | Family | Copula


@dataclass(frozen=True)
class Specification:
    response: str
    formulas: dict[str, str]
    """The right side of each part's formula."""
    family: Family
    inflated: tuple[float, ...] = ()
    hurdles: tuple[float, ...] = ()
    truncated: tuple[float, ...] = ()
    link: str = "logit"
    form: str = "mixture"
    local: Local | None = None
    """If the one inflated value has a smooth probability. Its formula then lists the covariates."""
    tied: dict[str, Tied] = field(default_factory=dict)
    """By part. The formula of such a part holds its free terms."""
    smoothing: SmoothingRule | None = None
    structure: Structure = field(default_factory=Structure)
    diagonal: tuple[str, int] | None = None
    """The law and the top of a pair's inflation, if that goes beyond (0, 0)."""
    margins: tuple["Specification", ...] = ()
    """Of a copula."""

    @property
    def is_pair(self) -> bool:
        return isinstance(self.family, Pair)

    @property
    def locals(self) -> dict[str, Local]:
        """By part."""
        return {} if self.local is None else {self.model.inflation_parts[0]: self.local}

    @property
    def probability_parts(self) -> list[str]:
        """Those of inflated values and hurdles, in the margins of a copula too."""
        own = [f"{p}_{j}" for j, m in enumerate(self.margins, 1) for p in m.law.inflation_parts]
        return [*self.law.inflation_parts, *own]

    @property
    def is_dependent(self) -> bool:
        """Whether its likelihood is not a sum over the rows."""
        return isinstance(self.model, Dependent)

    def check_method(self, method: str) -> None:
        if method != "newton":
            self.refuse_local(f"method={method!r}", "Its estimator= says how it is fitted.")
            self.refuse_dependence(f"method={method!r}", "Leave it out.")

    def refuse_dependence(self, what: str, remedy: str) -> None:
        if isinstance(self.model, Dependent):
            is_state = isinstance(self.structure.dependence, AR1)
            name = "a latent AR(1)" if is_state else self.model.name
            raise ModelError(f"{what} is not available with {name}. {remedy}")

    def require_free_parts(self, what: str) -> None:
        self.refuse_dependence(what, "Fit the rows as independent.")
        if self.local or self.tied:
            raise ModelError(
                f"{what} is not available with Local or Tied. Give the part a formula."
            )

    def refuse_pair(self, what: str, remedy: str) -> None:
        if self.is_pair:
            raise ModelError(f"{what} is not available for a pair of counts. {remedy}")

    def refuse_structure(self, what: str, remedy: str) -> None:
        """For what needs single responses of rows that stand alone."""
        self.refuse_linked_rows(what, remedy)
        self.refuse_pair(what, remedy)

    def refuse_linked_rows(self, what: str, remedy: str) -> None:
        self.refuse_dependence(what, remedy)
        if self.structure:
            raise ModelError(f"{what} is not available with lag(). {remedy}")

    def refuse_local(self, what: str, remedy: str) -> None:
        if self.local is not None:
            raise ModelError(f"{what} is not available with a Local part. {remedy}")

    @cached_property
    def model(self) -> Family:
        return self.structure.wrap(self.law)

    @cached_property
    def law(self) -> Family:
        """Of one row, given its predictors."""
        model = self.family
        if isinstance(model, Pair) and (self.inflated or self.diagonal):
            return DiagonalInflated(model, *(self.diagonal or ("discrete", 0)), self.link)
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
        if self.is_pair and (self.inflated or self.diagonal):
            notes = [f"inflated {'along the diagonal' if self.diagonal else 'at (0, 0)'}"]
        for which, margin in zip(("first", "second"), self.margins, strict=False):
            notes += [f"{which} count {note}" for note in margin.title.split("; ")[1:]]
        label = self.family.label
        return "; ".join(
            [f"{label[0].upper()}{label[1:]} regression", *notes, *self.structure.notes]
        )
