"""The weights and the names of each family of contrasts."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_integer, suggestion
from zijax.formula.columns import level_text, spelled_as
from zijax.formula.inputs import NumbersLike
from zijax.formula.table import read_numbers
from zijax.means.estimates import Weights
from zijax.means.grid import Level, Levels, combinations, value_text
from zijax.parallel.memory import require_memory

Custom = Mapping[str, NumbersLike | Mapping[Hashable, float]]
"""For each contrast's name, a weight for each mean in order, or weights by level."""

_DEGREES = ("linear", "quadratic", "cubic", "quartic")
_USUAL_DEGREE = 6


class Contrasts(NamedTuple):
    names: list[Level]
    weights: Weights


def member_names(levels: Levels) -> list[str]:
    """One for each combination. A number comes with the name of its variable."""
    texts = [
        [value if isinstance(value, str) else f"{name}={value_text(value)}" for value in values]
        for name, values in combinations(levels).items()
    ]
    return [" ".join(own) for own in zip(*texts, strict=True)]


def _count(levels: Levels) -> int:
    return math.prod(map(len, levels.values()))


def _differences(levels: Levels, pairs: Iterable[tuple[int, int]], sign: str) -> Contrasts:
    if _count(levels) < 2:
        raise ModelError(
            "There is only one mean in each group, and so nothing to compare. Name a factor, or "
            "give a covariate several values with at=."
        )
    names = [f"({n})" if " - " in n or " / " in n else n for n in member_names(levels)]
    first, second = np.array(list(pairs)).T
    weights, rows = np.zeros((len(first), len(names))), np.arange(len(first))
    weights[rows, first], weights[rows, second] = 1, -1
    labels = [f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)]
    return Contrasts([*labels], weights)


def pairs(levels: Levels, sign: str) -> Contrasts:
    count = _count(levels)
    require_memory(16 * count**3, f"Every pair of {count:,} means", "Choose some with at=.")
    return _differences(levels, itertools.combinations(range(count), 2), sign)


def consecutive(levels: Levels, sign: str) -> Contrasts:
    return _differences(levels, ((k + 1, k) for k in range(_count(levels) - 1)), sign)


def against(levels: Levels, sign: str, control: int = 0) -> Contrasts:
    return _differences(levels, ((k, control) for k in range(_count(levels)) if k != control), sign)


def position_of(levels: Levels, key: object) -> int:
    """Of the mean that has this level, or this tuple of a level for each variable."""
    given = list(key) if isinstance(key, tuple | list) else [key]
    if len(given) != len(levels):
        raise ModelError(f"{key!r} must give one level for each of {list(levels)}.")
    position = 0
    for (name, values), value in reversed(list(zip(levels.items(), given, strict=True))):
        known = [level_text(own) for own in values]
        if (text := spelled_as([level_text(value)], known)[0]) not in known:
            raise ModelError(f"These means have no {name} of {value!r}. {suggestion(text, known)}")
        position = position * len(known) + known.index(text)
    return position


def _orthogonal(scores: Sequence[Fraction], degree: int) -> list[list[Fraction]]:
    """Polynomials of degree 1 and up, in exact arithmetic, with a leading coefficient of 1."""
    found = [[Fraction(1)] * len(scores)]
    for _ in range(degree):
        own = [x * p for x, p in zip(scores, found[-1], strict=True)]
        for earlier in found[-2:]:
            product = sum(a * b for a, b in zip(own, earlier, strict=True))
            share = Fraction(product, sum(b * b for b in earlier))
            own = [a - share * b for a, b in zip(own, earlier, strict=True)]
        found.append(own)
    return found[1:]


def polynomial(levels: Levels, degree: int | None = None) -> Contrasts:
    """Equal steps get the smallest whole weights, as in the textbooks. Others get unit length."""
    if len(levels) != 1 or _count(levels) < 2:
        raise ModelError(
            "Polynomial contrasts need one variable with several values. Put any others in by=, "
            "or use interaction()."
        )
    (values,), most = levels.values(), _count(levels) - 1
    degree = min(most, _USUAL_DEGREE) if degree is None else check_integer("degree", degree)
    if degree > most:
        raise ModelError(f"With {most + 1} values, degree can be at most {most}, not {degree}.")
    x = np.arange(most + 1.0) if isinstance(values[0], str) else np.array(values, float)
    steps = (x - x.min()) / np.ptp(x) * most
    is_even = np.allclose(np.sort(steps), np.arange(most + 1), rtol=0, atol=1e-9)
    weights = []
    for own in _orthogonal([Fraction(s) for s in (steps.round() if is_even else steps)], degree):
        if is_even:
            unit = Fraction(math.gcd(*(w.numerator for w in own)))
            unit /= math.lcm(*(w.denominator for w in own))
            weights.append(np.array([float(w / unit) for w in own]))
        else:
            largest = max(map(abs, own))
            scaled = np.array([float(w / largest) for w in own])
            weights.append(scaled / np.linalg.norm(scaled))
    names = [*_DEGREES, *(f"degree {k}" for k in range(len(_DEGREES) + 1, degree + 1))]
    return Contrasts([*names[:degree]], np.array(weights))


def custom(levels: Levels, given: Custom) -> Contrasts:
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            "Contrasts must map names to weights, as in {'a - b': [1, -1, 0]} or "
            f"{{'a - b': {{'a': 1, 'b': -1}}}}, not {given!r}."
        )
    weights = np.zeros((len(given), _count(levels)))
    for row, (name, own) in zip(weights, given.items(), strict=True):
        what = f"The weights of {name!r}"
        if isinstance(own, Mapping | pd.Series):
            places = [position_of(levels, key) for key, _ in own.items()]
            if len(set(places)) < len(places):
                raise ModelError(f"{what} name a mean twice.")
            row[places] = read_numbers([value for _, value in own.items()], what)
        elif len(numbers := read_numbers(own, what)) == len(row):
            row[:] = numbers
        else:
            raise ModelError(f"{what} are {len(numbers)}, but each group has {len(row)} means.")
        if not row.any():
            raise ModelError(f"{what} are all zero.")
    return Contrasts([str(name) for name in given], weights)
