"""The structures that a formula or a file can name. A new one is entered here."""

import re
from collections.abc import Iterable, Mapping, Sequence

from zijax.errors import ModelError
from zijax.features.mixed.structures.base import Covariance
from zijax.features.mixed.structures.car import OverAreas
from zijax.features.mixed.structures.compound import CompoundSymmetry
from zijax.features.mixed.structures.given import GivenMatrix
from zijax.features.mixed.structures.known import KnownMatrix
from zijax.features.mixed.structures.matern import Matern
from zijax.features.mixed.structures.own import CovarianceStructure, OwnStructure
from zijax.features.mixed.structures.reduced_rank import ReducedRank
from zijax.features.mixed.structures.serial import FirstOrder, OrnsteinUhlenbeck
from zijax.features.mixed.structures.toeplitz import Toeplitz
from zijax.results.archive import Stored, WrongFamily

IN_FORMULAS: tuple[type[Covariance], ...] = (
    CompoundSymmetry,
    Toeplitz,
    ReducedRank,
    FirstOrder,
    OrnsteinUhlenbeck,
    Matern,
)
"""Those that need nothing but the options of their term."""
WITH_DATA: tuple[type[Covariance], ...] = (KnownMatrix, OverAreas)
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
        if isinstance(structure, GivenMatrix):
            structure = structure._structure
        if isinstance(structure, CovarianceStructure):
            structure = OwnStructure.of(name, structure)
        if isinstance(structure, type) and issubclass(structure, CovarianceStructure):
            raise ModelError(f"structures[{name!r}] is a class. Pass {structure.__name__}().")
        if not isinstance(structure, Covariance):
            raise ModelError(
                f"structures[{name!r}] must be a covariance structure, not a "
                f"{type(structure).__name__}. Wrap a matrix in KnownCovariance or CAR, or derive "
                "a class from CovarianceStructure."
            )
        found[name] = structure
    return found


def require_called(given: object, formulas: Iterable[str]) -> None:
    text = " + ".join(formulas)
    for name in given if isinstance(given, Mapping) else ():
        if not re.search(rf"(?<![\w.]){name}\s*\(", text):
            raise ModelError(f"No formula calls the structure {name!r}. Add {name}(1 | group).")


def stored_structure(structure: Covariance | None) -> Stored | None:
    return {"name": structure.name, "options": structure.stored()} if structure else None


def _reopened(stored: Stored, given: Mapping[str, object]) -> Covariance:
    name, options = stored["name"], stored["options"]
    if not isinstance(structure := given.get(name), CovarianceStructure):
        raise WrongFamily(
            f"This fit uses your own structure {options['own']}, and files hold no code. Pass it "
            f"again: load(path, structures={{{name!r}: {options['own']}(...)}})."
        )
    try:
        found = OwnStructure.of(name, structure, options["checks"])
        for size in options["checks"]:
            found.tracings.of_size(int(size))
    except ModelError as error:  # so that its faults are not taken for the file's
        raise WrongFamily(str(error)) from error
    return found


def restored_structures(
    stored: Sequence[Stored | None], given: Mapping[str, object] | None
) -> list[Covariance | None]:
    """Each term's. `given` is `load`'s `structures=`."""
    kinds, given = {kind.name: kind for kind in (*IN_FORMULAS, *WITH_DATA)}, given or {}
    written = {own["name"]: own for own in stored if own and "own" in own["options"]}
    users = {name: _reopened(own, given) for name, own in written.items()}
    if unused := [name for name in given if name not in users]:
        raise WrongFamily(
            f"This fit has no structure of your own code named {unused[0]!r}, and the file holds "
            "all others. Leave it out of structures=."
        )
    return [
        None
        if own is None
        else users.get(own["name"]) or kinds[own["name"]].restored(own["options"])
        for own in stored
    ]
