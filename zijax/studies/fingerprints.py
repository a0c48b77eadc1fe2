"""A fingerprint of a plain Python function, which cannot be traced."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType

import numpy as np


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if isinstance(inner, CodeType) else ()


def _read_by(function: FunctionType) -> Iterator[object]:
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is not assigned yet
            yield cell.cell_contents
    known = function.__globals__
    yield from (known[name] for name in _names_in(function.__code__) if name in known)


def _words(value: object, module: str | None, seen: set[int]) -> Iterator[str]:
    """It follows only the functions of one module, since a library's have no end."""
    inner: list[object] = []
    if value is None or isinstance(value, bool | int | float | str | bytes | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif id(value) not in seen:
        seen.add(id(value))
        yield type(value).__name__
        if isinstance(value, CodeType):
            inner = [value.co_code, *value.co_consts, *value.co_names]
        elif isinstance(value, tuple | list | dict):
            inner = [*value, *value.values()] if isinstance(value, dict) else [*value]
        elif is_dataclass(value):
            inner = [getattr(value, own.name, None) for own in fields(value)]
        elif isinstance(value, partial):
            inner = [value.func, *value.args, *value.keywords, *value.keywords.values()]
        elif isinstance(value, FunctionType) and module in (None, value.__module__):
            module, inner = value.__module__, [*_read_by(value)]
    for own in inner:
        yield from _words(own, module, seen)


def digest_of_code(function: object) -> str:
    """Of its code, and of the numbers, texts and arrays that it reads. Other state escapes it."""
    return hashlib.sha256(" ".join(_words(function, None, set())).encode()).hexdigest()
