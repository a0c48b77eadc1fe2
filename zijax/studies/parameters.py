"""A scenario's parameters: numbers that a program takes, and settings that it is compiled for."""

from collections.abc import Iterable, Mapping
from numbers import Integral

import jax
import numpy as np

from zijax.errors import ModelError
from zijax.formula.table import read_numbers
from zijax.numerics.types import Array

Level = float | str
"""A value of a parameter. An int or a truth value keeps its type where Python reads it."""


class CellParameters(dict[str, Array | Level]):
    """By name. Arrays are traced, and Python's own values are part of the tree's structure."""

    def __missing__(self, name: str) -> Array:
        raise ModelError(f"{name!r} is no parameter of the scenario. There are {list(self)}.")


def _is_fixed(value: object) -> bool:
    return type(value) in (str, bool, int, float)


def _flattened(parameters: CellParameters) -> tuple[list, tuple]:
    names = sorted(parameters)
    fixed = tuple((name, parameters[name]) for name in names if _is_fixed(parameters[name]))
    traced = tuple(name for name in names if not _is_fixed(parameters[name]))
    return [parameters[name] for name in traced], (traced, fixed)


def _unflattened(structure: tuple, leaves: Iterable) -> CellParameters:
    return CellParameters([*zip(structure[0], leaves, strict=True), *structure[1]])


jax.tree_util.register_pytree_node(CellParameters, _flattened, _unflattened)


def is_number(level: object) -> bool:
    return not isinstance(level, str)


def read_level(value: object, what: str) -> Level:
    if isinstance(value, str | bool | np.bool_):
        return str(value) if isinstance(value, str) else bool(value)
    if np.ndim(value):  # type: ignore[arg-type]
        raise ModelError(f"{what} must be a single number, a text, True or False.")
    number = float(read_numbers([value], what)[0])
    return int(number) if isinstance(value, Integral) else number


def read_parameters(given: object) -> dict[str, Level]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ModelError(f"parameters must be a dict, not a {type(given).__name__}.")
    if not all(isinstance(name, str) for name in given):
        raise ModelError("parameters must map names to single numbers or texts.")
    return {name: read_level(value, f"The parameter {name!r}") for name, value in given.items()}


def changed(own: Mapping[str, Level], changes: Mapping[str, Level]) -> dict[str, Level]:
    """A whole number stays an int if the scenario gave it as one."""
    found = dict(own)
    for name, value in changes.items():
        if is_number(value) != is_number(own[name]):
            raise ModelError(
                f"The grid gives {name!r} the value {value!r}, but the scenario gives it "
                f"{own[name]!r}. Both must be numbers, or neither."
            )
        kind = type(own[name])
        is_whole = (kind is int and float(value) % 1 == 0) or (kind is bool and value in (0, 1))
        found[name] = kind(value) if is_whole else value
    return found


def traced(levels: Mapping[str, Level]) -> CellParameters:
    """As a program takes them."""
    return CellParameters({k: np.float64(v) if is_number(v) else v for k, v in levels.items()})


def as_stored(levels: Mapping[str, Level]) -> dict[str, Level]:
    return {name: float(value) if is_number(value) else value for name, value in levels.items()}
