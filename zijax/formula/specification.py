"""From the arguments of `fit` to a distribution and a formula for each of its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from zijax.errors import FormulaError, ModelError, check_choice
from zijax.families import FAMILIES, Family
from zijax.formula.additive import SmoothingRule
from zijax.formula.local import Local, estimator_of
from zijax.formula.parser import right_side, split_formula
from zijax.formula.tied import Tied, free_formula
from zijax.models.inflation import Inflated, part_name
from zijax.models.links import LINKS
from zijax.models.modified import Modified
from zijax.models.reparameterized import Marginal
from zijax.models.truncation import Truncated
from zijax.models.wrapper import Wrapper, distinct_values, number_text

Part = str | Local | Tied
Inflation = Part | Mapping[Any, Part] | None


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

    @property
    def locals(self) -> dict[str, Local]:
        """By part."""
        return {} if self.local is None else {self.model.inflation_parts[0]: self.local}

    def check_method(self, method: str) -> None:
        if method != "newton":
            self.refuse_local(f"method={method!r}", "Its estimator= says how it is fitted.")

    def refuse_local(self, what: str, remedy: str) -> None:
        if self.local is not None:
            raise ModelError(f"{what} is not available with a Local part. {remedy}")

    @cached_property
    def model(self) -> Family:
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
        label = self.family.label
        return "; ".join([f"{label[0].upper()}{label[1:]} regression", *notes])


def _by_value(argument: str, given: Any) -> dict[float, Part]:
    def read(formula: Any, name: str) -> Part:
        return formula if isinstance(formula, Local | Tied) else right_side(formula, name)

    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return {0.0: read(given, argument)}
    distinct_values(list(given), argument)
    return {float(k): read(formula, f"{argument}[{k}]") for k, formula in given.items()}


def _formula_of(part: Part) -> str:
    if isinstance(part, Local):
        return " + ".join(["0", *part.covariates])
    return free_formula(part) if isinstance(part, Tied) else part


def _only_local(parts: list[Part], family: Family, link: str, form: str) -> Local | None:
    local = next((part for part in parts if isinstance(part, Local)), None)
    if local is not None:
        if len(parts) > 1 or (link, form) != ("logit", "mixture"):
            raise ModelError(
                "A Local part must be the only inflated value, with zero_link='logit' and "
                "form='mixture'."
            )
        estimator_of(local, len(family.parts))
    return local


def resolve_family(family: str | Family) -> Family:
    if isinstance(family, Wrapper):
        raise ModelError(
            "Give fit a plain family, and wrap it with inflate=, hurdle= or truncate=."
        )
    if isinstance(family, Family):
        if (
            family.parts[:1] != ("main",)
            or len({*family.parts, "zero", "trials"}) < len(family.parts) + 2
        ):
            raise ModelError(
                "A family's parts must start with 'main', and avoid 'zero' and 'trials'."
            )
        return family
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]()


def _check_form(
    form: str, family: Family, values: list, hurdles: Any, truncated: Any, link: str
) -> None:
    check_choice("form", form, ("mixture", "modified", "marginal"))
    if form != "mixture" and (values != [0] or hurdles or truncated):
        raise ModelError(
            f"form={form!r} needs inflate= at zero alone, and no hurdle or truncation."
        )
    if form == "modified" and not family.support.has_mass_at(0):
        raise ModelError(f"The {family.label} family has no zeros of its own to deflate.")
    if form == "modified" and link != "logit":
        raise ModelError("form='modified' has its own link, -log(1 - weight); leave out zero_link.")


def specify(
    formula: str,
    family: str | Family = "poisson",
    inflate: Any = None,
    hurdle: Any = None,
    truncate: Any = None,
    dispersion: str | None = None,
    zero_link: str = "logit",
    form: str = "mixture",
    smoothing: Any = None,
) -> Specification:
    response, main, after_bar = split_formula(formula)
    if after_bar is not None:
        if inflate is not None or hurdle is not None:
            raise FormulaError(
                f"'| {after_bar}' is short for inflate='~ {after_bar}', so it cannot be combined "
                "with inflate= or hurdle=. Give the formula in the argument alone."
            )
        inflate = f"~ {after_bar}"
    family = resolve_family(family)
    inflated, hurdles = _by_value("inflate", inflate), _by_value("hurdle", hurdle)
    truncated = () if truncate is None else distinct_values(truncate, "truncate")
    values = [*inflated, *hurdles, *truncated]
    if repeated := [value for value in values if values.count(value) > 1]:
        raise ModelError(
            f"The value {number_text(repeated[0])} appears in more than one of inflate, hurdle and "
            "truncate. Choose one: a hurdle already removes its value from the family."
        )
    check_choice("zero_link", zero_link, LINKS)
    if zero_link != "logit" and not (inflated or hurdles):
        raise ModelError(f"zero_link={zero_link!r} needs inflate= or hurdle= to apply to.")
    _check_form(
        form, family, values, hurdles if family.support.has_mass_at(0) else {}, truncated, zero_link
    )
    formulas = dict.fromkeys(family.parts, "1") | {"main": main}
    given = {part_name(value): part for value, part in (inflated | hurdles).items()}
    formulas |= {name: _formula_of(part) for name, part in given.items()}
    if dispersion is not None:
        text = right_side(dispersion, "dispersion")
        if "dispersion" in family.parts:
            formulas["dispersion"] = text
        elif text != "1":
            raise ModelError(f"The {family.label} family has no dispersion to give a formula to.")
    return Specification(
        response,
        formulas,
        family,
        tuple(sorted(inflated)),
        tuple(sorted(hurdles)),
        truncated,
        zero_link,
        form,
        _only_local(list(given.values()), family, zero_link, form),
        {name: part for name, part in given.items() if isinstance(part, Tied)},
        SmoothingRule.of(smoothing),
    )
