"""Free coordinates for a model in which some coefficients are products of others."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zijax.families.base import Family
from zijax.features.ties.tie import Tie
from zijax.models.rows import Coefficients, Rows, spans_of
from zijax.numerics.arrays import Values, namespace
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic, column_sums
from zijax.solvers.restriction import DesignsByPart, Point, Restriction, derived_among


class _Products(NamedTuple):
    """A tie's products are Σ (slopes[g] · point) (shares[g] · point), over its groups g."""

    places: slice
    slopes: Float[Array, "groups free"]
    shares: Float[Array, "groups main free"]


@dataclass(frozen=True)
class TiedCoordinates:
    """The coefficients are quadratic in the coordinates, so all derivatives have closed forms."""

    ties: tuple[Tie, ...]
    model: Family
    rows: Rows
    linear: Float[Array, "coefficients free"]
    """Gives all coefficients but the products."""
    inverse: Float[Array, "free coefficients"]
    products: list[_Products]

    @classmethod
    def of(
        cls, ties: tuple[Tie, ...], model: Family, rows: Rows, start: Coefficients, unit: Values
    ) -> "TiedCoordinates":
        """Each slope turns about its group's mean at `start`, which parts it from the intercept.

        `unit` is that of the main coefficients.
        """
        main, shares = rows.spans(model)["main"], rows.weights / xp.sum(rows.weights)
        means = column_sums(rows.designs["main"], shares)
        shear = xp.zeros((start.size, start.size), start.dtype)
        sizes, identity = xp.ones_like(start), xp.eye(start.size, dtype=start.dtype)
        for tie in ties:
            places = tie.places(model, rows)
            sizes = xp.set_at(sizes, places.slopes, unit)
            if tie.intercept:
                centres = xp.einsum("i,gij,j->g", means, tie.groups, start[main])
                centres = centres + tie.whole * xp.sum(shares * rows.offsets.get("main", 0))
                shear = xp.set_at(shear, (places.free.start, places.slopes), centres)
        own = ~_products_among(ties, model, rows)
        linear, inverse = (identity - shear) / sizes[:, None], (identity + shear) * sizes
        linear, products = linear[:, own], []
        for tie in ties:
            places, shares = tie.places(model, rows), _times(tie.groups, unit * linear[main])
            products.append(_Products(places.products, linear[places.slopes], shares))
        return cls(ties, model, rows, linear, inverse[own], products)

    @property
    def own(self) -> np.ndarray:
        """The coefficients that have a coordinate."""
        return ~_products_among(self.ties, self.model, self.rows)

    @property
    def spans(self) -> dict[str, slice]:
        spans, own = self.rows.spans(self.model), self.own
        return spans_of({part: int(own[span].sum()) for part, span in spans.items()})

    def __call__(self, point: Point) -> Coefficients:
        coef = _times(self.linear, point)
        for places, slopes, shares in self.products:
            coef = xp.set_at(coef, places, _times(_times(slopes, point), _times(shares, point)))
        return coef

    def jacobian(self, point: Point) -> Float[Array, "coefficients free"]:
        jacobian = self.linear
        for places, slopes, shares in self.products:
            by_slopes = _times(_times(shares, point).T, slopes)
            by_main = xp.sum(_times(slopes, point)[:, None, None] * shares, axis=0)
            jacobian = xp.set_at(jacobian, places, by_slopes + by_main)
        return jacobian

    def pull_back(self, point: Point, local: Quadratic) -> Quadratic:
        """The same function, by the free coordinates."""
        jacobian = self.jacobian(point)
        information = _times(jacobian.T, _times(local.information, jacobian))
        for places, slopes, shares in self.products:
            half = _times(slopes.T, _times(local.gradient[places], shares))
            information = information - half - half.T
        return Quadratic(local.value, _times(local.gradient, jacobian), information)

    def information_slopes(
        self, point: Point, local: Quadratic, weights: Float[Array, "free free"]
    ) -> tuple[Point, Coefficients, Matrix]:
        """The derivatives of the sum of symmetric `weights` times the information of `pull_back`.

        They are by the point, by `local.gradient` and by `local.information`.
        """
        jacobian = self.jacobian(point)
        by_jacobian = 2 * local.information @ jacobian @ weights
        by_point, by_gradient = xp.zeros_like(point), xp.zeros_like(local.gradient)
        for places, slopes, shares in self.products:
            own = by_jacobian[places]
            by_point = by_point + xp.sum(shares * own, axis=(1, 2)) @ slopes
            by_point = by_point + xp.sum(shares * (slopes @ own.T)[..., None], axis=(0, 1))
            bends = xp.sum(shares * (slopes @ weights)[:, None], axis=(0, 2))
            by_gradient = xp.set_at(by_gradient, places, -2 * bends)
        return by_point, by_gradient, jacobian @ weights @ jacobian.T


def _products_among(
    ties: tuple[Tie, ...], model: Family, rows: Rows
) -> Bool[np.ndarray, " coefficients"]:
    return derived_among(Ties(ties), model, rows)


class Ties(Restriction):
    """It adds the slopes, and derives their products with the main coefficients."""

    ties: tuple[Tie, ...]

    @property
    def widths(self) -> dict[str, tuple[int, int]]:
        return {tie.part: (tie.groups.shape[0], tie.groups.shape[1]) for tie in self.ties}

    def extended(
        self, designs: DesignsByPart, offsets: Mapping[str, Values], size: int
    ) -> DesignsByPart:
        designs = dict(designs)
        for tie in self.ties:
            free, main = (
                np.ones((1, size)) if designs[part] is None else designs[part]
                for part in (tie.part, "main")
            )
            slopes = np.zeros((len(tie.groups), size))
            slopes = slopes + offsets["main"] if tie.whole and "main" in offsets else slopes
            designs[tie.part] = namespace(free, slopes, main).concatenate([free, slopes, main])
        return designs

    def completed(self, coef: Coefficients, model: Family, rows: Rows) -> Coefficients:
        for tie in self.ties:
            coef = tie.completed(coef, model, rows)
        return coef

    def with_slopes(self, matrix: Matrix, coef: Coefficients, model: Family, rows: Rows) -> Matrix:
        for tie in self.ties:
            places = tie.places(model, rows)
            shared = xp.sum(tie.groups * coef[rows.spans(model)["main"]], axis=2)
            matrix = xp.set_at(matrix, (places.products, places.slopes), shared.T)
        return matrix

    def reparameterization(
        self, model: Family, rows: Rows, start: Coefficients, unit: Values
    ) -> TiedCoordinates:
        return TiedCoordinates.of(self.ties, model, rows, start, unit)


def _times(left: Array, right: Array) -> Array:
    return xp.matmul(left, right, precision="highest")
