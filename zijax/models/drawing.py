"""Responses of rows that depend on each other: all at once if possible, and else in time order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from zijax.families.base import Family
from zijax.features.gee.equations import Working
from zijax.features.mixed.latent import Latent
from zijax.features.series.filtered import Filtered, beginnings
from zijax.models.dependent import in_time_order, law_of
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values, choose
from zijax.solvers.taylor import moved

Columns = dict[str, Float[Array, " rows"]]


class Lagged(NamedTuple):
    """The columns of a model whose terms read earlier responses."""

    columns: Columns
    sources: list[dict[str, Int[Array, " rows"]]]
    """For each column of the response, its lags: the row that gives each row's value, or -1 where
    the value in `columns` holds."""

    def given(self, outcomes: Float[Array, "responses rows"], rows: Any = slice(None)) -> Columns:
        columns = {name: jnp.asarray(values)[rows] for name, values in self.columns.items()}
        for outcome, lags in zip(outcomes, self.sources, strict=True):
            for name, source in lags.items():
                source = jnp.asarray(source)[rows]
                columns[name] = jnp.where(source >= 0, outcome[source], columns[name])
        return columns


def outcomes_of(y: Values, trials: Any, count: int) -> Float[Array, "responses rows"]:
    """The columns that the left side of the formula names."""
    return y if y.ndim == 2 else jnp.stack([y, trials - y] if count == 2 else [y])


class Given(NamedTuple):
    """What the past of the rows has settled."""

    shift: Any = None
    """The random effects, in place of new ones."""
    states: Any = None
    """A filter's state at each row; those at the beginnings of series are used."""


def draw_rows(
    model: Family,
    rows: Rows,
    coef: Coefficients,
    key: PRNGKeyArray,
    lagged: Lagged | None = None,
    predictors: Callable[[Columns], Predictors] | None = None,
    given: Given | None = None,
) -> tuple[Values, Predictors]:
    """The responses, and the predictors that they were drawn at.

    With `lagged`, `predictors` gives the linear predictors of any rows from their columns.
    """
    law, eta, (shift, states) = law_of(model), rows.predictors(model, coef), given or Given()
    eta = {name: jnp.broadcast_to(values, (rows.size,)) for name, values in eta.items()}
    random: tuple[str, ...] = ()
    if isinstance(model, Latent):
        (key, own), random = jax.random.split(key), model.random_parts
        field = model.field(rows, coef)
        shift = field.shift(field.draw(own)) if shift is None else shift
    if isinstance(model, Working):
        return law.quantile(model.uniforms(key, rows), eta), eta
    if lagged is None and not isinstance(model, Filtered):
        eta = moved(eta, random, shift)
        return law.sample(key, eta), eta

    order, count = in_time_order(rows), len(lagged.sources) if lagged else 1

    def step(carried: tuple, place: tuple) -> tuple[tuple, tuple]:
        (outcomes, state), (row, fresh) = carried, place
        own, own_shift, entry = jax.tree.map(lambda a: a[..., row[None]], (eta, shift, states))
        if lagged is not None and predictors is not None:
            found = predictors(lagged.given(outcomes, row[None]))
            own |= {name: jnp.broadcast_to(values, (1,)) for name, values in found.items()}
        own = moved(own, random, own_shift)
        if isinstance(model, Filtered):
            inputs = model.inputs(own, model.from_family(own))
            state = choose(fresh, model.begin(inputs) if entry is None else entry, state)
            own[model.moving_part] = model.predictor(state, inputs)
        y = law.draw(jax.random.fold_in(key, row), own, rows.weights[row[None]] != 0)
        if isinstance(model, Filtered):
            state = model.after(state, inputs, y)
        outcomes = outcomes.at[:, row].set(outcomes_of(y, own.get("trials"), count)[:, 0])
        return (outcomes, state), (y, own)

    state = None
    if isinstance(model, Filtered):
        first = {name: values[:1] for name, values in eta.items()}
        state = model.begin(model.inputs(first, model.from_family(first)))
    rows, eta, shift, states = jax.tree.map(jnp.asarray, (rows, eta, shift, states))
    begin = (jnp.zeros((count, rows.size)), state)
    drawn = lax.scan(step, begin, (order, beginnings(rows, order)))[1]
    back = jnp.argsort(order)
    y, eta = jax.tree.map(lambda a: jnp.moveaxis(a[back, ..., 0], 0, -1), drawn)
    return jnp.where(rows.weights != 0, y, law.support.example), eta
