"""Make the methods of a user's family fail with a message that points to them."""

from collections.abc import Callable
from functools import partial, wraps
from types import FunctionType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError

if TYPE_CHECKING:
    from zijax.families.base import Family

Shape = tuple[int, ...]

_PAIRS = {"moments": "the mean and the variance", "log_tails": "the logs of both tails"}
_ARGUMENTS = {"log_density": 2, "moments": 1, "log_tails": 2, "draw": 3, "prepare": 1}


def author_of(family: "Family", name: str) -> type:
    """The class that defines this attribute."""
    return next(kind for kind in type(family).__mro__ if name in vars(kind))


def method_and_place(family: "Family", name: str) -> str:
    """As in "Lindley.moments (lindley.py, line 12)"; for an attribute, its name alone."""
    author = author_of(family, name)
    own = vars(author)[name]
    return f"{author.__name__}.{name}" + (f" ({place_of(own)})" if callable(own) else "")


def _fits_in(shape: Shape, whole: Shape) -> bool:
    pairs = zip(shape[::-1], whole[::-1], strict=False)
    return len(shape) <= len(whole) and all(own in (1, other) for own, other in pairs)


def _fault(family: "Family", name: str, arguments: tuple, result: PyTree) -> str | None:
    if name in _PAIRS and not (isinstance(result, tuple | list) and len(result) == 2):
        return f"must return a pair: {_PAIRS[name]}"
    eta = arguments[0 if name == "moments" else 1]
    needed = [np.shape(eta[family.parts[0]])] if family.parts[0] in eta else []
    # What a family's own `prepare` makes of the response may have any shape.
    is_prepared = name == "log_density" and author_of(family, "prepare").__name__ != "Family"
    if name in ("log_density", "log_tails") and not is_prepared:
        needed.append(np.shape(arguments[0]))
    least = np.broadcast_shapes(*needed)
    most = np.broadcast_shapes(least, *map(np.shape, eta.values()))
    for own in result if name in _PAIRS else [result]:
        if not (hasattr(own, "dtype") or isinstance(own, int | float)):
            return f"must return an array, and not {type(own).__name__}"
        shape = np.shape(own)
        is_short = name != "moments" and not _fits_in(least, shape)  # a moment may be constant
        if is_short or not (is_prepared or _fits_in(shape, most)):
            return (
                f"must give a value for each element of its arguments, of shape {most}, and it "
                f"gave the shape {shape}. Write it elementwise, without a sum over the rows"
            )
    return None


def _guarded(owner: str, name: str, method: FunctionType) -> Callable[..., PyTree]:
    @wraps(method)
    def guarded(family: "Family", *arguments: PyTree, **keywords: PyTree) -> PyTree:
        result = call_users(f"{owner}.{name}", partial(method, **keywords), family, *arguments)
        is_usual = name != "prepare" and len(arguments) == _ARGUMENTS[name] and not keywords
        if is_usual and (fault := _fault(family, name, arguments, result)):
            raise ModelError(f"{owner}.{name} ({place_of(method)}) {fault}.")
        return result

    return guarded


def guard_methods(kind: type) -> None:
    """Those that this class itself defines. The checks run only while they are traced."""
    for name in _ARGUMENTS:
        if isinstance(method := vars(kind).get(name), FunctionType):
            setattr(kind, name, _guarded(kind.__name__, name, method))
