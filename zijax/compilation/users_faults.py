"""Short messages that point to a user's function when it fails."""

import os
import site
import sysconfig
import traceback
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import jax

from zijax.errors import DataError, ModelError

T = TypeVar("T")

_TRACING = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class UntraceableError(ModelError):
    """The function needs the value of an array, which tracing does not have."""


def _words(file: str, line: int | None) -> str:
    return f"{os.path.basename(file)}, line {line}"


def place_of(function: object) -> str:
    """Where it is defined, as in "study.py, line 12"."""
    while isinstance(function, partial) or hasattr(function, "__wrapped__"):
        function = function.func if isinstance(function, partial) else function.__wrapped__
    for own in (function, getattr(type(function), "__call__", None)):  # noqa: B004
        if (code := getattr(own, "__code__", None)) is not None:
            return _words(code.co_filename, code.co_firstlineno)
    return getattr(function, "__name__", type(function).__name__)


@cache
def _libraries() -> tuple[str, ...]:
    package = os.path.dirname(os.path.dirname(__file__))
    folders = package, sysconfig.get_path("stdlib"), *site.getsitepackages()
    return tuple(folder + os.sep for folder in folders)


def place_of_fault(error: BaseException, function: object) -> str:
    """The last line of the user's own that ran."""
    frames = traceback.walk_tb(error.__traceback__)
    places = [(frame.f_code.co_filename, line) for frame, line in frames]
    own = [
        place for place in places if not place[0].startswith((*_libraries(), "<frozen", "<string"))
    ]
    return _words(*own[-1]) if own else place_of(function)


def call_users(what: str, function: Callable[..., T], *arguments: object) -> T:
    """Call a function on traced arrays. `what` begins a sentence, as "The curve of 'main'" does."""
    try:
        return function(*arguments)
    except (ModelError, DataError):
        raise
    except _TRACING as error:
        raise UntraceableError(
            f"{what} ({place_of_fault(error, function)}) runs on the device, so it must use "
            "jax.numpy and jax.random, and not NumPy, SciPy or Python's `if` on the data. Use "
            "jnp.where for a choice, and jax.scipy for special functions."
        ) from error
    except Exception as error:
        reason = next(iter(str(error).splitlines()), "")
        raise ModelError(
            f"{what} ({place_of_fault(error, function)}) raised {type(error).__name__}: {reason}"
        ) from error
