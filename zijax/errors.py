"""The exceptions and the warning that zijax raises, and checks of plain arguments."""

import inspect
import numbers
import os
import warnings
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any


class DataError(ValueError):
    """The data cannot be used as they are."""


class FormulaError(ValueError):
    """A formula cannot be read, or asks for something that formulas do not offer."""


class ModelError(ValueError):
    """The arguments do not describe a model, or ask of it what it cannot give."""


class FileFormatError(ValueError):
    """A file is damaged, is not one of zijax's, or comes from a newer release."""


class FitWarning(UserWarning):
    """A result needs care: a boundary, separation, a redundant column or a failure."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's line, however deep the cause."""

    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def suggestion(name: object, known: Collection[str], limit: int = 12) -> str:
    """The nearest known name, or else the known names."""
    if close := get_close_matches(str(name), known, n=1):
        return f"Did you mean {close[0]!r}?"
    listed = ", ".join(map(repr, list(known)[:limit]))
    return f"Choose from {listed}{', ...' if len(known) > limit else ''}."


def check_choice(argument: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{argument}={value!r} is not available. {suggestion(value, choices)}")


def check_integer(argument: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise ModelError(f"{argument} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_flag(argument: str, value: Any, optional: bool = False) -> None:
    if not (isinstance(value, bool) or (optional and value is None)):
        allowed = "True, False or None" if optional else "True or False"
        raise ModelError(f"{argument} must be {allowed}, not {value!r}.")
