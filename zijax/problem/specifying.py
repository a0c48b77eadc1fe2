"""From the arguments of `fit` to a specification."""

import dataclasses
from collections.abc import Mapping
from functools import cache, lru_cache

from zijax import plugins
from zijax.errors import ModelError, check_choice
from zijax.families import FAMILIES, Family
from zijax.formula.parser import right_side, split_formula
from zijax.models.links import LINKS
from zijax.models.main_links import MAIN_LINKS, Link
from zijax.models.wrapper import Wrapper, distinct_values, number_text
from zijax.problem.arguments import ModelArguments
from zijax.problem.family_names import our_spelling
from zijax.problem.operations import Operation
from zijax.problem.options import Dependence, FamilyOption, PartOption
from zijax.problem.prior_weights import weighted
from zijax.problem.specification import AnyFamily, Specification
from zijax.problem.structure import Structure


@cache
def named_families() -> dict[str, type[Family]]:
    return FAMILIES | {k: v for kind in plugins.feature_kinds() for k, v in kind.families.items()}


def resolve_family(family: AnyFamily) -> Family:
    if isinstance(family, FamilyOption):
        return family._family()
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
    named = named_families()
    if isinstance(family, str) and family not in named and (ours := our_spelling(family)):
        raise ModelError(f"family={family!r} is not zijax's name. Write {ours}.")
    check_choice("family", family, named)
    return named[family]()


def _check_form(specification: Specification) -> None:
    family, form = specification.family, specification.form
    check_choice("form", form, ("mixture", "modified", "marginal"))
    values = specification.inflated + specification.hurdles
    has_hurdle = specification.hurdles and family.support.has_mass_at(0)
    if form != "mixture" and (values != (0,) or has_hurdle or specification.truncated):
        raise ModelError(
            f"form={form!r} needs inflate= at zero alone, and no hurdle or truncation."
        )
    if form == "modified" and not family.support.has_mass_at(0):
        raise ModelError(f"The {family.label} family has no zeros of its own to deflate.")
    if form == "modified" and specification.link != "logit":
        raise ModelError("form='modified' has its own link, -log(1 - weight); leave out zero_link.")


def _refuse_bare_function(argument: str, link: object) -> None:
    if callable(link):
        raise ModelError(
            "A function alone does not say whether it is the link or its inverse. Pass "
            f"{argument}=zijax.core.Link(predictor=..., mean=...), with both."
        )


def _check_zero_link(link: object, family: Family, applies: bool) -> None:
    _refuse_bare_function("zero_link", link)
    if not isinstance(link, Link):
        check_choice("zero_link", link, LINKS)
    elif family._response_shape:
        raise ModelError("A pair of counts takes a named zero_link=, and not a Link.")
    else:
        link._require_probabilities()
    if link != "logit" and not applies:
        name = getattr(link, "name", link)
        raise ModelError(f"zero_link={name!r} needs inflate= or hurdle= to apply to.")


def _main_link(family: Family, link: object) -> str | Link | None:
    """None for the family's own."""
    if link is None or isinstance(link, Link):
        return link
    _refuse_bare_function("link", link)
    check_choice("link", link, MAIN_LINKS)
    return None if "main" in family.parts and link == family.link_of("main") else str(link)


def _require_link(specification: Specification) -> None:
    if specification.main_link is None:
        return
    specification.features.require(Operation.LINK)
    if specification.has_bounded_link:
        subject = f"A link that can give an impossible mean, as {specification.link_name!r} can,"
        specification.features.require(Operation.BOUNDED_LINK, subject)


