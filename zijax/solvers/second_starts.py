"""Second starts for a small mixture with weak inflation.

If the last few rows along a covariate are all zeros, the likelihood has another maximum, at which
the inflation rises steeply to explain just those. No solver finds it from a level start.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.families.base import Family
from zijax.models.inflation import Inflated
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.library import xp
from zijax.numerics.types import Array

MOST_ROWS = 2**13
"""In more rows, a few zeros at one end hardly ever outweigh the others."""
_HEIGHT = 2.0
"""The predictor rises from minus this to this, between the last other value and the first zero."""
_GAIN = 2.0
"""A zero at the end gains about so many times minus the log of the share of zeros."""
_MOST_LOSS = 20.0
"""No ramp is sought where the inflation is worth more log-likelihood than this."""

Starts = Float[Array, "second_starts coefficients"]
Gains = Float[Array, " second_starts"]


def _of_part(rows: Rows, value: float, design: Array, places: np.ndarray) -> tuple[Starts, Gains]:
    columns = xp.concatenate([design[1:], -design[1:]]).astype(rows.weights.dtype)
    inflated = xp.where(rows.response == value, rows.weights, 0)
    last = xp.max(xp.where(rows.weights > inflated, columns, -xp.inf), axis=1)
    beyond = (columns > last[:, None]) & (inflated > 0)
    gap = xp.min(xp.where(beyond, columns, xp.inf), axis=1) - last
    slopes = 2 * _HEIGHT / xp.maximum(gap, 1e-3)
    coef = slopes[:, None] * np.concatenate([places[1:], -places[1:]])
    coef = coef - (slopes * last + _HEIGHT)[:, None] / design[0, 0] * places[0]
    surprise = -xp.log(xp.sum(inflated) / xp.sum(rows.weights))
    has_intercept = xp.all(xp.abs(design[0] - design[0, 0]) < 1e-5 * xp.abs(design[0, 0]))
    return coef, xp.where(has_intercept, _GAIN * surprise * xp.sum(beyond * inflated, axis=1), 0)


class SecondStarts(NamedTuple):
    """One for each end of each column of an inflation part."""

    parts: list[Callable[[], tuple[Starts, Gains]]]
    """Each finds its starts, and roughly what the rows at those ends could add to the fit."""
    own: Float[np.ndarray, "second_starts coefficients"]
    """1 within a ramp's part."""
    intercepts: Int[np.ndarray, " second_starts"]
    """The place of that part's intercept."""
    recode: Callable[[Coefficients], Coefficients] = lambda coef: coef
    """Into the solver's coefficients, if its columns are not those given."""

    @classmethod
    def of(cls, model: Family, rows: Rows) -> "SecondStarts | None":
        """Of rows that are not yet prepared. None if this model has no such maxima."""
        if type(model) is not Inflated or rows.size > MOST_ROWS:
            return None
        parts, own, identity = [], [], np.eye(rows.width, dtype=rows.weights.dtype)
        for value, part in zip(model.values, model.inflation_parts, strict=True):
            design, places = rows.designs[part], identity[rows.spans(model)[part]]
            # A wide factor's level needs no ramp: if it has only zeros, the solver finds that.
            whole, design = places.sum(axis=0), getattr(design, "narrow", design)
            places = places[: 1 if design is None else len(design)]
            if model.family.support.has_mass_at(value) and getattr(design, "shape", [0])[0] > 1:
                parts.append(partial(_of_part, rows, value, design, places))  # type: ignore[arg-type]
                own += [whole] * (2 * len(places) - 2)
        return cls([*parts], np.array(own), np.argmax(own, axis=1)) if parts else None

    def best(
        self, coef: Coefficients, variances: Coefficients, tried: Bool[Array, " second_starts"]
    ) -> tuple[Bool[Array, " second_starts"], Coefficients]:
        """The one ramp, if any, that may gain more than the other rows would lose; and its start.

        They lose about half the squared z of the probability, whose log has these `variances`.
        """
        losses = 0.5 / variances[self.intercepts]
        eligible = ~tried & (losses < _MOST_LOSS)

        def search() -> tuple[Bool[Array, " second_starts"], Coefficients]:
            starts, gains = map(xp.concatenate, zip(*(part() for part in self.parts), strict=True))
            promises = xp.where(eligible & (gains > 0), gains - losses, 0)
            index = xp.argmax(promises)
            start = xp.where(xp.asarray(self.own)[index] > 0, self.recode(starts[index]), coef)
            return (xp.arange(len(tried)) == index) & (promises > 0), start

        return loops.if_needed(xp.any(eligible), search, (xp.zeros_like(tried), coef))
