"""The protocol of a penalty that depends on the model and its rows, as Jeffreys' does."""

from abc import abstractmethod
from typing import NamedTuple

from jaxtyping import Float

from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.module import Module
from zijax.numerics.types import Array
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar

Directions = Float[Array, "coefficients directions"]


class PenalizedPoint(NamedTuple):
    coef: Coefficients
    loglik: Scalar
    """Without the penalty."""
    value: Scalar
    """With it, up to a constant; NaN if the search for this point failed."""


class LikelihoodPenalty(Module):
    """It is added to the log-likelihood, and runs only on the host."""

    @abstractmethod
    def estimate(
        self, model: Family, rows: Rows, start: Coefficients | None, max_steps: int
    ) -> Maximum:
        """Its `loglik` is without the penalty."""

    @abstractmethod
    def at(self, model: Family, rows: Rows, coef: Coefficients) -> PenalizedPoint: ...

    @abstractmethod
    def highest_along(
        self, model: Family, rows: Rows, start: Coefficients, directions: Directions
    ) -> PenalizedPoint:
        """The best point that differs from `start` only in these directions.

        The penalty stays that of the whole model, as a profile and a ratio test need.
        """
