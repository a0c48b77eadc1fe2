"""The functions that a formula may call."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np

from zijax import plugins
from zijax.errors import FormulaError, check_integer, suggestion
from zijax.formula import categories
from zijax.formula.columns import Numbers
from zijax.formula.contrasts import CONTRASTS, OTHER_CONTRASTS
from zijax.formula.transforms import TRANSFORMS
from zijax.numerics.arrays import namespace

Item = TypeVar("Item")


def where(condition: Numbers, yes: Numbers, no: Numbers) -> Numbers:
    xp = namespace(condition, yes, no)
    return xp.where(xp.isnan(condition), np.nan, xp.where(condition, yes, no))


def log(x: Numbers, base: float | None = None) -> Numbers:
    xp = namespace(x, base)
    return xp.log(x) if base is None else xp.log(x) / xp.log(base)


def _named(wrapper: Callable, name: str) -> Callable:
    wrapper.__qualname__ = name  # for error messages
    return wrapper


def _unary(name: str) -> Callable:
    # A ufunc would take a second argument as the place to write its result.
    return _named(lambda x: getattr(namespace(x), name)(x), name)


def _binary(name: str) -> Callable:
    return _named(lambda a, b: getattr(namespace(a, b), name)(a, b), name)


def _of_several(name: str) -> Callable:
    return _named(lambda a, b, *more: reduce(_binary(name), (a, b, *more)), name)


def rounded(x: Numbers, digits: int = 0) -> Numbers:
    """As in R, to the neighbour that is nearer as a float, and at a tie to the even one."""
    xp, scale = namespace(x), 10.0 ** check_integer("digits", _whole(digits), -300)
    whole = xp.floor(x * scale)
    below, above = whole / scale, xp.ceil(x * scale) / scale
    down = (x - below < above - x) | ((x - below == above - x) & (whole % 2 == 0))
    return xp.where(down, below, above)


def _rounded_by_numpy(x: Numbers, decimals: int = 0) -> Numbers:
    return namespace(x).round(x, check_integer("decimals", _whole(decimals), -300))


def _whole(number: float) -> float:
    """A negative constant has passed through arithmetic, and so is a float."""
    return int(number) if np.ndim(number) == 0 and number == int(number) else number


def sequence(
    start: float, stop: float, by: float | None = None, *, length_out: int | None = None
) -> list[float]:
    """R's seq(), for knots and breaks."""
    if length_out is not None:
        if by is not None:
            raise FormulaError("give by or length.out, not both.")
        by = (stop - start) / (check_integer("length.out", length_out, 2) - 1)
    by = (1 if start <= stop else -1) if by is None else by
    if not 0 <= (count := np.float64(stop - start) / by) <= 10_000:
        raise FormulaError("by must lead from the start to the end in at most 10,000 steps.")
    return np.round(start + by * np.arange(int(count + 1e-10) + 1), 12).tolist()


def concatenate(*items: Item | list[Item]) -> list[Item | list[Item]]:
    """R's c(). Lists of lists stay so, since te() takes one for each covariate."""
    if all(isinstance(item, list) for item in items):
        return list(items)
    return [one for item in items for one in (item if isinstance(item, list) else [item])]


_UNARY = """abs arccos arcsin arcsinh arctan ceil cos cosh exp expm1 floor log10 log1p log2 sign
sin sinh sqrt square tan tanh trunc"""
_IN_R = {
    "ceiling": "ceil",
    "acos": "arccos",
    "asin": "arcsin",
    "atan": "arctan",
    "asinh": "arcsinh",
}
NUMERIC: dict[str, Callable] = {
    **{name: _unary(name) for name in _UNARY.split()},
    **{name: _unary(own) for name, own in _IN_R.items()},
    **dict.fromkeys(["minimum", "pmin"], _of_several("minimum")),
    **dict.fromkeys(["maximum", "pmax"], _of_several("maximum")),
    "power": _binary("float_power"),
    "where": where,
    "ifelse": where,
    "log": log,
    "round": _named(rounded, "round"),
    "np.round": _named(_rounded_by_numpy, "np.round"),
    "seq": _named(sequence, "seq"),
}
FACTOR_MAKING: dict[str, Callable] = {
    "C": categories.categorical,
    "factor": categories.factor,
    "as.factor": categories.categorical,
    "ordered": categories.ordered,
    "as.ordered": categories.ordered,
    "interaction": categories.interaction,
    "as.character": categories.as_text,
}
ANY_COLUMN: dict[str, Callable] = FACTOR_MAKING | CONTRASTS | {"I": lambda x: x, "c": concatenate}
RECODING: dict[str, Callable] = {
    "cut": categories.cut,
    "relevel": categories.relevel,
    "as.numeric": categories.as_numeric,
    "as.integer": categories.as_integer,
}
"""They take any column, and a memory as the transforms do."""
FACTOR_CALLS = {*FACTOR_MAKING, "cut", "relevel"}
JUMPING_CALLS = {
    "as.integer",
    "ceil",
    "ceiling",
    "cut",
    "floor",
    "ifelse",
    "round",
    "sign",
    "trunc",
    "where",
}

_ELSEWHERE = {
    ("cr", "rcs"): "A natural cubic spline is ns(x, df=4).",
    ("cc",): "A cyclic spline is s(x, bs='cc').",
    ("ti", "t2"): "The tensor product here is te().",
    ("cs", "us", "diag", "toep", "ar1", "ou", "rr"): "A structure is a term, as cs(0 + x | g) is.",
    OTHER_CONTRASTS: "C() has treatment, sum, polynomial and Helmert contrasts.",
    ("sum", "np.sum"): "A share of the total is proportional to x / mean(x).",
}


def check_known(name: str, own: Sequence[str]) -> None:
    known = [*own, *NUMERIC, *TRANSFORMS, *RECODING, *plugins.smooth_functions(), *ANY_COLUMN]
    if name == "offset":
        raise FormulaError("offset(...) must stand alone as a term, added with '+'.")
    if name == "lag" and name not in own:
        raise FormulaError("lag() needs time=, the column of each row's time, and a panel group=.")
    if name not in known and name.removeprefix("np.") not in NUMERIC:
        hint = next((text for names, text in _ELSEWHERE.items() if name in names), None)
        raise FormulaError(
            f"Formulas cannot call {name!r}. {hint or suggestion(name, known, len(known))} "
            f"To use your own, pass functions={{{name!r}: ...}}."
        )
