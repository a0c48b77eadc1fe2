"""s() and te() in formulas: their options, and the columns that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zijax.errors import DataError, FormulaError, check_choice, check_integer, suggestion, warn
from zijax.features.additive import bases
from zijax.features.additive.spline import Spline, single, tensor
from zijax.formula.columns import Column, Factor, Numbers, as_factor
from zijax.formula.scaling import require_room_for_cubes
from zijax.numerics.arrays import is_traced, namespace, spread_rows
from zijax.numerics.pieces import Pieces, Points
from zijax.parallel.memory import require_memory
from zijax.results.archive import Stored

_OPTIONS = ("k", "bs", "by", "sp", "knots")
_LEAST_SIZES = {"tp": 3, "cr": 3, "cc": 4, "ps": 4}
_MOST_COLUMNS = 1000
_SAMPLE = 2000


@dataclass(frozen=True)
class Smooth:
    """What s() or te() learned from the fitted rows."""

    spline: Spline
    ranges: Numbers
    """Each covariate's least and greatest value in the data."""
    levels: Sequence[str]
    """Of a factor `by`, each of which has its own copy of the columns."""
    parameters: Sequence[float] | None
    """The smoothing parameters, if the formula gives them."""

    def stored(self) -> Stored:
        """The keys are the file format."""
        return {
            "spline": self.spline.stored(),
            "ranges": self.ranges,
            "levels": self.levels,
            "parameters": self.parameters,
        }

    @classmethod
    def restored(cls, stored: Stored) -> "Smooth":
        spline = Spline.restored(stored["spline"])
        return cls(spline, stored["ranges"], stored["levels"], stored["parameters"])

    def warn_outside(self, points: Points, text: str) -> None:
        margins = self.spline.margins * (len(points) // len(self.spline.margins))
        for x, (low, high), margin in zip(points, self.ranges, margins, strict=True):
            periodic = isinstance(margin, Pieces) and margin.period is not None
            if not periodic and np.any(np.abs(x - np.clip(x, low, high)) > 1e-9 * (high - low)):
                warn(f"Some values lie outside {low:g} to {high:g}, where {text} extrapolates.")
                return

    def copied(self, columns: Numbers, by: Column | None) -> Numbers:
        """The columns times `by`, or times the indicator of each of its levels."""
        if not self.levels:
            if isinstance(by, Factor):
                raise DataError("by= must be numeric, as it was in the fitted data.")
            return columns if by is None else columns * by
        assert by is not None
        if isinstance(by, Factor) and is_traced(by.codes):
            same = np.array(self.levels)[:, None] == np.array(by.levels)
            matches = namespace(by.codes).asarray(same)[:, by.codes]
        elif is_traced(by):
            matches = namespace(by).equal(by, np.array(self.levels, float)[:, None])
            matches = namespace(by).where(matches.any(axis=0), matches, np.nan)
        else:
            given = as_factor(by)
            codes = given.matched(tuple(self.levels)).codes
            if np.any(codes < 0):
                level = given.levels[given.codes[np.argmin(codes)]]
                hint = suggestion(level, self.levels)
                raise DataError(f"by= has the level {level!r}, which the fit never saw. {hint}")
            matches = codes == np.arange(len(self.levels))[:, None]
        return (matches[:, None] * columns).reshape(len(matches) * len(columns), columns.shape[1])


def _distinct(points: Points) -> Points:
    """Sorted. Values that differ by rounding alone count as one."""
    low, spans = points.min(axis=1, keepdims=True), np.ptp(points, axis=1, keepdims=True)
    keys = np.round((points - low) / np.where(spans > 0, spans, 1), 11)
    key = keys[0] if len(keys) == 1 else keys[0] + 1j * keys[1]
    if len(keys) > 2:
        return points[:, np.unique(keys, axis=1, return_index=True)[1]]
    return points[:, np.unique(key, return_index=True)[1]]


def _size(kind: str, given: object, default: int, distinct: Points) -> int:
    least, count = _LEAST_SIZES[kind] + len(distinct) - 1, distinct.shape[1]
    if count < least:
        raise DataError(
            f"a covariate takes only {count} value(s), and this spline needs {least}. Use it as a "
            "plain term or a factor."
        )
    size = min(default, count) if given is None else check_integer("k", given, least)
    if size > min(count, _MOST_COLUMNS):
        cause = f"the {count} distinct values" if size > count else f"the limit of {_MOST_COLUMNS}"
        raise FormulaError(f"k={size} is more than {cause}. Lower it.")
    return size


def _given_knots(kind: str, given: object) -> Numbers | None:
    if given is None or (isinstance(given, list) and not given):
        return None
    knots = np.array(given, float) if isinstance(given, list) else np.empty(0)
    if knots.ndim != 1 or len(knots) < 2 or not np.all(np.diff(knots) > 0) or np.isinf(knots).any():
        raise FormulaError("knots= must be two or more rising numbers, as in c(0, 24).")
    if kind == "tp" or (kind == "ps" and len(knots) > 2):
        raise FormulaError("knots= needs bs='cr' or 'cc'; bs='ps' takes only the two ends.")
    return knots


def _basis(
    kind: str, points: Points, size: object, default: int, given_knots: object
) -> bases.Basis:
    check_choice("bs", kind, _LEAST_SIZES)
    if (knots := _given_knots(kind, given_knots)) is not None:
        low, high = knots[[0, -1]]
        if kind == "cc":
            points = low + (points - low) % (high - low)
        if len(knots) > 2:
            if size not in (None, len(knots)) or len(knots) < _LEAST_SIZES[kind]:
                raise FormulaError(f"bs={kind!r} needs k knots, and at least {_LEAST_SIZES[kind]}.")
            size = len(knots)
        elif points.min() < low or points.max() > high:
            raise DataError(f"the covariate reaches beyond the knots, {low:g} and {high:g}.")
        points = np.hstack([points, [[low, high]]])
    distinct = _distinct(points)
    size = _size(kind, size, default, distinct)
    if len(points) == 2:
        if kind != "tp":
            raise FormulaError(f"bs={kind!r} takes one covariate. For two, use 'tp' or te().")
        if not np.ptp(distinct, axis=1).all() or abs(np.corrcoef(distinct)[0, 1]) > 1 - 1e-12:
            raise DataError("its covariates lie on one line. Smooth over one of them.")
    if kind == "tp":
        return bases.thin_plate(distinct, size)
    if kind == "ps":
        return bases.p_spline(distinct[0, 0], distinct[0, -1], size)
    if knots is None or len(knots) == 2:
        knots = np.quantile(distinct[0], np.linspace(0, 1, size))
    return (bases.cubic if kind == "cr" else bases.cyclic)(knots)


def _for_each(option: str, given: object, count: int) -> list[Any]:
    listed = given if isinstance(given, list) else [given] * count
    if len(listed) != count:
        raise FormulaError(f"{option}= needs one value, or one for each of the {count}.")
    return listed


def _tensor(points: Points, sample: Points, k: object, bs: object, knots: object) -> Spline:
    margins, count = [], len(points)
    nested = isinstance(knots, list) and all(isinstance(one, list) for one in knots)
    if knots is not None and not nested:
        raise FormulaError("In te(), knots= is a list for each covariate, as in c(c(0, 24), c()).")
    options = [_for_each(*pair, count) for pair in {"bs": bs, "k": k, "knots": knots}.items()]
    for x, kind, size, placed in zip(points[:, None], *options, strict=True):
        basis = _basis(kind, x, size, 5, placed)
        width = len(basis.roughness)
        even = np.linspace(x.min(), x.max(), width)[None]
        already = kind in ("cr", "cc")
        margins.append((basis, np.eye(width)) if already else bases.by_values(basis, even))
    if (width := math.prod([len(back) for _, back in margins])) > _MOST_COLUMNS:
        raise FormulaError(f"it would have {width} columns, above {_MOST_COLUMNS}. Lower k.")
    return tensor(margins, sample)


def _parameters(given: object, count: int) -> list[float] | None:
    if given is None:
        return None
    listed = _for_each("sp", given, count)
    if not all(
        np.ndim(v) == 0 and not isinstance(v, str | Factor) and 0 < v < np.inf for v in listed
    ):
        raise FormulaError("sp= must be positive and finite. For no penalty at all, use bs().")
    return list(map(float, listed))


def _learn(name: str, points: Points, weights: Numbers, options: dict) -> tuple[Smooth, Numbers]:
    """With its columns on these rows."""
    seen, by = points[:, weights > 0], options.get("by")
    for x in seen:
        require_room_for_cubes(x)
    sample = _distinct(seen)
    sample = sample[:, spread_rows(sample.shape[1], _SAMPLE)]
    k, knots = options.get("k"), options.get("knots")
    if name == "te":
        spline = _tensor(seen, sample, k, options.get("bs", "cr"), knots)
    else:
        default = 10 if len(points) == 1 else 30
        spline = single(_basis(options.get("bs", "tp"), seen, k, default, knots), sample)
    levels: tuple[str, ...] = ()
    if isinstance(by, Factor):
        if by.dates and not by.declared:
            raise DataError("by= holds dates. Wrap it in C(), or give as.numeric() of it.")
        if by.first_number_like() is not None:
            raise DataError("by= is text that looks like numbers. Convert it, or wrap it in C().")
        levels = by.without_unused().levels
    copies = max(1, len(levels))
    what = f"Its {copies * len(spline.mix):,} columns"
    require_memory(8 * (copies + 3) * len(spline.mix) * len(weights), what, "Lower k.")
    columns = spline(points)
    # A numeric `by` is part of its own smooth, which therefore keeps its constant.
    if by is None or levels:
        means = columns @ weights / weights.sum()
        spline, columns = spline.centred(means), columns[1:] - means[1:, None]
    parameters = _parameters(options.get("sp"), copies * len(spline.roughness))
    ranges = np.stack([seen.min(axis=1), seen.max(axis=1)], axis=1)
    return Smooth(spline, ranges, levels, parameters), columns


def smooth_columns(
    name: str, text: str, memory: dict, weights: Numbers | None, given: list, options: dict
) -> Column:
    """The value of a call of s() or te(). With `weights`, it learns into `memory` first."""
    if unknown := [option for option in options if option not in _OPTIONS]:
        raise FormulaError(
            f"{name}() has no option {unknown[0]!r}. {suggestion(unknown[0], _OPTIONS)}"
        )
    if options.get("bs") == "re":
        raise FormulaError("write a random slope as (0 + x | g), and an intercept as (1 | g).")
    if len(given) not in ((1, 2) if name == "s" else (2, 3)):
        raise FormulaError(
            "s() takes one or two covariates, and te() two or three. Name the options."
        )
    if any(isinstance(x, Factor) for x in given):
        raise DataError("a smooth's covariates must be numeric. A factor can be its by=.")
    by = options.get("by")
    numbers = given if by is None or isinstance(by, Factor) else [*given, by]
    if any(np.ndim(x) != 1 or isinstance(x, list) for x in numbers):
        raise FormulaError("each covariate, and by=, must be a single column. Name the options.")
    for x in numbers:
        if not is_traced(x) and not np.isfinite(x).all():
            return x  # the caller names the row
    points = namespace(*given).stack(given)
    if weights is not None:
        smooth, columns = _learn(name, points, weights, options)
        memory.update(smooth.stored())
        return smooth.copied(columns, by)
    smooth = Smooth.restored(memory)
    if not is_traced(points):
        smooth.warn_outside(points, text)
    return smooth.copied(smooth.spline(points), by)
