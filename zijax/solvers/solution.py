"""Where an iteration stopped. `maximum.classify` then says what kind of point that is."""

from typing import Generic, NamedTuple, TypeVar

from jaxtyping import Float, Int, PyTree

from zijax.models.rows import Coefficients
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic, Slope

Expansion = TypeVar("Expansion", Quadratic, Slope)


class Spectrum(NamedTuple):
    """Unit axes that diagonalize the information, with row and column j divided by `scale[j]`.

    They are its eigenvectors if any direction is nearly flat.
    """

    curvatures: Float[Array, " directions"]
    axes: Float[Array, "coefficients directions"]
    scale: Coefficients

    @property
    def directions(self) -> Float[Array, "coefficients directions"]:
        return self.axes / self.scale[:, None]


class Solution(NamedTuple, Generic[Expansion]):
    coef: Coefficients
    local: Expansion
    """The objective's value and derivatives there."""
    steps: Int[Array, ""]
    status: Int[Array, ""]
    """CONVERGED means only that no nearby point is higher. That may be so at infinity."""
    spectrum: Spectrum | None = None
    """Of `local.information`, for methods that decompose it."""
    path: Float[Array, " steps"] | None = None
    """The value after each step, for methods that keep it; NaN beyond the last."""
    memory: PyTree = None
    """What the objective carried from step to step, such as the solution of an inner problem."""
