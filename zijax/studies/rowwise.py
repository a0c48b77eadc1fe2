"""Prove that a function gives its first rows the same values when it is asked for more rows.

Then one padded program can serve several sample sizes. The proof compares two traces. They must
hold the same operations and constants, and no operation may carry a value from row to row.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from zijax.compilation.host import fused
from zijax.compilation.users_code import traced_anew

_ELEMENTWISE = """abs acos acosh add and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or pow rem
round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
stop_gradient sub tan tanh xor"""
# These keep rows apart as long as their results still have the rows on one axis.
_ALONG_OTHER_AXES = """argmax argmin broadcast_in_dim concatenate dot_general iota reduce_and
reduce_max reduce_min reduce_or reduce_prod reduce_sum split squeeze stack transpose unstack"""
_HARMLESS = frozenset(f"{_ELEMENTWISE} {_ALONG_OTHER_AXES}".split())
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_SHAPE_OPTIONS = ("shape", "limit_indices", "new_sizes", "sharding", "out_sharding")

Sizes = tuple[int, int]


class _Mixes(Exception):
    """The rows may depend on their number."""


def _require(condition: object) -> None:
    if not condition:
        raise _Mixes


def _row_axes(short: list, long: list, sizes: Sizes) -> Iterator[int | None]:
    _require(len(short) == len(long))
    for one, other in zip(short, long, strict=True):
        _require(type(one) is type(other) and one.aval.dtype == other.aval.dtype)
        _require(not isinstance(one, core.Literal) or np.array_equal(one.val, other.val, True))
        _require(len(one.aval.shape) == len(other.aval.shape))
        lengths = [*zip(one.aval.shape, other.aval.shape, strict=True)]
        axes = [axis for axis, (a, b) in enumerate(lengths) if a != b]
        _require(not axes or (len(axes) == 1 and lengths[axes[0]] == sizes))
        yield axes[0] if axes else None


def _squeezed(variable: core.Var | core.Literal) -> list[int]:
    return [length for length in getattr(variable.aval, "shape", ()) if length != 1]


def _options(equation: core.JaxprEqn) -> str:
    return repr({k: v for k, v in equation.params.items() if k not in _SHAPE_OPTIONS})


def _compare_equations(short: core.JaxprEqn, long: core.JaxprEqn, sizes: Sizes) -> None:
    _require(short.primitive is long.primitive)
    name, given = short.primitive.name, [*_row_axes(short.invars, long.invars, sizes)]
    found = [*_row_axes(short.outvars, long.outvars, sizes)]
    if name in _CALLS:
        return _compare(short.params[_CALLS[name]], long.params[_CALLS[name]], sizes)
    _require(_options(short) == _options(long))
    if all(axis is None for axis in (*given, *found)):
        inner = [jax.tree.leaves([*own.params.values()]) for own in (short, long)]
        for one, other in zip(*inner, strict=True):
            if isinstance(one, core.ClosedJaxpr):  # its text leaves out constant arrays
                _compare(one, other, sizes)
        return None
    _require(None not in found)
    if name == "random_bits":  # they are numbered in C order
        _require(given == [None] and found == [0])
    elif name == "reshape":
        _require(_squeezed(short.invars[0]) == _squeezed(short.outvars[0]))
        _require(_squeezed(long.invars[0]) == _squeezed(long.outvars[0]))
    elif name == "slice":
        _require(given == found)
    elif name == "gather":
        _require(given[0] is None)
    else:
        _require(name in _HARMLESS)
    return None


def _compare(short: core.ClosedJaxpr, long: core.ClosedJaxpr, sizes: Sizes) -> None:
    _require(len(short.eqns) == len(long.eqns) and len(short.consts) == len(long.consts))
    _require(all(map(np.array_equal, short.consts, long.consts)))
    _require(_wiring(short) == _wiring(long))
    [*_row_axes(short.jaxpr.outvars, long.jaxpr.outvars, sizes)]
    for one, other in zip(short.eqns, long.eqns, strict=True):
        _compare_equations(one, other, sizes)


def _wiring(program: core.ClosedJaxpr) -> list[int | None]:
    """Which value each operand is."""
    inner = program.jaxpr
    made = [*inner.constvars, *inner.invars, *(v for own in inner.eqns for v in own.outvars)]
    places = {id(variable): place for place, variable in enumerate(made)}
    read = [*(v for own in inner.eqns for v in own.invars), *inner.outvars]
    return [places.get(id(variable)) for variable in read]


def is_rowwise(at_size: Callable[[int], tuple[Callable, PyTree]], size: int, longer: int) -> bool:
    """`at_size` gives the function for so many rows, and an example of its arguments."""

    def trace(rows: int) -> core.ClosedJaxpr:
        function, example = at_size(rows)
        with jax.enable_x64(True), fused(), traced_anew():
            return jax.make_jaxpr(lambda *arguments: function(*arguments))(*example)

    try:
        _compare(trace(size), trace(longer), (size, longer))
    except (_Mixes, ValueError, TypeError):  # the function may refuse the other size
        return False
    return True
