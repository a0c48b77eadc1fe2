"""What a model whose rows are not independent offers in place of a log-density."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeGuard

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from zijax.errors import ModelError
from zijax.families.base import Family, Guess
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Context, Rows
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.autoregression import gaps_of
from zijax.numerics.groups import Codes, one_for_each
from zijax.numerics.library import xp
from zijax.numerics.types import Array

ByUnit = Float[Array, " units"]


class Dependent(Wrapper):
    """`family` is the law of a row, given whatever ties it to the others.

    The rows fall into independent units, and their `context` says how. Its `copies` count a whole
    unit several times, as a cluster bootstrap does; a weight counts a row again within its unit.
    """

    name: ClassVar[str]
    """Completes the words "a model with"."""

    has_random_effects: ClassVar[bool] = False
    is_recursive: ClassVar[bool] = False
    """Whether a row's predictors are a function of the responses before it."""

    @property
    def own_parts(self) -> tuple[str, ...]:
        return ()

    @property
    def constant_parts(self) -> tuple[str, ...]:
        """Those of its own parts whose coefficients enter no predictor."""
        return ()

    @property
    def curve_parts(self) -> tuple[str, ...]:
        """Those of its own parts whose predictors may differ between rows."""
        return ()

    @property
    def random_parts(self) -> tuple[str, ...]:
        """Those of the family's that have random effects."""
        return ()

    @property
    def moving_parts(self) -> tuple[str, ...]:
        """Those of the family's whose predictors it changes from row to row."""
        return self.random_parts

    def absent_value(self, part: str) -> float:
        """The predictor at which one of its own parts does nothing."""
        return -math.inf

    def own_designs(self, size: int) -> dict[str, Float[np.ndarray, "columns rows"]]:
        """Of its `constant_parts`. Their columns are zero."""
        return {}

    def working_bytes(self, size: int) -> int:
        """What it needs for so many rows, besides what independent ones would."""
        return 0

    def suits(self, context: Context) -> Mask:
        """Whether rows that were drawn on the device have the shape that it was built for."""
        return xp.asarray(True)

    def check_predictors(self, eta: Predictors) -> None:
        """Refuse true predictors from which it cannot draw."""

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.family.parts, *self.own_parts)

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return self.family.inflation_parts

    def log_density(self, prepared: PyTree, eta: Predictors) -> Values:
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
        given = rows.context.copies
        return xp.ones(count) if given is None else one_for_each(given, codes, count)

    # How `draw_rows` draws from it. `given` is by row, and holds what is not to be drawn anew.

    def before_drawing(
        self, rows: Rows, coef: Coefficients, key: PRNGKeyArray, given: PyTree
    ) -> tuple[PRNGKeyArray, PyTree]:
        """Draw what does not wait for the responses. It gives what is left of the key, too."""
        return key, given

    def draws_in_order(self, has_lags: bool) -> bool:
        return has_lags or self.is_recursive

    def draw_at_once(
        self, key: PRNGKeyArray, rows: Rows, eta: Predictors, given: PyTree
    ) -> tuple[Values, Predictors]:
        """The responses, and the predictors that they were drawn at."""
        return self.family.sample(key, eta), eta

    def first_state(self, eta: Predictors) -> PyTree:
        """In the shape of what one row passes on to the next."""
        return None

    def draw_next(
        self,
        draw: Callable[[Predictors], Values],
        eta: Predictors,
        given: PyTree,
        state: PyTree,
        is_first: Mask,
    ) -> tuple[Values, Predictors, PyTree]:
        """One row's response, its predictors and the state after it."""
        return draw(eta), eta, state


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

    def given_by_responses(self, rows: Rows, coef: Coefficients) -> PyTree:
        """If it is recursive, what each of the prepared rows inherits from those before it."""
        raise NotImplementedError


def own_designs(model: Family, size: int) -> dict[str, Float[np.ndarray, "columns rows"]]:
    return model.own_designs(size) if isinstance(model, Dependent) else {}


def working_bytes_of(model: Family, size: int) -> int:
    return model.working_bytes(size) if isinstance(model, Dependent) else 0


def has_random_effects(model: Family) -> bool:
    return isinstance(model, Dependent) and model.has_random_effects


def is_recursive(model: Family) -> TypeGuard[Joint]:
    return isinstance(model, Joint) and model.is_recursive


def law_of(model: Family) -> Family:
    """Of one row, given its predictors."""
    return model.family if isinstance(model, Dependent) else model


def in_time_order(rows: Rows) -> Codes:
    """Series after series, and last the rows without weight."""
    return xp.lexsort((rows.context.time, rows.context.series, rows.weights == 0))


def beginnings(rows: Rows, order: Codes) -> Mask:
    """In that order, the rows that have no row before them."""
    context = rows.context
    return gaps_of(context.series[order], context.time[order], rows.weights[order] != 0) == 0
