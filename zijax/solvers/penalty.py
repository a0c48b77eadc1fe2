"""The protocols of penalties: of the coefficients alone, or of the model and its rows too."""

import math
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
Derivatives = tuple[Scalar, Coefficients, Float[Array, "coefficients coefficients"]]
"""A value, its gradient and its Hessian."""


class CoefficientPenalty(Module):
    """It is subtracted from the log-likelihood, and runs only on the host."""

    @abstractmethod
    def expansion(self, coef: Coefficients) -> Derivatives: ...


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

    def least(self, model: Family, rows: Rows, gradient: Coefficients) -> float:
        """Of `gradient @ coef`, over the coefficients that it allows."""
        return -math.inf

    @abstractmethod
    def highest_along(
        self, model: Family, rows: Rows, start: Coefficients, directions: Directions
    ) -> PenalizedPoint:
        """The best point that differs from `start` only in these directions.

        The penalty stays that of the whole model, as a profile and a ratio test need.
        """
