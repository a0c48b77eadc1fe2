"""What a model whose rows are not independent offers in place of a log-density."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Float

from zijax.errors import ModelError
from zijax.families.base import Family, Guess
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Rows
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.groups import Codes, one_for_each
from zijax.numerics.library import xp

ByUnit = Float[Array, " units"]


class Dependent(Wrapper):
    """`family` is the law of a row, given whatever ties it to the others.

    The rows fall into independent units, and their `context` says how. Its "copies" count a whole
    unit several times, as a cluster bootstrap does; a weight counts a row again within its unit.
    """

    name: ClassVar[str]
    """Completes the words "a model with"."""

    @property
    def own_parts(self) -> tuple[str, ...]:
        return ()

    @property
    def constant_parts(self) -> tuple[str, ...]:
        """Those of its own parts whose coefficients enter no predictor."""
        return ()

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.family.parts, *self.own_parts)

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return self.family.inflation_parts

    def log_density(self, prepared: Any, eta: Predictors) -> Values:
        raise ModelError(f"This needs independent rows, which a model with {self.name} lacks.")

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        return dict.fromkeys(self.own_parts, Guess(0.0, weights)) | super().guess(y, weights, known)

    def origin(self, rows: Rows) -> Coefficients:
        """Moderate values of its own coefficients, and zero for the family's."""
        return xp.zeros(rows.width, rows.weights.dtype)

    def main_unit(self, guess: Guess) -> Values | None:
        return self.family.main_unit(guess)

    def in_unit(self, unit: Values) -> "Dependent":
        return dataclasses.replace(self, family=Rescaled(self.family, unit))

    @abstractmethod
    def units(self, rows: Rows) -> tuple[Codes, int]:
        """Each row's unit, and a bound on their number."""

    def copies(self, rows: Rows) -> ByUnit:
        codes, count = self.units(rows)
        given = rows.context.get("copies")
        return xp.ones(count) if given is None else one_for_each(given, codes, count)


class Joint(Dependent):
    """A model that has a likelihood."""

    runs_on_host: ClassVar[bool] = False
    """Whether NumPy can run `gradient_near` and `predictors_near`. If not, `near` is compiled."""

    def gradient_near(
        self, rows: Rows, coef: Coefficients
    ) -> Callable[[Coefficients], tuple[ByUnit, Coefficients]]:
        """Each unit's log-likelihood and the gradient of their total, up to a complex step.

        The rows are prepared, and each has its own coefficient in each of the family's parts.
        """
        raise NotImplementedError

    @abstractmethod
    def near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], ByUnit]:
        """Each unit's log-likelihood, exact up to its second derivatives at `coef`.

        It is a cheap stand-in, in which autodiff never meets the family. The rows are prepared.
        """

    @abstractmethod
    def predictors_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], tuple]:
        """The family's predictors given the data, exact up to their first derivatives.

        They come with the covariances of those that the data leave uncertain, or None.
        """


def law_of(model: Family) -> Family:
    """Of one row, given its predictors."""
    return model.family if isinstance(model, Dependent) else model


def in_time_order(rows: Rows) -> Codes:
    """Series after series, and last the rows without weight."""
    return xp.lexsort((rows.context["time"], rows.context["series"], rows.weights == 0))
