"""The saved form of a specification. Its keys are part of the file format."""

from collections.abc import Callable

from zijax import plugins
from zijax.errors import ModelError
from zijax.families import Family, Tweedie
from zijax.models.main_links import MAIN_LINKS, Link
from zijax.problem.options import FamilyOption
from zijax.problem.specification import AnyFamily, Features, Specification, first_answer
from zijax.problem.specifying import named_families, resolve_family
from zijax.problem.structure import Structure
from zijax.results.archive import Stored, WrongFamily

GIVEN_STRUCTURES = "given structures"
"""No file has this key. `load` puts its `structures=` there, for a feature's `restore` to find."""
GIVEN_CODE = "given code"
"""Likewise, for its `functions=`, `penalty=` and `equation=`, by those names."""


class OwnLink(FamilyOption):
    """Stands for `load`'s `family=`, which may be None, when it is also given a link."""

    def __init__(self, family: AnyFamily | None, link: Link | None, zero_link: Link | None):
        for name, given in {"link": link, "zero_link": zero_link}.items():
            if not isinstance(given, Link | None):
                raise ModelError(
                    f"Here {name}= is the core.Link of the fit. A file holds a named link."
                )
        self.family, self.link, self.zero_link = family, link, zero_link

    def _family(self) -> Family:
        return resolve_family(self.family or "poisson")


def _read_link(stored: Stored | None, given: Link | None) -> str | Link | None:
    if stored is None or "own" not in stored:
        if given is not None:
            raise WrongFamily("This fit uses a built-in link; leave out link=.")
        if stored is not None and stored["name"] not in MAIN_LINKS:
            raise ValueError(f"there is no link {stored['name']!r}")
        return None if stored is None else stored["name"]
    if given is None:
        raise WrongFamily(
            "This fit uses a link of your own, and files hold no code. Pass it again: "
            "load(path, link=...)."
        )
    return given


def _read_zero_link(stored: Stored | str, given: Link | None) -> str | Link:
    if isinstance(stored, str):
        if given is not None:
            raise WrongFamily("This fit uses a built-in zero link; leave out zero_link=.")
        return stored
    if given is None:
        raise WrongFamily(
            f"This fit uses a zero link of your own, {stored['own']!r}, and files hold no code. "
            "Pass it again: load(path, zero_link=...)."
        )
    return given


def given_function(model: Stored, argument: str, is_used: bool) -> Callable | None:
    """`load`'s argument of this name, which it must have if and only if the saved model used it."""
    given = model.get(GIVEN_CODE, {}).get(argument)
    if is_used and not callable(given):
        raise WrongFamily(
            f"This fit uses a function of your own as {argument}=, and files hold no code. Pass it "
            f"again: load(path, {argument}=...)."
        )
    if given is not None and not is_used:
        raise WrongFamily(f"This fit has no function of your own as {argument}=. Leave it out.")
    return given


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
        "link": {"own": link.name} if isinstance(link := specification.link, Link) else link,
        "form": specification.form,
        "prior_weights": specification.prior_weights,
        "main_link": specification.main_link
        and {
            "own" if isinstance(specification.main_link, Link) else "name": specification.link_name
        },
    } | write_features(specification)


def read_model(model: Stored, formulas: dict[str, str], family: AnyFamily | None) -> Specification:
    given = family if isinstance(family, OwnLink) else OwnLink(family, None, None)
    family = given.family
    kinds, structure = plugins.feature_kinds(), model.get("structure", {})
    built = first_answer(kind.restore_family(model, family) for kind in kinds)
    own, features = built or (read_family(model["family"], family), ())
    found = Specification(
        model["response"],
        formulas,
        own,
        tuple(map(float, model["inflated"])),
        tuple(map(float, model["hurdles"])),
        tuple(map(float, model["truncated"])),
        _read_zero_link(model["link"], given.zero_link),
        model["form"],
        Structure(structure.get("time"), structure.get("group")),
        Features(features),
        prior_weights=model.get("prior_weights"),
        main_link=_read_link(model.get("main_link"), given.link),
    )
    for kind in kinds:
        found = kind.restore(found, model)
    return found
