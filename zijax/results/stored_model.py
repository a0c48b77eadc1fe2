"""The saved form of a specification. Its keys are part of the file format."""

import dataclasses
from typing import Any

from zijax.families import Family
from zijax.features.additive.terms import SmoothingRule
from zijax.features.local.options import from_options, options_of
from zijax.features.pairs.options import Copula, margins_of
from zijax.features.ties.options import Tied
from zijax.problem.arguments import NAMED_FAMILIES, copula_of, resolve_family
from zijax.problem.dependence import Structure
from zijax.problem.specification import Specification
from zijax.results.archive import WrongFamily


def _write_family(family: Family) -> dict[str, Any]:
    for name, kind in NAMED_FAMILIES.items():
        if type(family) is kind:
            return {"name": name, "options": dataclasses.asdict(family)}
    return {"own": type(family).__name__}


def _read_family(stored: dict[str, Any], given: Any) -> Family:
    if "own" not in stored:
        if given is not None:
            raise WrongFamily(f"This fit uses the built-in {stored['name']!r}; leave out family=.")
        return NAMED_FAMILIES[stored["name"]](**stored["options"])
    if given is None:
        raise WrongFamily(
            f"This fit uses your own family {stored['own']}, and files hold no code. "
            "Pass it again: load(path, family=...)."
        )
    return resolve_family(given)


def write_model(specification: Specification) -> dict[str, Any]:
    return {
        "response": specification.response,
        "family": _write_family(specification.family),
        "inflated": specification.inflated,
        "hurdles": specification.hurdles,
        "truncated": specification.truncated,
        "link": specification.link,
        "form": specification.form,
        "local": specification.local and options_of(specification.local),
        "tied": {part: dataclasses.asdict(tied) for part, tied in specification.tied.items()},
        "rule": specification.smoothing and specification.smoothing.stored(),
        "structure": specification.structure.stored(),
        "diagonal": specification.diagonal,
        "margins": list(map(write_model, specification.margins)),
    }


def _read_margins(stored: list[Any], given: Any) -> tuple[Specification, ...]:
    """Of a given copula, only the families that the file could not hold are taken."""
    if given is None:
        return tuple(read_model(model, {}, None) for model in stored)
    if not (isinstance(given, Copula) and any("own" in model["family"] for model in stored)):
        raise WrongFamily(
            "This fit is a Copula. Pass that again only if a family in it is your own."
        )
    pairs = zip(stored, margins_of(given), strict=True)
    return tuple(
        read_model(m, {}, one.family if "own" in m["family"] else None) for m, one in pairs
    )


def read_model(model: Any, formulas: dict[str, str], family: Any) -> Specification:
    margins = _read_margins(model["margins"], family) if model.get("margins") else ()
    return Specification(
        model["response"],
        formulas,
        copula_of(margins) if margins else _read_family(model["family"], family),
        tuple(model["inflated"]),
        tuple(model["hurdles"]),
        tuple(model["truncated"]),
        model["link"],
        model["form"],
        model.get("local") and from_options(model["local"]),
        {
            part: Tied(*tied["groups"], free=tied["free"], intercept=tied["intercept"])
            for part, tied in model.get("tied", {}).items()
        },
        model.get("rule") and SmoothingRule.restored(model["rule"]),
        Structure.restored(model["structure"]) if "structure" in model else Structure(),
        model.get("diagonal") and tuple(model["diagonal"]),
        margins,
    )
