"""Series in which the past acts through the predictors, so that the likelihood is a product of
each row's law given the rows before."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from zijax.features.series.recurrence import permuted, states_met
from zijax.models.dependent import ByUnit, beginnings, in_time_order
from zijax.models.rows import Coefficients, Context, Rows
from zijax.numerics.arrays import Mask, Predictors, Values, choose
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.problem.places import earlier_rows
from zijax.solvers.joint import Joint
from zijax.solvers.taylor import Taylor, reversible

State = TypeVar("State")
"""What a series carries from one row to the next."""
Inputs = TypeVar("Inputs")
"""What a step needs of its row's predictors."""


class Filtered(Joint, Generic[State, Inputs]):
    """A subclass says how a state moves from row to row, and what it does to one predictor."""

    is_recursive = True

    @property
    @abstractmethod
    def moving_part(self) -> str: ...

    @property
    def moving_parts(self) -> tuple[str, ...]:
        return (self.moving_part,)

    def from_family(self, eta: Predictors) -> Values:
        """What `inputs` needs of the family's density."""
        return jnp.zeros(())

    @abstractmethod
    def inputs(self, eta: Predictors, from_family: Values) -> Inputs:
        """All that a step needs of its row's linear predictors; elementwise."""

    @abstractmethod
    def begin(self, inputs: Inputs) -> State:
        """The state before a series."""

    @abstractmethod
    def predictor(self, state: State, inputs: Inputs) -> Values: ...

    @abstractmethod
    def after(self, state: State, inputs: Inputs, y: Values) -> State: ...

    def prepare(self, y: Values) -> tuple[Values, PyTree]:
        return y, self.family.prepare(y)

    def units(self, rows: Rows) -> tuple[Codes, int]:
        """The rows' scores are uncorrelated, since each has mean zero given the past."""
        return xp.arange(rows.size), rows.size

    def states_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], tuple]:
        """The state that each row meets, and its predictors; exact up to second derivatives."""
        order, parts, size = in_time_order(rows), self.family.parts, rows.size
        fresh, y = beginnings(rows, order), rows.response[0][order]
        back = jnp.zeros_like(order).at[order].set(jnp.arange(size))
        local = Taylor.of(
            lambda _, eta: self.from_family(eta), parts, rows, rows.predictors(self, coef)
        )

        def step(state: State, row: tuple[Inputs, Values]) -> State:
            return self.after(state, *row)

        def at(coef: Coefficients) -> tuple[State, Predictors]:
            eta = {k: jnp.broadcast_to(v, (size,)) for k, v in rows.predictors(self, coef).items()}
            in_order = permuted((eta, local.at(parts, eta)), order, back)
            inputs = self.inputs(*in_order)
            states = states_met(step, (inputs, y), self.begin(inputs), fresh)
            moving = permuted(self.predictor(states, inputs), back, order)
            own = rows.predictors(self.family, coef) | {self.moving_part: moving}
            return jax.tree.map(lambda a: a[back], states), own

        return at

    def predictors_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], tuple]:
        states = self.states_near(rows, coef)
        return lambda coef: (states(coef)[1], None)

    def near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], ByUnit]:
        states = self.states_near(rows, coef)

        def log_density(response: PyTree, eta: Predictors) -> Values:
            return self.family.log_density(response[1], eta)

        return lambda coef: reversible(log_density, self.family.parts, rows, states(coef)[1])

    def suits(self, context: Context) -> Mask:
        """Whether no series has a gap."""
        return jnp.sum(earlier_rows(context, 1) < 0) == jnp.max(context.series) + 1

    def given_by_responses(self, rows: Rows, coef: Coefficients) -> State:
        """The state at each row. Those at the beginnings of series are used."""
        return self.states_near(rows, coef)(coef)[0]

    def first_state(self, eta: Predictors) -> State:
        return self.begin(self.inputs(eta, self.from_family(eta)))

    def draw_next(
        self,
        draw: Callable[[Predictors], Values],
        eta: Predictors,
        given: State | None,
        state: State,
        is_first: Mask,
    ) -> tuple[Values, Predictors, State]:
        inputs = self.inputs(eta, self.from_family(eta))
        state = choose(is_first, self.begin(inputs) if given is None else given, state)
        eta = {**eta, self.moving_part: self.predictor(state, inputs)}
        y = draw(eta)
        return y, eta, self.after(state, inputs, y)
