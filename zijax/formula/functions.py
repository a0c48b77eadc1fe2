"""The functions that a formula may call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zijax.errors import FormulaError, check_choice, check_integer, suggestion, warn
from zijax.formula import smooths
from zijax.formula.columns import Column, Numbers, as_factor, level_text
from zijax.numerics.arrays import is_traced, namespace
from zijax.splines.pieces import Pieces


@dataclass
class Memory:
    """What a transform learned from the fitted rows, so that new rows are treated alike."""

    learned: dict[str, Any]
    weights: Numbers | None
    """The fitted rows' weights; None once learning is over."""

    def recall(self, name: str, learn: Callable[[Numbers], Any]) -> Any:
        if self.weights is not None:
            self.learned[name] = np.asarray(learn(self.weights)).tolist()
        return self.learned[name]


def weighted_quantiles(x: Numbers, weights: Numbers, levels: Any) -> Numbers:
    """The usual interpolated quantiles of the data with each row repeated by its weight."""
    order = np.argsort(x)
    order = order[weights[order] > 0]
    ends = np.cumsum(weights[order])
    # The last row may weigh less than one copy, and is the top all the same.
    position = np.where(np.equal(levels, 1), np.ceil(ends[-1]), np.asarray(levels) * (ends[-1] - 1))
    low, high = (
        x[order][np.minimum(np.searchsorted(ends, rank, side="right"), len(ends) - 1)]
        for rank in (np.floor(position), np.ceil(position))
    )
    return low + (position % 1) * (high - low)


def center(memory: Memory, x: Numbers) -> Numbers:
    return x - memory.recall("mean", lambda weights: np.average(x, weights=weights))


def scale(memory: Memory, x: Numbers) -> Numbers:
    x = center(memory, x)
    return x / memory.recall("sd", lambda w: np.sqrt(w @ x**2 / (w.sum() - 1)))


def poly(memory: Memory, x: Numbers, degree: int = 1, raw: bool = False) -> Numbers:
    """Orthonormal polynomials by the three-term recurrence, or plain powers."""
    check_integer("degree", degree)
    xp = namespace(x)
    if memory.weights is not None and degree >= len(np.unique(x[memory.weights > 0])):
        raise FormulaError(f"degree={degree} needs more distinct values than the data have.")
    if raw:
        return xp.stack([x**power for power in range(1, degree + 1)])
    x = center(memory, x)
    previous, basis = xp.zeros_like(x), []
    current, norm = xp.ones_like(x), 0.0
    for k in range(degree + 1):
        norm = memory.recall(f"norm {k}", lambda w, v=current: np.sqrt(w @ v**2))  # type: ignore[misc]
        current = current / norm
        basis.append(current)
        shift = memory.recall(f"shift {k}", lambda w, v=current: w @ (x * v**2))  # type: ignore[misc]
        previous, current = current, (x - shift) * current - norm * previous
    return xp.stack(basis[1:])


def bs(
    memory: Memory,
    x: Numbers,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
) -> Numbers:
    """B-splines without the constant. Beyond the fitted range the end pieces continue."""
    from scipy.interpolate import BSpline

    check_integer("degree", degree)
    if df is not None and knots is not None:
        raise FormulaError("Give df or knots, not both.")
    inner = 0 if df is None else check_integer("df", df, degree) - degree

    def place_knots(weights: Numbers) -> Numbers:
        low, *middle, high = weighted_quantiles(x, weights, np.linspace(0, 1, inner + 2))
        middle = middle if knots is None else sorted(np.atleast_1d(knots))
        if not all(low < knot < high for knot in middle) or low == high:
            raise FormulaError("The knots must lie strictly inside the range of the data.")
        return np.array([low] * (degree + 1) + middle + [high] * (degree + 1))

    placed = np.array(memory.recall("knots", place_knots))
    spline = BSpline(placed, np.eye(len(placed) - degree - 1)[:, 1:], degree)
    if is_traced(x):  # SciPy cannot run there
        return Pieces.of(spline, np.unique(placed), degree)(x[None])
    if memory.weights is None and np.any((x < placed[0]) | (x > placed[-1])):
        warn(f"Some values lie outside {placed[0]:g} to {placed[-1]:g}, where bs() extrapolates.")
    return spline(x).T


def categorical(x: Column, reference: Any = None, contrast: str = "treatment") -> Column:
    if is_traced(x):  # the recipe knows the levels
        return x
    check_choice("contrast", contrast, ("treatment", "sum"))
    reference = None if reference is None else level_text(reference)
    return replace(as_factor(x), reference=reference, contrast=contrast)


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


_UNARY = "abs ceil cos exp expm1 floor log10 log1p log2 sign sin sqrt tan tanh"
NUMERIC: dict[str, Callable] = {
    **{name: _unary(name) for name in _UNARY.split()},
    **dict.fromkeys(["minimum", "pmin"], _binary("minimum")),
    **dict.fromkeys(["maximum", "pmax"], _binary("maximum")),
    "where": where,
    "ifelse": where,
    "log": log,
}
REMEMBERING: dict[str, Callable] = {"center": center, "scale": scale, "poly": poly, "bs": bs}
ANY_COLUMN: dict[str, Any] = {
    "C": categorical,
    "factor": categorical,
    "as.factor": categorical,
    "I": lambda x: x,
    "c": lambda *items: list(items),
}


def check_known(name: str, own: Sequence[str]) -> None:
    known = [*own, *NUMERIC, *REMEMBERING, *smooths.NAMES, *ANY_COLUMN]
    if name == "offset":
        raise FormulaError("offset(...) must stand alone as a term, added with '+'.")
    if name == "lag" and name not in own:
        raise FormulaError("lag() needs time=, the column of each row's time, and a panel group=.")
    if name not in known and name.removeprefix("np.") not in NUMERIC:
        raise FormulaError(
            f"Formulas cannot call {name!r}. {suggestion(name, known, len(known))} "
            f"To use your own, pass functions={{{name!r}: ...}}."
        )
