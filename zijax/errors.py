"""The exceptions and the warning that zijax raises, and checks of plain arguments."""

import inspect
import numbers
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import SequenceMatcher, get_close_matches
from functools import wraps
from typing import TypeVar

Owner = TypeVar("Owner")
Value = TypeVar("Value")

_HELD: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class DataError(ValueError):
    """The data cannot be used as they are."""


class NoUsableRows(DataError):
    """No row is complete and has weight. In a batch of streamed rows, that is no fault."""


class FormulaError(ValueError):
    """A formula cannot be read, or asks for something that formulas do not offer."""


class ModelError(ValueError):
    """The arguments do not describe a model, or ask of it what it cannot give."""


class FileFormatError(ValueError):
    """A file is damaged, is not one of zijax's, or comes from a newer release."""


class FitWarning(UserWarning):
    """A result needs care: a boundary, separation, a redundant column or a failure."""


class Unavailable(ModelError, AttributeError):
    """This result has no such attribute, as `hasattr` then says."""


def if_available(getter: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """For a property that only some results have."""

    @wraps(getter)
    def guarded(owner: Owner) -> Value:
        try:
            return getter(owner)
        except ModelError as error:
            raise Unavailable(*error.args) from None

    return guarded


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings, and issue none. `catch_warnings` would affect all threads."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's line, however deep the cause."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def _is_typo(given: str, known: str) -> bool:
    """Whether one may well be the other, mistyped. A wrong hint is worse than none."""
    given, known = (re.sub(r"[\s_.-]", "", text.casefold()) for text in (given, known))
    if given == known:
        return True
    # Another number, or a prefix as in zipoisson, makes another thing.
    if re.findall(r"\d+", given) != re.findall(r"\d+", known) or given.endswith(known):
        return False
    if given.startswith(known) and len(given) > len(known) + 1:  # as signif is no sign
        return False
    wrong = sum(map(str.__ne__, given, known)) if len(given) == len(known) else None
    is_swap, is_one_off = (
        wrong == 2 and sorted(given) == sorted(known),
        wrong == 1 and len(given) > 3,
    )
    return len(given) > 2 and (
        is_swap or is_one_off or SequenceMatcher(None, given, known).ratio() >= 0.8
    )


def suggestion(name: object, known: Collection[str], limit: int = 12) -> str:
    """The known name that was probably meant, or else the known names."""
    if close := get_close_matches(str(name), [k for k in known if _is_typo(str(name), k)], 1, 0):
        return f"Did you mean {close[0]!r}?"
    listed = ", ".join(map(repr, list(known)[:limit]))
    return f"Choose from {listed}{', ...' if len(known) > limit else ''}."


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{argument}={value!r} is not available. {suggestion(value, choices)}")


def check_integer(argument: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ModelError(f"{argument} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_level(level: object) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_flag(argument: str, value: object, optional: bool = False) -> None:
    if not (isinstance(value, bool) or (optional and value is None)):
        allowed = "True, False or None" if optional else "True or False"
        raise ModelError(f"{argument} must be {allowed}, not {value!r}.")
