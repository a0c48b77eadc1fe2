"""Responses of rows that depend on each other: all at once if possible, and else in time order."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from zijax.families.base import Family
from zijax.models.dependent import DependenceModel, beginnings, in_time_order
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.groups import Codes
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array

Columns = dict[str, Float[Array, " rows"]]


class Lagged(NamedTuple):
    """The columns of a model whose terms read earlier responses."""

    columns: Columns
    sources: list[dict[str, Int[Array, " rows"]]]
    """For each column of the response, its lags: the row that gives each row's value, or -1 where
    the value in `columns` holds."""

    def given(
        self, outcomes: Float[Array, "responses rows"], rows: slice | Codes = slice(None)
    ) -> Columns:
        columns: Columns = {
            name: jnp.asarray(values)[rows] for name, values in self.columns.items()
        }
        for outcome, lags in zip(outcomes, self.sources, strict=True):
            for name, source in lags.items():
                source = jnp.asarray(source)[rows]
                columns[name] = jnp.where(source >= 0, outcome[source], columns[name])
        return columns


def outcomes_of(y: Values, trials: Values | None, count: int) -> Float[Array, "responses rows"]:
    """The columns that the left side of the formula names."""
    if y.ndim == 2:
        return y
    if count != 2:
        return jnp.stack([y])
    assert trials is not None
    return jnp.stack([y, trials - y])


class Drawing(NamedTuple):
    """What responses are drawn from."""

    model: Family
    given: PyTree = None
    """What the model is not to draw anew, such as random effects; by row."""


class LagFiller(Module):
    """It gives a study's replicate the columns that depend on earlier rows."""

    responses: tuple[str, ...] = static()

    @abstractmethod
    def designs(self, columns: Columns) -> tuple[dict[str, Array], dict[str, Values]]:
        """From columns with their lags to the unscaled designs and the offsets."""

    @abstractmethod
    def lagged(self, columns: Columns) -> Lagged: ...

    @abstractmethod
    def complete(self, columns: Columns) -> Values:
        """1 for the rows that have all their lags, and else 0."""

    @abstractmethod
    def for_refits(self, lagged: Lagged, columns: Columns, counted: Values) -> Lagged:
        """For a bootstrap, which keeps the responses of the rows that only start a series."""


class TrueTerm(Module):
    """What the last coefficients of a scenario's part add to its predictor."""

    @abstractmethod
    def __call__(
        self,
        own: Coefficients,
        coef: Mapping[str, Array],
        designs: Mapping[str, Array],
        eta: Predictors,
    ) -> Values:
        """`own` are that part's. The others are by part, and `eta` lacks this term."""


class _DrawState(NamedTuple):
    outcomes: Float[jax.Array, "responses rows"]
    state: PyTree


def draw_rows(
    model: DependenceModel,
    rows: Rows,
    coef: Coefficients,
    key: PRNGKeyArray,
    lagged: Lagged | None = None,
    predictors: Callable[[Columns], Predictors] | None = None,
    given: PyTree = None,
) -> tuple[Values, Predictors]:
    """The responses, and the predictors that they were drawn at.

    With `lagged`, `predictors` gives the linear predictors of any rows from their columns.
    """
    law, eta = model.family, rows.predictors(model, coef)
    eta = {name: jnp.broadcast_to(values, (rows.size,)) for name, values in eta.items()}
    key, given = model.before_drawing(rows, coef, key, given)
    if not model.draws_in_order(lagged is not None):
        return model.draw_at_once(key, rows, eta, given)
    order, count = in_time_order(rows), len(lagged.sources) if lagged else 1

    def step(
        carried: _DrawState, place: tuple[Codes, Mask]
    ) -> tuple[_DrawState, tuple[Values, Predictors]]:
        row, is_first = place
        own, own_given = jax.tree.map(lambda a: a[..., row[None]], (eta, given))
        if lagged is not None and predictors is not None:
            found = predictors(lagged.given(carried.outcomes, row[None]))
            own |= {name: jnp.broadcast_to(values, (1,)) for name, values in found.items()}

        def draw(eta: Predictors) -> Values:
            return law.draw(jax.random.fold_in(key, row), eta, rows.weights[row[None]] != 0)

        y, own, state = model.draw_next(draw, own, own_given, carried.state, is_first)
        outcomes = carried.outcomes.at[:, row].set(outcomes_of(y, own.get("trials"), count)[:, 0])
        return _DrawState(outcomes, state), (y, own)

    state = model.first_state({name: values[:1] for name, values in eta.items()})
    rows, eta, given = jax.tree.map(jnp.asarray, (rows, eta, given))
    begin = _DrawState(jnp.zeros((count, rows.size)), state)
    drawn = lax.scan(step, begin, (order, beginnings(rows, order)))[1]
    back = jnp.argsort(order)
    y, eta = jax.tree.map(lambda a: jnp.moveaxis(a[back, ..., 0], 0, -1), drawn)
    return jnp.where(rows.weights != 0, y, law.support.example), eta
