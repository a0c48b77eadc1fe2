"""Hold one linear function of the coefficients at a value, as a profile likelihood does."""

from collections.abc import Callable
from typing import NamedTuple

from zijax.models.rows import Coefficients
from zijax.numerics.library import xp
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.newton import Scalar

Objective = Callable[[Coefficients], Quadratic]


class LinearConstraint(NamedTuple):
    """The plane on which `gradient @ coef` equals `value`."""

    gradient: Coefficients
    value: Scalar

    def restrict(self, objective: Objective, unit: Scalar) -> Objective:
        """The objective at the nearest point of the plane, less a cost for being off it."""
        length = xp.linalg.norm(self.gradient)
        normal = self.gradient / length
        across = normal * normal[:, None]
        along = xp.eye(normal.size, dtype=normal.dtype) - across

        def restricted(coef: Coefficients) -> Quadratic:
            gap = xp.sum(normal * coef) - self.value / length
            value, gradient, information = objective(coef - gap * normal)
            return Quadratic(
                value - 0.5 * unit * gap**2,
                xp.sum(along * gradient, axis=1) - unit * gap * normal,
                xp.multi_dot([along, information, along], precision="highest") + unit * across,
            )

        return restricted
