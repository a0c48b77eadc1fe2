"""One result or several, as the functions that set them side by side take them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

from zijax.errors import ModelError

Name = TypeVar("Name", bound=Hashable)
Result = TypeVar("Result")


def by_name(fits: Result | Mapping[Name, Result] | Sequence[Result]) -> dict[Hashable, Result]:
    """The names of a list's entries are those that `compare` gives."""
    if isinstance(fits, Mapping):
        named: dict[Hashable, Result] = {name: fits[name] for name in fits}
    else:
        several: Sequence = fits if isinstance(fits, list | tuple) else [fits]
        named = {f"model {number}": fit for number, fit in enumerate(several, 1)}
    if not named:
        raise ModelError("Give one fit, or several as a dict by name or as a list.")
    return named


def listed(argument: str, values: object) -> list:
    """One string stands for a list of it."""
    if isinstance(values, str):
        return [values]
    if not isinstance(values, Iterable) or isinstance(values, Mapping):
        raise ModelError(f"{argument} must be a list, not {values!r}.")
    return list(values)
