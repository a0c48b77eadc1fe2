"""The saved form of a specification. Its keys are part of the file format."""

from zijax import plugins
from zijax.families import Family, Tweedie
from zijax.problem.specification import AnyFamily, Features, Specification, first_answer
from zijax.problem.specifying import named_families, resolve_family
from zijax.problem.structure import Structure
from zijax.results.archive import Stored, WrongFamily


def _write_options(family: Family) -> Stored:
    """Of the built-in families, only the Tweedie has an option."""
    return {"power": family.power} if isinstance(family, Tweedie) else {}


def _built_in_family(name: str, options: Stored) -> Family:
    kind = named_families()[name]
    family = Tweedie(power=options.get("power")) if kind is Tweedie else kind()
    if unknown := options.keys() - _write_options(family).keys():
        raise ValueError(f"the family {name!r} has no option {min(unknown)!r}")
    return family


def _write_family(family: Family) -> Stored:
    for name, kind in named_families().items():
        if type(family) is kind:
            return {"name": name, "options": _write_options(family)}
    return {"own": type(family).__name__}


def read_family(stored: Stored, given: AnyFamily | None) -> Family:
    if "own" not in stored:
        if given is not None:
            raise WrongFamily(f"This fit uses the built-in {stored['name']!r}; leave out family=.")
        return _built_in_family(stored["name"], stored["options"])
    if given is None:
        raise WrongFamily(
            f"This fit uses your own family {stored['own']}, and files hold no code. "
            "Pass it again: load(path, family=...)."
        )
    return resolve_family(given)


def write_features(specification: Specification) -> Stored:
    """Several features share the key "structure", and within it "dependence"."""
    structure = {"time": specification.structure.time, "group": specification.structure.group}
    found: Stored = {}
    for kind in plugins.feature_kinds():
        own = kind.write(specification)
        structure |= {k: v for k, v in own.get("structure", {}).items() if not structure.get(k)}
        found |= own
    return found | {"structure": structure}


def stored_dependence(model: Stored, name: str) -> Stored | None:
    """The options of the saved model's `dependence=`, if it is of the class with this name."""
    kind, options = model.get("structure", {}).get("dependence") or (None, None)
    return options if kind == name else None


def write_model(specification: Specification) -> Stored:
    return {
        "response": specification.response,
        "family": _write_family(specification.family),
        "inflated": specification.inflated,
        "hurdles": specification.hurdles,
        "truncated": specification.truncated,
        "link": specification.link,
        "form": specification.form,
    } | write_features(specification)


def read_model(model: Stored, formulas: dict[str, str], family: AnyFamily | None) -> Specification:
    kinds, structure = plugins.feature_kinds(), model.get("structure", {})
    built = first_answer(kind.restore_family(model, family) for kind in kinds)
    own, features = built or (read_family(model["family"], family), ())
    found = Specification(
        model["response"],
        formulas,
        own,
        tuple(model["inflated"]),
        tuple(model["hurdles"]),
        tuple(model["truncated"]),
        model["link"],
        model["form"],
        Structure(structure.get("time"), structure.get("group")),
        Features(features),
    )
    for kind in kinds:
        found = kind.restore(found, model)
    return found
