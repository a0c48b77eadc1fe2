"""Numeric functions of a formula that learn from the fitted rows: summaries, scales and bases."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from zijax.errors import FormulaError, check_flag, check_integer, warn
from zijax.formula.columns import Numbers
from zijax.formula.memory import Memory, weighted_quantiles
from zijax.formula.scaling import require_room_for_cubes
from zijax.numerics.arrays import is_traced, namespace
from zijax.numerics.pieces import Pieces

if TYPE_CHECKING:
    from scipy.interpolate import BSpline


def _variance(x: Numbers, weights: Numbers, lost: int = 1) -> float:
    return weights @ (x - np.average(x, weights=weights)) ** 2 / (weights.sum() - lost)


def _summary(name: str, learn: Callable[[Numbers, Numbers], float]) -> Callable:
    def summary(memory: Memory, x: Numbers, *, na_rm: bool = True) -> float:
        check_flag("na.rm", na_rm)  # the rows used have no missing value, so both give the same
        return memory.recall(name, lambda weights: learn(x, weights))

    summary.__qualname__ = name  # for error messages
    return summary


def quantile(
    memory: Memory,
    x: Numbers,
    probs: float | Sequence[float] = (0, 0.25, 0.5, 0.75, 1),
    *,
    na_rm: bool = True,
) -> float | list[float]:
    check_flag("na.rm", na_rm)
    if not all(0 <= level <= 1 for level in np.atleast_1d(probs)):
        raise FormulaError("probs must lie from 0 to 1.")
    return memory.recall("quantile", lambda weights: weighted_quantiles(x, weights, probs))


SUMMARIES: dict[str, Callable] = {
    name: _summary(name, learn)
    for names, learn in {
        ("mean", "np.mean"): lambda x, w: np.average(x, weights=w),
        ("median", "np.median"): lambda x, w: weighted_quantiles(x, w, 0.5),
        ("var",): _variance,
        ("np.var",): lambda x, w: _variance(x, w, 0),
        ("sd",): lambda x, w: np.sqrt(_variance(x, w)),
        ("np.std",): lambda x, w: np.sqrt(_variance(x, w, 0)),
        ("min", "np.min"): lambda x, w: x[w != 0].min(),
        ("max", "np.max"): lambda x, w: x[w != 0].max(),
    }.items()
    for name in names
} | {"quantile": quantile}


def center(memory: Memory, x: Numbers) -> Numbers:
    return x - memory.recall("mean", lambda weights: np.average(x, weights=weights))


_center = center


def scale(
    memory: Memory, x: Numbers, center: bool | float = True, scale: bool | float = True
) -> Numbers:
    """As in R, each option is whether to use the data's value, or a number to use."""
    x = _center(memory, x) if center is True else x - center
    if scale is True:
        return x / memory.recall("sd", lambda w: np.sqrt(w @ x**2 / (w.sum() - 1)))
    return x if scale is False else x / scale


def standardize(memory: Memory, x: Numbers, *, ddof: int = 0) -> Numbers:
    """As in patsy."""
    lost = check_integer("ddof", ddof, 0)
    return center(memory, x) / memory.recall("sd", lambda w: np.sqrt(_variance(x, w, lost)))


def _norm(polynomial: Numbers, weights: Numbers) -> Numbers:
    return np.sqrt(weights @ polynomial**2)


def _first_moment(x: Numbers, polynomial: Numbers, weights: Numbers) -> Numbers:
    return weights @ (x * polynomial**2)


def _powers(memory: Memory, x: Numbers, degree: int, raw: bool) -> list[Numbers]:
    """Orthonormal polynomials by the three-term recurrence, or plain powers."""
    xp = namespace(x)
    if memory.weights is not None and degree >= len(np.unique(x[memory.weights > 0])):
        raise FormulaError(f"degree={degree} needs more distinct values than the data have.")
    if raw:
        return [x**power for power in range(1, degree + 1)]
    x = center(memory, x)
    previous, basis = xp.zeros_like(x), []
    current, norm = xp.ones_like(x), 0.0
    for k in range(degree + 1):
        norm = memory.recall(f"norm {k}", partial(_norm, current))
        current = current / norm
        basis.append(current)
        shift = memory.recall(f"shift {k}", partial(_first_moment, x, current))
        previous, current = current, (x - shift) * current - norm * previous
    return basis[1:]