def specify_law(arguments: ModelArguments) -> Specification:
    """Of one row. Its formulas are as they were written."""
    response, main, _ = split_formula(arguments.formula)
    inflated, hurdles, link = arguments.inflated, arguments.hurdles, arguments.zero_link
    family, truncate = resolve_family(arguments.family), arguments.truncate
    truncated = () if truncate is None else distinct_values(truncate, "truncate")
    values = [*inflated, *hurdles, *truncated]
    if repeated := [value for value in values if values.count(value) > 1]:
        raise ModelError(
            f"The value {number_text(repeated[0])} appears in more than one of inflate, hurdle and "
            "truncate. Choose one: a hurdle already removes its value from the family."
        )
    _check_zero_link(link, family, bool(inflated or hurdles))
    formulas = dict.fromkeys(family.parts, "1") | {family.parts[0]: main}
    for name, part in arguments.probability_parts.items():
        formulas[name] = part._formula() if isinstance(part, PartOption) else part
    at = (*sorted(inflated),), (*sorted(hurdles),), truncated
    found = Specification(response, formulas, family, *at, link, arguments.form)
    for kind in plugins.feature_kinds():
        found = kind.read_law(found, arguments)
    _check_form(found)
    if any(isinstance(member.link, Link) for member in found.members):
        raise ModelError("A Margin takes a named zero_link=, and not a Link.")
    if arguments.dispersion is None:
        return found
    text = right_side(arguments.dispersion, "dispersion")
    if "dispersion" in family.parts:
        return dataclasses.replace(found, formulas=found.formulas | {"dispersion": text})
    if text != "1":
        remedy = " Give it to a Margin." * bool(found.members)
        raise ModelError(
            f"The {family.label} family has no dispersion to give a formula to.{remedy}"
        )
    return found


def _with_parts(written: Specification, arguments: ModelArguments) -> dict[str, str]:
    """The formula of every part of the law."""
    formulas, parts = dict.fromkeys(written.law.parts, "1") | written.formulas, arguments.parts
    if not (parts is None or isinstance(parts, Mapping)):
        raise ModelError("parts must map parts to formulas, such as {'shared': '~ x'}.")
    for part, formula in (parts or {}).items():
        check_choice("part", part, formulas)
        if (formulas[part] != "1" or part == "main") and part not in ("main_1", "main_2"):
            raise ModelError(f"The {part} part has a formula already. Give it only one.")
        if isinstance(option := arguments.probability_parts.get(part), PartOption):
            raise ModelError(
                f"The {part} part is {type(option).__name__}, so parts= cannot name it."
            )
        formulas[part] = right_side(formula, f"parts[{part!r}]")
    if {"main_1", "main_2"} <= set(parts or {}) and written.formulas["main_1"] != "1":
        raise ModelError("parts= replaces the formula's terms for both counts. Write '~ 1' there.")
    return formulas


def _structure(arguments: ModelArguments) -> Structure:
    if not isinstance(dependence := arguments.dependence, Dependence | None):
        raise ModelError(
            "dependence must be one of zijax's GEE, INGARCH, MarkovSwitching, AR1, AR, not "
            f"{dependence!r}."
        )
    if not all(isinstance(name, str | None) for name in (arguments.time, arguments.group)):
        raise ModelError("time= and group= are the names of columns.")
    return Structure(arguments.time, arguments.group)


def _refuse_unused_columns(specification: Specification) -> None:
    structure, features = specification.structure, specification.features
    is_timed = structure.has_unique_times or any(feature.is_serial for feature in features)
    if structure.time is not None and not is_timed:
        raise ModelError("time= applies to lag() in a formula, or to a dependence= over time.")
    if structure.group is not None and not (is_timed or any(f.needs_sandwich for f in features)):
        raise ModelError(
            "group= names the series of a panel, or the groups of a GEE. For random effects write "
            "(1 | g), and for robust errors pass cluster=."
        )


def _specify(arguments: ModelArguments) -> Specification:
    written = specify_law(arguments)
    found = dataclasses.replace(
        written, formulas=_with_parts(written, arguments), structure=_structure(arguments)
    )
    found = weighted(found, arguments.prior_weights)
    for kind in plugins.feature_kinds():
        found = kind.read(found, arguments)
    found = dataclasses.replace(found, main_link=_main_link(found.family, arguments.link))
    _require_link(found)
    _refuse_unused_columns(found)
    found.features.require_compatible()
    return found


_remembered = lru_cache(maxsize=64)(_specify)


def specification_of(arguments: ModelArguments) -> Specification:
    # A loop of small fits builds its model once. Arguments that are not text could change in place.
    given = (getattr(arguments, name) for name in arguments.__dataclass_fields__)
    is_text = all(value is None or type(value) in (str, bool) for value in given)
    return (_remembered if is_text else _specify)(arguments)


def specify(formula: str, family: AnyFamily = "poisson", **others: object) -> Specification:
    return specification_of(ModelArguments.among({}, formula=formula, family=family, **others))
