"""From the arguments of `fit` to a specification."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import lru_cache, wraps
from typing import Any, ParamSpec

from zijax.errors import FormulaError, ModelError, check_choice
from zijax.families import FAMILIES, Family
from zijax.features.additive.terms import SmoothingRule
from zijax.features.local.options import Local, estimator_of
from zijax.features.pairs.copula import GaussianCopula
from zijax.features.pairs.options import Copula, Diagonal, margins_of
from zijax.features.pairs.poisson import BivariatePoisson
from zijax.features.ties.options import Tied, free_formula
from zijax.formula.parser import right_side, split_formula
from zijax.models.inflation import part_name
from zijax.models.links import LINKS
from zijax.models.pair import Pair
from zijax.models.wrapper import Wrapper, distinct_values, number_text
from zijax.numerics.decimals import as_decimal
from zijax.problem.dependence import read_structure
from zijax.problem.family_names import our_spelling
from zijax.problem.specification import AnyFamily, Part, Specification

NAMED_FAMILIES: dict[str, type[Family]] = {**FAMILIES, "bivariate_poisson": BivariatePoisson}
_P = ParamSpec("_P")


def _by_value(argument: str, given: Any) -> dict[float, Part]:
    def read(formula: Any, name: str) -> Part:
        return formula if isinstance(formula, Local | Tied) else right_side(formula, name)

    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return {0.0: read(given, argument)}
    distinct_values(list(given), argument)
    return {as_decimal(k): read(formula, f"{argument}[{k}]") for k, formula in given.items()}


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


def margin_specifications(family: Any) -> tuple[Specification, ...]:
    margins = margins_of(family) if isinstance(family, Copula) else []
    found = tuple(_specify_law("y ~ 1", **vars(margin)) for margin in margins)
    for one in found:
        if one.is_pair or one.family.has_trials or not one.family.support.discrete:
            raise ModelError(
                f"A Copula joins two counts without trials, which the {one.family.label} family "
                "does not give."
            )
        if one.local or one.tied:
            raise ModelError("A Margin takes formulas, and neither Local nor Tied.")
    return found


def copula_of(margins: tuple[Specification, ...]) -> Family:
    return GaussianCopula((margins[0].law, margins[1].law))


def resolve_family(family: AnyFamily) -> Family:
    if isinstance(family, Copula):
        return copula_of(margin_specifications(family))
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
    if isinstance(family, str) and family not in NAMED_FAMILIES and (ours := our_spelling(family)):
        raise ModelError(f"family={family!r} is not zijax's name. Write {ours}.")
    check_choice("family", family, NAMED_FAMILIES)
    return NAMED_FAMILIES[family]()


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


def _specify_law(
    formula: str,
    family: AnyFamily = "poisson",
    inflate: Any = None,
    hurdle: Any = None,
    truncate: Any = None,
    dispersion: str | None = None,
    zero_link: str = "logit",
    form: str = "mixture",
) -> Specification:
    """Its formulas are as they were written."""
    response, main, after_bar = split_formula(formula)
    if after_bar is not None:
        if inflate is not None or hurdle is not None:
            raise FormulaError(
                f"'| {after_bar}' is short for inflate='~ {after_bar}', so it cannot be combined "
                "with inflate= or hurdle=. Give the formula in the argument alone."
            )
        inflate = f"~ {after_bar}"
    margins, family, diagonal = margin_specifications(family), resolve_family(family), None
    if isinstance(inflate, Diagonal):
        if not isinstance(family, Pair):
            raise ModelError("Diagonal needs a pair: family='bivariate_poisson', or a Copula.")
        diagonal, inflate = (inflate.law, int(inflate.top or 0)), inflate.formula
    inflated, hurdles = _by_value("inflate", inflate), _by_value("hurdle", hurdle)
    truncated = () if truncate is None else distinct_values(truncate, "truncate")
    values = [*inflated, *hurdles, *truncated]
    if repeated := [value for value in values if values.count(value) > 1]:
        raise ModelError(
            f"The value {number_text(repeated[0])} appears in more than one of inflate, hurdle and "
            "truncate. Choose one: a hurdle already removes its value from the family."
        )
    if isinstance(family, Pair) and (
        values != [0] * len(inflated)
        or form != "mixture"
        or not isinstance(inflated.get(0, ""), str)
    ):
        raise ModelError(
            "A pair takes inflate= as a formula for (0, 0), or as a Diagonal. To inflate, hurdle "
            "or truncate one count, give a Copula a Margin."
        )
    check_choice("zero_link", zero_link, LINKS)
    if zero_link != "logit" and not (inflated or hurdles):
        raise ModelError(f"zero_link={zero_link!r} needs inflate= or hurdle= to apply to.")
    _check_form(
        form, family, values, hurdles if family.support.has_mass_at(0) else {}, truncated, zero_link
    )
    formulas = {f"{p}_{j}": f for j, m in enumerate(margins, 1) for p, f in m.formulas.items()}
    mains = ["main_1", "main_2"] if isinstance(family, Pair) else ["main"]
    formulas = dict.fromkeys(family.parts, "1") | formulas | dict.fromkeys(mains, main)
    given = {part_name(value): part for value, part in (inflated | hurdles).items()}
    formulas |= {name: _formula_of(part) for name, part in given.items()}
    if dispersion is not None:
        text = right_side(dispersion, "dispersion")
        if "dispersion" in family.parts:
            formulas["dispersion"] = text
        elif text != "1":
            remedy = " Give it to a Margin." * bool(margins)
            raise ModelError(
                f"The {family.label} family has no dispersion to give a formula to.{remedy}"
            )
    if diagonal := None if diagonal == ("discrete", 0) else diagonal:
        formulas["diagonal"], inflated = formulas.pop("zero"), {}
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
        diagonal=diagonal,
        margins=margins,
    )


def _with_parts(written: Specification, parts: Any) -> dict[str, str]:
    """The formula of every part of the law."""
    formulas = dict.fromkeys(written.law.parts, "1") | written.formulas
    if not (parts is None or isinstance(parts, Mapping)):
        raise ModelError("parts must map parts to formulas, such as {'shared': '~ x'}.")
    for part, formula in (parts or {}).items():
        check_choice("part", part, formulas)
        if (formulas[part] != "1" or part == "main") and part not in ("main_1", "main_2"):
            raise ModelError(f"The {part} part has a formula already. Give it only one.")
        if part in written.tied or part in written.locals:
            raise ModelError(f"The {part} part is Tied or Local, so parts= cannot name it.")
        formulas[part] = right_side(formula, f"parts[{part!r}]")
    if {"main_1", "main_2"} <= set(parts or {}) and written.formulas["main_1"] != "1":
        raise ModelError("parts= replaces the formula's terms for both counts. Write '~ 1' there.")
    return formulas


def _remembered_for_text(build: Callable[_P, Specification]) -> Callable[_P, Specification]:
    """A loop of small fits then builds its model once. Other arguments could change in place."""
    remembered: Any = lru_cache(maxsize=64)(build)

    @wraps(build)
    def chosen(*arguments: _P.args, **named: _P.kwargs) -> Specification:
        is_text = all(v is None or type(v) is str for v in (*arguments, *named.values()))
        return (remembered if is_text else build)(*arguments, **named)

    return chosen


@_remembered_for_text
def specify(
    formula: str,
    family: AnyFamily = "poisson",
    inflate: Any = None,
    hurdle: Any = None,
    truncate: Any = None,
    dispersion: str | None = None,
    zero_link: str = "logit",
    form: str = "mixture",
    smoothing: Any = None,
    *,
    parts: Any = None,
    dependence: Any = None,
    time: Any = None,
    group: Any = None,
    quadrature: Any = None,
) -> Specification:
    written = _specify_law(formula, family, inflate, hurdle, truncate, dispersion, zero_link, form)
    formulas, structure = read_structure(
        _with_parts(written, parts), written.law, dependence, time, group, quadrature
    )
    found = dataclasses.replace(
        written, formulas=formulas, smoothing=SmoothingRule.of(smoothing), structure=structure
    )
    if found.local or found.tied:
        refuse = found.refuse_structure if found.local else found.refuse_dependence
        refuse("Local" if found.local else "Tied", "Give that part a formula of its own.")
    return found