def poly(memory: Memory, *given: Any, **options: Any) -> Numbers:
    """Of several columns, the products of their polynomials up to a total degree, in R's order."""
    count = len([*itertools.takewhile(lambda value: np.ndim(value) == 1, given)])
    return _poly(memory, given[:count], *given[count:], **options)


def _poly(
    memory: Memory, columns: Sequence[Numbers], degree: int = 1, raw: bool = False
) -> Numbers:
    check_integer("degree", degree)
    xp = namespace(*columns)
    for x in columns:
        if not is_traced(x) and not np.isfinite(x).all():
            return x  # the caller names the row
    powers = [
        [xp.ones_like(x), *_powers(replace(memory, prefix=f"{k}: " * bool(k)), x, degree, raw)]
        for k, x in enumerate(columns)
    ]
    chosen = (own[::-1] for own in itertools.product(range(degree + 1), repeat=len(columns)))
    return xp.stack(
        [
            math.prod(each[k] for each, k in zip(powers, own, strict=True))
            for own in chosen
            if 0 < sum(own) <= degree
        ]
    )


_poly.__qualname__ = "poly"


def _b_splines(
    memory: Memory,
    x: Numbers,
    degree: int,
    inner: int,
    knots: Sequence[float] | None,
    ends: Sequence[float] | None,
) -> "BSpline":
    """All of them, with these inner `knots`, or with so many at quantiles of the data."""
    from scipy.interpolate import BSpline

    if ends is not None and np.shape(ends) != (2,):
        raise FormulaError("Boundary.knots must be two numbers.")

    def place_knots(weights: Numbers) -> Numbers:
        inside = weights if ends is None else weights * ((x >= min(ends)) & (x <= max(ends)))
        if not inside.any():
            raise FormulaError("No value lies between the Boundary.knots.")
        low, *middle, high = weighted_quantiles(x, inside, np.linspace(0, 1, inner + 2))
        low, high = (low, high) if ends is None else sorted(ends)
        middle = middle if knots is None else sorted(np.atleast_1d(knots))
        if not all(low < knot < high for knot in middle) or low == high:
            raise FormulaError("The knots must lie strictly inside the range of the data.")
        return np.array([low] * (degree + 1) + middle + [high] * (degree + 1))

    placed = np.array(memory.recall("knots", place_knots))
    return BSpline(placed, np.eye(len(placed) - degree - 1), degree)


def _inner_knots(df: int | None, knots: Sequence[float] | None, least: int) -> int:
    if df is not None and knots is not None:
        raise FormulaError("Give df or knots, not both.")
    return 0 if df is None else check_integer("df", df, least) - least


def bs(
    memory: Memory,
    x: Numbers,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    *,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
) -> Numbers:
    """B-splines, by default without the constant. Beyond the data the end pieces continue."""
    check_flag("intercept", intercept)
    inner = _inner_knots(df, knots, check_integer("degree", degree) + intercept)
    first = 0 if intercept else 1
    spline = _b_splines(memory, x, degree, inner, knots, Boundary_knots)
    if is_traced(x):  # SciPy cannot run there
        return Pieces.of(spline, np.unique(spline.t), degree)(x[None])[first:]
    low, high = spline.t[[0, -1]]
    if memory.weights is None and np.any((x < low) | (x > high)):
        warn(f"Some values lie outside {low:g} to {high:g}, where bs() extrapolates.")
    return spline(x).T[first:]


def ns(
    memory: Memory,
    x: Numbers,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
) -> Numbers:
    """Natural cubic splines, by default without the constant. They end in straight lines."""
    check_flag("intercept", intercept)
    first = 0 if intercept else 1
    if memory.weights is not None:
        require_room_for_cubes(x)
    spline = _b_splines(memory, x, 3, _inner_knots(df, knots, 1 + intercept), knots, Boundary_knots)
    bends = spline(spline.t[[0, -1]], nu=2)[:, first:]
    # Of the bases with no curvature at the ends, a QR decomposition gives the one that R has.
    spline.c = spline.c[:, first:] @ np.linalg.qr(bends.T, "complete")[0][:, 2:]
    return Pieces.with_straight_ends(spline, np.unique(spline.t))(x[None])


TRANSFORMS: dict[str, Callable] = SUMMARIES | {
    function.__name__: function for function in (center, scale, standardize, poly, bs, ns)
}
