"""Where a user's function is written, and where it failed. It does not load JAX."""

import os
import site
import sysconfig
import traceback
from functools import cache, partial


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
