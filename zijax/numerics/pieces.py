"""Piecewise polynomials, evaluated by NumPy or on the device."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from zijax.numerics.arrays import namespace

Points = Float[np.ndarray, "covariates rows"]
Columns = Float[np.ndarray, "columns rows"]


class SplineFunction(Protocol):
    """One of SciPy's, with a value for each column. `nu` is the order of the derivative."""

    def __call__(self, x: np.ndarray, /, nu: int) -> Float[np.ndarray, "points columns"]: ...


class Pieces(NamedTuple):
    """Several functions of one covariate. The first and last pieces go on without end."""

    starts: Float[np.ndarray, " pieces"]
    series: Float[np.ndarray, "powers columns pieces"]
    """Each function's Taylor series at the start of each piece."""
    period: float | None = None

    @classmethod
    def of(cls, spline: SplineFunction, breaks: np.ndarray, degree: int = 3) -> "Pieces":
        series = [spline(breaks[:-1], nu=k).T / math.factorial(k) for k in range(degree + 1)]
        return cls(breaks[:-1], np.array(series))

    @classmethod
    def with_straight_ends(cls, spline: SplineFunction, breaks: np.ndarray) -> "Pieces":
        series = cls.of(spline, np.r_[breaks[0], breaks, 0]).series
        series[2:, :, [0, -1]] = 0
        return cls(np.r_[breaks[0], breaks], series)

    def __call__(self, points: Points) -> Columns:
        xp, (x,) = namespace(points), points
        starts, series = xp.asarray(self.starts), xp.asarray(self.series)
        if self.period is not None:
            x = starts[0] + (x - starts[0]) % self.period
        piece = xp.searchsorted(starts[1:], x, side="right")
        gap, values = x - starts[piece], xp.take(series[-1], piece, axis=1)
        for terms in series[-2::-1]:
            values = values * gap + xp.take(terms, piece, axis=1)
        return values


def roughness_penalty(
    spline: SplineFunction, breaks: np.ndarray
) -> Float[np.ndarray, "columns columns"]:
    """The integrals of the products of a cubic spline's second derivatives, by Gauss's rule."""
    widths = np.diff(breaks)
    nodes = breaks[:-1] + widths * (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2
    second = spline(nodes.ravel(), nu=2)
    return second.T * np.tile(widths / 2, 2) @ second
