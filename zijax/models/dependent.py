"""How a model's rows depend on each other: the protocol, with the answers of independent rows."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from zijax.errors import ModelError
from zijax.families.base import Family, Guess
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Context, Rows
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.autoregression import gaps_of
from zijax.numerics.groups import Codes, one_for_each, sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array

if TYPE_CHECKING:
    from zijax.solvers.derivatives import Matrix, Quadratic
    from zijax.solvers.maximum import Maximum

ByUnit = Float[Array, " units"]
Moves = Float[Array, "coefficients units"]


class DependenceModel(Wrapper):
    """`family` is the law of a row, given whatever ties it to the others.

    `dependence_of` gives one for any model, so that callers ask it and never test the model's type.
    """

    name: ClassVar[str]
    """Completes the words "a model with"."""

    is_independent: ClassVar[bool] = True
    """Whether the log-likelihood is a sum over the rows."""
    has_linear_predictors: ClassVar[bool] = True
    """Whether a row's predictors are linear in the coefficients, given the data."""
    has_random_effects: ClassVar[bool] = False
    is_marginalized: ClassVar[bool] = False
    """Whether the main coefficients describe the mean over its random effects."""
    is_recursive: ClassVar[bool] = False
    """Whether a row's predictors are a function of the responses before it."""
    has_hidden_parameters: ClassVar[bool] = False
    """Whether its likelihood is maximized over parameters that are not among the coefficients."""
    needs_host: ClassVar[bool] = False
    """Whether only NumPy can evaluate it, however many rows there are."""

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

    def linked_groups(self, rows: Rows) -> Codes | None:
        """Each row's group of rows that depend on each other, if there are such groups."""
        return None

    # How it is fitted. The rows are prepared for `expansion` and `log_likelihood`.

    def origin(self, rows: Rows) -> Coefficients:
        """Moderate values of its own coefficients, and zero for the family's."""
        return xp.zeros(rows.width, rows.weights.dtype)

    def own_start(self, rows: Rows, coef: Coefficients) -> Coefficients:
        """As `origin`, for a model that does better by looking at the family's start, `coef`."""
        return self.origin(rows)

    def own_units(self, rows: Rows) -> Coefficients | float:
        """After `in_unit`: the unit of each of its own coefficients, and 1 for the family's."""
        return 1.0

    def signs(self, rows: Rows, coef: Coefficients) -> Coefficients | None:
        """If some signs can change and leave the likelihood alone: -1 for those that are to."""
        return None

    @property
    def approximation(self) -> Family | None:
        """A much cheaper model with the same coefficients, whose fit is a good start."""
        return None

    @property
    def approximation_has_its_maximum(self) -> bool:
        """Whether that model differs only in its Hessian."""
        return False

    @property
    def rounding(self) -> float:
        """A bound on the error of its log-likelihood, if that exceeds the error of a plain sum."""
        return 0.0

    @abstractmethod
    def in_unit(self, unit: Values) -> Family:
        """The model whose main predictor is counted in this unit."""

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> "Quadratic":
        """The log-likelihood around `coef`. With `single`, its terms may be float32."""
        raise NotImplementedError

    def log_likelihood(self, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
        raise NotImplementedError

    @abstractmethod
    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], "Maximum"], max_steps: int
    ) -> "Maximum":
        """`maximize` finds the maximum of any model's likelihood."""

    def near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], ByUnit]:
        """Each unit's log-likelihood, exact up to its second derivatives at `coef`.

        It is a cheap stand-in, in which autodiff never meets the family. The rows are prepared.
        """
        raise NotImplementedError

    def predictors_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], tuple]:
        """The family's predictors given the data, exact up to their first derivatives.

        They come with the covariances of those that the data leave uncertain, or None.
        """
        raise NotImplementedError

    def predictors(self, rows: Rows, coef: Coefficients) -> Predictors:
        """The family's, given the data."""
        return rows.predictors(self, coef)

    def population_law(self, rows: Rows, coef: Coefficients) -> tuple[Family, Predictors]:
        """The law of each row, given its covariates alone."""
        if not self.has_linear_predictors:
            raise ModelError(
                f"With {self.name}, a row's law depends on the responses of other rows, so a "
                "study cannot predict from the covariates alone."
            )
        return self.family, rows.predictors(self, coef)

    # Its errors, without trust in the model's variance.

    @abstractmethod
    def unit_influences(
        self, rows: Rows, maximum: "Maximum", clusters: Codes | None
    ) -> tuple[Moves, ByUnit]:
        """How far each independent unit or cluster moves the estimate, and its number of copies."""

    @abstractmethod
    def sandwich(
        self,
        rows: Rows,
        maximum: "Maximum",
        clusters: Codes | None = None,
        repeats: Values | None = None,
        count: int | None = None,
    ) -> "Matrix":
        """`repeats` counts each cluster more than once. Clusters are numbered below `count`."""

    @abstractmethod
    def resampled(self, rows: Rows, repeats: Values, clusters: Codes | None) -> Rows:
        """With each cluster, or else each row, drawn so many times."""

    # How `draw_rows` draws from it. `given` is by row, and holds what is not to be drawn anew.

    def before_drawing(
        self, rows: Rows, coef: Coefficients, key: PRNGKeyArray, given: PyTree
    ) -> tuple[PRNGKeyArray, PyTree]:
        """Draw what does not wait for the responses. It gives what is left of the key, too."""
        return key, given

    def given_by_responses(self, rows: Rows, coef: Coefficients) -> PyTree:
        """If it is recursive, what each of the prepared rows inherits from those before it."""
        raise NotImplementedError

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


