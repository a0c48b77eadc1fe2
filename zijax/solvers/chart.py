"""Free coordinates for a model in which some coefficients are products of others."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows, spans_of
from zijax.models.ties import Tie, products_among
from zijax.solvers.derivatives import Quadratic, column_sums

Point = Float[Array, " free"]


@dataclass(frozen=True)
class Chart:
    ties: tuple[Tie, ...]
    model: Family
    rows: Rows
    linear: Float[Array, "coefficients free"]
    """Gives all coefficients but the products."""
    inverse: Float[Array, "free coefficients"]
    unit: Any
    """Of the main coefficients."""

    @classmethod
    def of(
        cls, ties: tuple[Tie, ...], model: Family, rows: Rows, start: Coefficients, unit: Any
    ) -> "Chart":
        """Each slope turns about its group's mean at `start`, which parts it from the intercept."""
        main, shares = rows.spans(model)["main"], rows.weights / jnp.sum(rows.weights)
        means = column_sums(rows.designs["main"], shares)
        shear = jnp.zeros((start.size, start.size), start.dtype)
        sizes, identity = jnp.ones_like(start), jnp.eye(start.size, dtype=start.dtype)
        for tie in ties:
            places = tie.places(model, rows)
            sizes = sizes.at[places.slopes].set(unit)
            if tie.intercept:
                centres = jnp.einsum("i,gij,j->g", means, tie.groups, start[main])
                centres += tie.whole * jnp.sum(shares * rows.offsets.get("main", 0))
                shear = shear.at[places.free.start, places.slopes].set(centres)
        own = ~products_among(ties, model, rows)
        linear, inverse = (identity - shear) / sizes[:, None], (identity + shear) * sizes
        return cls(ties, model, rows, linear[:, own], inverse[own], unit)

    @property
    def own(self) -> np.ndarray:
        """The coefficients that have a coordinate."""
        return ~products_among(self.ties, self.model, self.rows)

    @property
    def spans(self) -> dict[str, slice]:
        spans, own = self.rows.spans(self.model), self.own
        return spans_of({part: int(own[span].sum()) for part, span in spans.items()})

    def __call__(self, point: Point) -> Coefficients:
        coef = jnp.sum(self.linear * point, axis=1)
        for tie in self.ties:
            coef = tie.completed(coef, self.model, self.rows, self.unit)
        return coef

    def jacobian(self, point: Point) -> Float[Array, "coefficients free"]:
        return jax.jacfwd(self)(point)

    def pull_back(self, point: Point, local: Quadratic) -> Quadratic:
        """The same function, by the free coordinates."""
        jacobian = self.jacobian(point)
        bend = jax.hessian(lambda point: jnp.sum(self(point) * local.gradient))(point)
        return Quadratic(
            local.value,
            jnp.sum(jacobian * local.gradient[:, None], axis=0),
            jnp.linalg.multi_dot([jacobian.T, local.information, jacobian], precision="highest")
            - bend,
        )
