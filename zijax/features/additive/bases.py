"""The four kinds of spline: their functions, their roughness, and what has none (Wood, 2017)."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zijax.numerics.arrays import is_traced, namespace, spread_rows
from zijax.numerics.pieces import Columns, Pieces, Points, roughness_penalty

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

MOST_KNOTS = 2000
"""Of a thin plate. More distinct points than this are thinned."""

_ROWS_AT_ONCE = 64

Knots = Float[np.ndarray, " knots"]


def _radial(points: Points, knots: Points, scale: float) -> Float[np.ndarray, "knots rows"]:
    """r² log r / 8π over the square of the scale, between points that are in units of it."""
    xp = namespace(points)
    squares = (points[0] - knots[0][:, None]) ** 2 + (points[1] - knots[1][:, None]) ** 2
    return squares * (xp.log(squares + 1e-300) + 2 * np.log(scale)) / (16 * np.pi)


class ThinPlate(NamedTuple):
    """Functions of two covariates: sums of radial functions, and then 1 and the covariates."""

    centre: Float[np.ndarray, "2 1"]
    scale: float
    knots: Points
    weights: Float[np.ndarray, "columns knots"]

    def __call__(self, points: Points) -> Columns:
        xp, points = namespace(points), (points - self.centre) / self.scale

        def radial_columns(some: Points) -> Columns:
            return self.weights @ _radial(some, self.knots, self.scale)

        if is_traced(points):
            columns = jax.lax.map(
                lambda p: radial_columns(p[:, None])[:, 0], points.T, batch_size=256
            ).T
        else:
            cuts = range(_ROWS_AT_ONCE, points.shape[1], _ROWS_AT_ONCE)
            columns = np.hstack([radial_columns(some) for some in np.split(points, cuts, axis=1)])
        return xp.concatenate([columns, xp.ones_like(points[:1]), points])


class Basis(NamedTuple):
    functions: Pieces | ThinPlate
    roughness: Float[np.ndarray, "columns columns"]
    flat: Float[np.ndarray, "columns flat"]
    """The combinations that have no roughness. The first is the constant 1."""


def _cubed_gaps(x: Knots) -> "LinearOperator":
    """The matrix |x - x'|³ of sorted knots, which running sums apply in linear time."""
    from scipy.sparse.linalg import LinearOperator

    powers = np.vander(x, 4, increasing=True).T
    factors = np.array([[1], [-3], [3], [-1]]) * powers[::-1]

    def times(vector: np.ndarray) -> np.ndarray:
        below = np.cumsum(powers * vector.ravel(), axis=1)
        return np.sum(factors * (2 * below - below[:, -1:]), axis=0)

    return LinearOperator((len(x), len(x)), times, dtype=float)


def _leading(kernel: "np.ndarray | LinearOperator", polynomials: Columns, size: int) -> np.ndarray:
    """Weights within the span of the kernel's leading eigenvectors that annul the polynomials."""
    from scipy.linalg import null_space
    from scipy.sparse.linalg import eigsh

    if (count := kernel.shape[0]) > 3 * size:
        sizes, axes = eigsh(kernel, size, v0=np.random.default_rng(0).normal(size=count))
    else:
        sizes, axes = np.linalg.eigh(kernel @ np.eye(count))
    axes = axes[:, np.argsort(-np.abs(sizes))[:size]]
    return axes @ null_space(polynomials @ axes, rcond=0)


def _with_flat(functions: Pieces | ThinPlate, roughness: np.ndarray, flat: int) -> Basis:
    size = len(roughness) + flat
    return Basis(functions, np.pad(roughness, (0, flat)), np.eye(size)[:, -flat:])


def thin_plate(distinct: Points, size: int) -> Basis:
    """Wood's (2003) truncation of the thin-plate spline, in one or two covariates."""
    from scipy.interpolate import PPoly

    last = distinct.shape[1] - 1
    knots = distinct[
        :, np.unique([0, *np.arange(last + 1)[spread_rows(last + 1, MOST_KNOTS)], last])
    ]
    centre = knots.mean(axis=1, keepdims=True)
    scale = float(np.abs(knots - centre).max())
    scaled = (knots - centre) / scale
    polynomials = np.vstack([np.ones_like(scaled[0]), scaled])
    if len(knots) == 2:
        kernel = _radial(scaled, scaled, scale)
        weights = _leading(kernel, polynomials, size)
        plate = ThinPlate(centre, scale, scaled, weights.T)
        return _with_flat(plate, weights.T @ kernel @ weights / scale**2, 3)
    weights = _leading(_cubed_gaps(scaled[0]), polynomials, size)
    # In one covariate it is a cubic spline, whose third derivative jumps by each knot's weight.
    jumps = np.pad(np.cumsum(weights, axis=0)[:-1], ((0, 0), (0, 2))) / scale**3
    spline = PPoly(jumps[None], knots[0]).antiderivative(3)
    spline.c[-1, :, -2:], spline.c[-2, :, -1] = polynomials.T[:-1], 1 / scale
    pieces = Pieces.with_straight_ends(spline, knots[0])
    return _with_flat(pieces, roughness_penalty(spline, knots[0])[:-2, :-2], 2)


def cubic(knots: Knots) -> Basis:
    """The natural cubic spline, by its values at the knots."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    flat = np.vander((knots - knots.mean()) / np.ptp(knots), 2, increasing=True)
    return Basis(Pieces.with_straight_ends(spline, knots), roughness_penalty(spline, knots), flat)


def cyclic(knots: Knots) -> Basis:
    """The cubic spline that repeats from the last knot on, by its values at the others."""
    from scipy.interpolate import CubicSpline

    values = np.eye(len(knots) - 1)
    # SciPy's own wrapping can round a knot into the piece before it.
    spline = CubicSpline(
        knots, np.vstack([values, values[0]]), bc_type="periodic", extrapolate=True
    )
    pieces = Pieces.of(spline, knots)._replace(period=float(np.ptp(knots)))
    return Basis(pieces, roughness_penalty(spline, knots), np.ones((len(values), 1)))


def p_spline(low: float, high: float, size: int) -> Basis:
    """Even cubic B-splines, whose second differences are penalized (Eilers and Marx, 1996)."""
    from scipy.interpolate import BSpline

    margin = 1e-3 * (high - low)
    knots = low - margin + (high - low + 2 * margin) * np.arange(-3, size + 1) / (size - 3)
    pieces = Pieces.with_straight_ends(BSpline(knots, np.eye(size), 3), knots[3:-3])
    differences = np.diff(np.eye(size), 2, axis=0)
    flat = np.vander(np.linspace(-1, 1, size), 2, increasing=True)
    return Basis(pieces, differences.T @ differences, flat)


def by_values(basis: Basis, points: Points) -> tuple[Basis, np.ndarray]:
    """The roughness in terms of the values at `points`, and the way from those to coefficients."""
    values = basis.functions(points).T
    back = np.linalg.inv(values)
    return Basis(basis.functions, back.T @ basis.roughness @ back, values @ basis.flat), back