class Dependent(DependenceModel):
    """A model whose rows are not independent.

    The rows fall into independent units, and their `context` says how. Its `copies` count a whole
    unit several times, as a cluster bootstrap does; a weight counts a row again within its unit.
    """

    is_independent = False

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

    def linked_groups(self, rows: Rows) -> Codes:
        return self.units(rows)[0]

    @abstractmethod
    def influences(self, rows: Rows, maximum: "Maximum") -> Moves:
        """How far each unit moves the estimate."""

    def unit_influences(
        self, rows: Rows, maximum: "Maximum", clusters: Codes | None
    ) -> tuple[Moves, ByUnit]:
        moves, (units, count) = self.influences(rows, maximum), self.units(rows)
        present = (sum_by(rows.weights, units, count) > 0).astype(moves.dtype)
        if clusters is None:
            return moves, present
        owners = one_for_each(clusters, units, count)
        copies = 1.0 * (sum_by(present, owners, rows.size) > 0)
        return sum_by(present * moves, owners, rows.size), copies

    def sandwich(
        self,
        rows: Rows,
        maximum: "Maximum",
        clusters: Codes | None = None,
        repeats: Values | None = None,
        count: int | None = None,
    ) -> "Matrix":
        moves, copies = self.unit_influences(rows, maximum, clusters)
        copies = copies if repeats is None else copies * repeats
        correction = 1 if clusters is None else xp.sum(copies) / (xp.sum(copies) - 1)
        products = xp.matmul(moves * copies, moves.T, precision="highest")
        return correction * products + maximum.influence.allowance

    def resampled(self, rows: Rows, repeats: Values, clusters: Codes | None) -> Rows:
        """The copies of a group are groups of their own."""
        return rows.replace(context=rows.context._replace(copies=repeats[clusters]))


def differ_in_marginalization(one: DependenceModel, other: DependenceModel) -> bool:
    """Whether the main coefficients of one describe a group, and the other's the population."""
    both = one.has_random_effects and other.has_random_effects
    return both and one.is_marginalized != other.is_marginalized


def in_time_order(rows: Rows) -> Codes:
    """Series after series, and last the rows without weight."""
    return xp.lexsort((rows.context.time, rows.context.series, rows.weights == 0))


def beginnings(rows: Rows, order: Codes) -> Mask:
    """In that order, the rows that have no row before them."""
    context = rows.context
    return gaps_of(context.series[order], context.time[order], rows.weights[order] != 0) == 0
