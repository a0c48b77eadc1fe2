"""Responses of rows that depend on each other: all at once if possible, and else in time order."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from zijax.compilation.target import current_target
from zijax.families.base import Family
from zijax.models.dependent import DependenceModel, beginnings, in_time_order
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.groups import Codes, earlier
from zijax.numerics.module import Module, static
from zijax.numerics.panels import Places, put, side_by_side, taken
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


Outcomes = Float[jax.Array, "responses rows"]
Drawn = tuple[Values, Predictors]


class _DrawState(NamedTuple):
    outcomes: Outcomes
    state: PyTree


class _DrawnRow(NamedTuple):
    drawn: Drawn
    outcome: Float[Array, " responses"]
    state: PyTree


_DrawOne = Callable[[Outcomes, PyTree, Codes, Mask], _DrawnRow]
"""Each row has a key of its own, so the order of the series does not change the draws."""


def _row_by_row(draw_one: _DrawOne, begin: _DrawState, rows: Rows, order: Codes) -> Drawn:
    def step(carried: _DrawState, place: tuple[Codes, Mask]) -> tuple[_DrawState, Drawn]:
        drawn, outcome, state = draw_one(*carried, *place)
        return _DrawState(carried.outcomes.at[:, place[0]].set(outcome), state), drawn

    return lax.scan(step, begin, (order, beginnings(rows, order)))[1]


def _series_side_by_side(draw_one: _DrawOne, begin: _DrawState, rows: Rows, order: Codes) -> Drawn:
    """The states and the draws are kept in that order, and the outcomes in that of the rows."""
    is_first, is_real = beginnings(rows, order), rows.weights[order] != 0
    draw_one = jax.jit(draw_one)  # traced once, for its shapes and for each loop

    def step(carried: tuple[Outcomes, _DrawnRow], places: Places) -> tuple[Outcomes, _DrawnRow]:
        outcomes, known = carried
        # An idle lane repeats the first, since a sampler may loop long on a state that is not set.
        busy = jnp.minimum(jnp.where(places < rows.size, places, places[0]), rows.size - 1)
        row, first, real = taken((order, is_first, is_real), busy)
        new = jax.vmap(draw_one, (None, 0, 0, 0))(
            outcomes, taken(known.state, busy - 1), row, first
        )
        written = jnp.where(real & (places < rows.size), row, rows.size)
        return outcomes.at[:, written].set(new.outcome.T, mode="drop"), put(known, places, new)

    like = jax.eval_shape(draw_one, *begin, order[0], is_first[0])
    empty = jax.tree.map(lambda own: jnp.zeros((rows.size, *own.shape), own.dtype), like)
    series = rows.context.series[order]
    begins_series = ~is_real | (series != earlier(series, -1))
    return side_by_side(step, (begin.outcomes, empty), begins_series)[1].drawn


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

    def draw_one(outcomes: Outcomes, state: PyTree, row: Codes, is_first: Mask) -> _DrawnRow:
        own, own_given = jax.tree.map(lambda a: a[..., row[None]], (eta, given))
        if lagged is not None and predictors is not None:
            found = predictors(lagged.given(outcomes, row[None]))
            own |= {name: jnp.broadcast_to(values, (1,)) for name, values in found.items()}

        def draw(eta: Predictors) -> Values:
            return law.draw(jax.random.fold_in(key, row), eta, rows.weights[row[None]] != 0)

        y, own, state = model.draw_next(draw, own, own_given, state, is_first)
        return _DrawnRow((y, own), outcomes_of(y, own.get("trials"), count)[:, 0], state)

    state = model.first_state({name: values[:1] for name, values in eta.items()})
    rows, eta, given = jax.tree.map(jnp.asarray, (rows, eta, given))
    walk = _row_by_row if current_target().is_cpu else _series_side_by_side
    drawn = walk(draw_one, _DrawState(jnp.zeros((count, rows.size)), state), rows, order)
    back = jnp.argsort(order)
    y, eta = jax.tree.map(lambda a: jnp.moveaxis(a[back, ..., 0], 0, -1), drawn)
    return jnp.where(rows.weights != 0, y, law.support.example), eta
