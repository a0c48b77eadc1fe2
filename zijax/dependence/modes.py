"""The most probable random effects, by Newton's method in all units at once."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from zijax.dependence.field import Field
from zijax.dependence.precision import Effects
from zijax.dependence.taylor import Stack, Taylor
from zijax.models.dependent import ByUnit
from zijax.numerics.arrays import epsilon

_MOST_STEPS = 200
_FIRST_REACH = 2.0


class _State(NamedTuple):
    steps: Int[Array, ""]
    effects: Effects
    value: ByUnit
    step: Effects
    length: ByUnit
    """The most that the whole step would move a predictor."""
    reach: ByUnit


def find_mode(field: Field, expand: Callable[[Stack], Taylor]) -> Effects:
    """NaN in a unit that did not get there. `expand` gives the rows' log-densities after a shift.

    The climb always starts at zero. A mixture can have two modes, and with a warm start the
    likelihood would depend on the path.
    """
    (codes, count), owners, zeros = field.units, field.owners(), field.zeros()
    nothing = jnp.zeros(count, zeros[0].dtype)
    close = epsilon(nothing) ** 0.45

    def merged(chosen: Array, new: Effects, old: Effects) -> Effects:
        return [jnp.where(chosen[o], a, b) for o, a, b in zip(owners, new, old, strict=True)]

    def advance(state: _State) -> _State:
        taken = jnp.minimum(state.length, state.reach)
        share = jnp.where(state.length > 0, taken / state.length, 0)
        moves = zip(state.effects, state.step, owners, strict=True)
        trial = [effects + share[owner] * step for effects, step, owner in moves]
        local = expand(field.shift(trial))
        value = field.log_posterior(trial, local.value)
        step = field.factor(jax.tree.map(jnp.negative, local.second), repair=True).solve(
            field.gradient(trial, local.first)
        )
        length = nothing.at[codes].max(reduce(jnp.maximum, map(jnp.abs, field.shift(step))))
        # Rounding can hide the gain of a short step.
        better = jnp.isfinite(value + length) & ((value >= state.value) | (taken < 1e-4))
        return _State(
            state.steps + 1,
            merged(better, trial, state.effects),
            jnp.where(better, value, state.value),
            merged(better, step, state.step),
            jnp.where(better, length, jnp.where(state.steps == 0, jnp.nan, state.length)),
            jnp.where(better, jnp.maximum(state.reach, 2 * taken), taken / 4),
        )

    def unfinished(state: _State) -> Array:
        return (state.steps == 0) | (jnp.any(state.length > close) & (state.steps < _MOST_STEPS))

    begin = _State(jnp.int32(0), zeros, nothing - jnp.inf, zeros, nothing, nothing + _FIRST_REACH)
    end = lax.while_loop(unfinished, advance, begin)
    polished = [effects + step for effects, step in zip(end.effects, end.step, strict=True)]
    return merged(end.length < 1e-4, polished, [jnp.full_like(u, jnp.nan) for u in zeros])
