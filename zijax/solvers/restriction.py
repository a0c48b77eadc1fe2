"""Coefficients that follow from the others. The solver then works in the free coordinates alone."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float

from zijax.families.base import Family
from zijax.models.rows import Coefficients, Design, Rows
from zijax.numerics.arrays import Values
from zijax.numerics.module import Module
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.independent import dependence_of

Point = Float[Array, " free"]
DesignsByPart = dict[str, Design | None]


class Reparameterization(Protocol):
    """The coefficients as a smooth function of the free coordinates."""

    @property
    def linear(self) -> Float[Array, "coefficients free"]:
        """Gives all the coefficients but the derived ones."""

    @property
    def inverse(self) -> Float[Array, "free coefficients"]: ...

    @property
    def own(self) -> Bool[np.ndarray, " coefficients"]:
        """The coefficients that have a coordinate."""

    @property
    def spans(self) -> dict[str, slice]: ...

    def __call__(self, point: Point) -> Coefficients: ...

    def jacobian(self, point: Point) -> Float[Array, "coefficients free"]: ...

    def pull_back(self, point: Point, local: Quadratic) -> Quadratic:
        """The same function, by the free coordinates."""

    def information_slopes(
        self, point: Point, local: Quadratic, weights: Float[Array, "free free"]
    ) -> tuple[Point, Coefficients, Matrix]:
        """The derivatives of the sum of symmetric `weights` times the information of `pull_back`.

        They are by the point, by `local.gradient` and by `local.information`.
        """


class Restriction(Module):
    """A restricted part ends in some added coefficients, and then in the derived ones."""

    @property
    @abstractmethod
    def widths(self) -> dict[str, tuple[int, int]]:
        """For each such part, how many coefficients it adds, and how many it derives."""

    @abstractmethod
    def extended(
        self, designs: DesignsByPart, offsets: Mapping[str, Values], size: int
    ) -> DesignsByPart:
        """With the columns of both kinds."""

    @abstractmethod
    def completed(self, coef: Coefficients, model: Family, rows: Rows) -> Coefficients:
        """With the derived coefficients that the others imply."""

    @abstractmethod
    def with_slopes(self, matrix: Matrix, coef: Coefficients, model: Family, rows: Rows) -> Matrix:
        """With the derivatives of the derived coefficients by the added ones in their places."""

    @abstractmethod
    def reparameterization(
        self, model: Family, rows: Rows, start: Coefficients, unit: Values
    ) -> Reparameterization:
        """For a fit from this start. `unit` is that of the main coefficients."""


def derived_among(
    restriction: Restriction | None, model: Family, rows: Rows, and_added: bool = False
) -> Bool[np.ndarray, " coefficients"]:
    found, spans = np.zeros(rows.width, bool), rows.spans(model)
    for part, (added, derived) in ({} if restriction is None else restriction.widths).items():
        found[spans[part].stop - derived - added * and_added : spans[part].stop] = True
    return found


def all_designs(
    model: Family,
    restriction: Restriction | None,
    designs: DesignsByPart,
    offsets: Mapping[str, Values],
    size: int,
) -> DesignsByPart:
    """With the columns that the model and the restriction add to those of the formulas."""
    designs = designs | dependence_of(model).own_designs(size)
    return designs if restriction is None else restriction.extended(designs, offsets, size)
