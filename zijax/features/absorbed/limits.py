"""Levels whose responses send their effect to infinity, as all zeros do."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int8

from zijax.families import Family
from zijax.features.absorbed.design import EffectDesign
from zijax.formula.columns import Numbers
from zijax.models.inflation import Inflated, part_name
from zijax.models.rows import Rows
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Values, namespace

FAR_PREDICTORS = {
    "log": (-300.0, 300.0),
    "logit": (-40.0, 40.0),
    "probit": (-9.0, 9.0),
    "cloglog": (-40.0, 3.7),
    "loglog": (-3.7, 40.0),
}
"""By link, those that give the limit to rounding, and still leave a row some variance."""

Marks = Bool[np.ndarray, " rows"]


class Pulls(NamedTuple):
    """Which rows would lose by a predictor of plus infinity, and which by minus infinity."""

    down: Marks
    up: Marks


class Limits(NamedTuple):
    """Each is -1 or 1 for minus or plus infinity, and else 0."""

    effects: Int8[np.ndarray, " effects"]
    rows: dict[str, Int8[np.ndarray, " rows"]]
    """By part."""
    free: dict[str, Marks]
    """By part, the rows that still say something about its predictor."""


def _inflated(law: Family) -> Inflated | None:
    while isinstance(law, Wrapper) and not isinstance(law, Inflated):
        law = law.family
    return law if isinstance(law, Inflated) else None


def pulls_of(law: Family, part: str, rows: Rows, y: Numbers) -> Pulls:
    counted, inflated = np.asarray(rows.weights) > 0, _inflated(law)
    values = {} if inflated is None else {part_name(value): value for value in inflated.values}
    if part != "main":
        return Pulls(counted & (y != values[part]), counted & (y == values[part]))
    support = (law if inflated is None else inflated.family).support
    counted &= ~np.isin(y, [value for value in values.values() if not support.has_mass_at(value)])
    if law.link_of(part) not in FAR_PREDICTORS:
        return Pulls(counted, counted)
    least = support.example if support.discrete else support.lower
    most = rows.offsets.get("trials", support.upper)
    return Pulls(counted & (y < most), counted & (y > least))


def find_limits(law: Family, design: EffectDesign, rows: Rows, y: Numbers) -> Limits:
    """A level's rows at their limit can leave a level of another factor one-sided, in turn."""
    effects, at_limit, free = np.zeros(design.size, np.int8), {}, {}
    for part in design.parts:
        (down, up), at_limit[part] = pulls_of(law, part, rows, y), np.zeros(rows.size, np.int8)
        intercepts = [
            (factor, own[column])
            for factor, own in zip(design.factors, design.by_factor(effects), strict=True)
            for column, slope in enumerate(factor.slopes)
            if slope is None and factor.parts[column] == part
        ]
        is_changing = not np.array_equal(down, up)
        while is_changing:
            is_changing = False
            for factor, signs in intercepts:
                falls, rises = ((factor.sums(own) > 0).view(np.int8) for own in (down, up))
                if (new := rises - falls).any():
                    signs += new
                    moved = new[factor.codes] * (at_limit[part] == 0)
                    at_limit[part] += moved
                    down, up, is_changing = down & (moved == 0), up & (moved == 0), True
        free[part] = down | up
    return Limits(effects, at_limit, free)


def with_effects(link: str | None, linear: Values, added: Values) -> Values:
    """A predictor, to which the effects may add an infinity."""
    if link not in FAR_PREDICTORS:
        return linear + added
    (low, high), xp = FAR_PREDICTORS[link], namespace(linear, added)
    return xp.where(xp.isinf(added), xp.where(added < 0, low, high), linear + added)
