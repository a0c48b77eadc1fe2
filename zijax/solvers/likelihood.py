"""What a solver maximizes: a log-likelihood, perhaps with ties, a penalty and held coordinates."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxtyping import Float

from zijax.families.base import Family
from zijax.models.dependent import DependenceModel
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic, Slope, slope
from zijax.solvers.independent import dependence_of
from zijax.solvers.restriction import Point, Reparameterization


def typical_weight(rows: Rows) -> Float[Array, ""]:
    """Tolerances are in units of this, so that tiny weights do not look like a flat likelihood."""
    return xp.minimum(1, xp.max(rows.weights))


@dataclass(frozen=True)
class Likelihood:
    model: Family
    rows: Rows
    """Prepared for the model."""
    reparameterization: Reparameterization | None = None
    """Without one, a point is the coefficients."""
    ridge: Point | None = None
    """The penalty is half the sum of this times the squared coordinates."""
    free: Point | None = None
    """0 for a coordinate that a solver must leave where it is, and else 1."""
    single: bool = False
    """Whether the derivatives of each block of rows are computed in float32."""

    def replace(self, **changes: Any) -> "Likelihood":
        return dataclasses.replace(self, **changes)

    @cached_property
    def dependence(self) -> DependenceModel:
        return dependence_of(self.model)

    @property
    def unit(self) -> Float[Array, ""]:
        return typical_weight(self.rows)

    @property
    def spans(self) -> dict[str, slice]:
        return (
            self.rows.spans(self.model)
            if self.reparameterization is None
            else self.reparameterization.spans
        )

    @property
    def origin(self) -> Point | float:
        """A point that is near no limit."""
        return self.dependence.origin(self.rows) if self.dependence.own_parts else 0

    def coef(self, point: Point) -> Coefficients:
        return point if self.reparameterization is None else self.reparameterization(point)

    def point(self, coef: Coefficients) -> Point:
        return (
            coef
            if self.reparameterization is None
            else xp.sum(self.reparameterization.inverse * coef, axis=1)
        )

    def value(self, point: Point) -> Float[Array, ""]:
        value = self.dependence.log_likelihood(self.rows, self.coef(point))
        return value if self.ridge is None else value - 0.5 * xp.sum(self.ridge * point**2)

    def bare(self, point: Point) -> Quadratic:
        """The log-likelihood alone, by all the coefficients: the one pass over the rows."""
        return self.dependence.expansion(self.rows, self.coef(point), self.single)

    def from_bare(self, point: Point, bare: Quadratic) -> Quadratic:
        value, gradient, information = (
            bare
            if self.reparameterization is None
            else self.reparameterization.pull_back(point, bare)
        )
        if (ridge := self.ridge) is not None:
            value, gradient = value - 0.5 * xp.sum(ridge * point**2), gradient - ridge * point
            information = information + xp.diag(ridge)
        if (free := self.free) is not None:
            gradient = free * gradient
            information = free * information * free[:, None] + xp.diag(self.unit * (1 - free))
        return Quadratic(value, gradient, information)

    def jacobian(self, point: Point) -> Float[Array, "coefficients free"]:
        return (
            xp.eye(point.size)
            if self.reparameterization is None
            else self.reparameterization.jacobian(point)
        )

    def slope(self, point: Point) -> Slope:
        """Without the Hessian. A tie's share of the diagonal is rough."""
        value, gradient, diagonal = slope(self.model, self.rows, self.coef(point))
        if self.reparameterization is not None:
            jacobian = self.reparameterization.jacobian(point)
            gradient, diagonal = gradient @ jacobian, xp.abs(diagonal) @ jacobian**2
        if (ridge := self.ridge) is not None:
            value, gradient = value - 0.5 * xp.sum(ridge * point**2), gradient - ridge * point
            diagonal = diagonal + ridge
        return Slope(value, gradient if self.free is None else self.free * gradient, diagonal)

    def __call__(self, point: Point) -> Quadratic:
        return self.from_bare(point, self.bare(point))
