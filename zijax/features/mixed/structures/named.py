"""The structures that a formula or a file can name. A new one is entered here."""

import re
from collections.abc import Iterable, Mapping

from zijax.errors import ModelError
from zijax.features.mixed.structures.base import Covariance
from zijax.results.archive import Stored

IN_FORMULAS: tuple[type[Covariance], ...] = ()
"""Those that need nothing but the options of their term."""
WITH_DATA: tuple[type[Covariance], ...] = ()
"""Those that the user builds, and names in `structures=`."""


def structures_by_name(given: object, functions: object) -> dict[str, Covariance | None]:
    """A function of the user's hides a built-in structure of its name."""
    found: dict[str, Covariance | None] = {kind.name: kind() for kind in IN_FORMULAS}
    found |= dict.fromkeys(functions if isinstance(functions, Mapping) else ())
    if not isinstance(given := {} if given is None else given, Mapping):
        raise ModelError("structures must map names to structures, such as {'car': CAR(pairs)}.")
    for name, structure in given.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise ModelError(f"A formula cannot call a structure by the name {name!r}.")
        if not isinstance(structure, Covariance):
            raise ModelError(
                f"structures[{name!r}] must be a covariance structure, not a "
                f"{type(structure).__name__}. Wrap a matrix in KnownCovariance or CAR."
            )
        found[name] = structure
    return found


def require_called(given: object, formulas: Iterable[str]) -> None:
    text = " + ".join(formulas)
    for name in given if isinstance(given, Mapping) else ():
        if not re.search(rf"(?<![\w.]){name}\s*\(", text):
            raise ModelError(f"No formula calls the structure {name!r}. Add {name}(1 | group).")


def stored_structure(structure: Covariance | None) -> Stored | None:
    return structure and {"name": structure.name, "options": structure.stored()}


def restored_structure(stored: Stored | None) -> Covariance | None:
    kinds = {kind.name: kind for kind in (*IN_FORMULAS, *WITH_DATA)}
    return None if stored is None else kinds[stored["name"]].restored(stored["options"])
