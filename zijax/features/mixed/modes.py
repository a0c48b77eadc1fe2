"""The most probable random effects, by Newton's method in all units at once."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
from jaxtyping import Int

from zijax.features.mixed.field import Field
from zijax.features.mixed.precision import Effects
from zijax.models.dependent import ByUnit
from zijax.numerics import loops
from zijax.numerics.arrays import epsilon
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.taylor import Stack, Taylor

_MOST_STEPS = 200
_FIRST_RADIUS = 2.0


class _NewtonState(NamedTuple):
    steps: Int[Array, ""]
    effects: Effects
    value: ByUnit
    step: Effects
    length: ByUnit
    """The most that the whole step would move a predictor."""
    radius: ByUnit
    """Of the trust region: the most that the next step may move one."""


def find_mode(
    field: Field, expand: Callable[[Stack], Taylor], start: Effects | None = None
) -> Effects:
    """NaN in a unit that did not get there. `expand` gives the log-densities after a shift."""
    (codes, count), owners, zeros = field.units, field.owners(), field.zeros()
    nothing = xp.zeros(count, zeros[0].dtype)
    close = epsilon(nothing) ** 0.38  # the last step, which is not checked, squares this error

    def merged(chosen: Array, new: Effects, old: Effects) -> Effects:
        return [xp.where(chosen[o], a, b) for o, a, b in zip(owners, new, old, strict=True)]

    def advance(state: _NewtonState) -> _NewtonState:
        taken = xp.minimum(state.length, state.radius)
        share = xp.where(state.length > 0, taken / state.length, 0)
        moves = zip(state.effects, state.step, owners, strict=True)
        trial = [effects + share[owner] * step for effects, step, owner in moves]
        local = expand(field.shift(trial))
        value = field.log_posterior(trial, local.value)
        step = field.factor(jax.tree.map(xp.negative, local.second), repair=True).solve(
            field.gradient(trial, local.first)
        )
        length = xp.max_at(nothing, codes, reduce(xp.maximum, map(xp.abs, field.shift(step))))
        # Rounding can hide the gain of a short step.
        better = xp.isfinite(value + length) & ((value >= state.value) | (taken < 1e-4))
        return _NewtonState(
            state.steps + 1,
            merged(better, trial, state.effects),
            xp.where(better, value, state.value),
            merged(better, step, state.step),
            xp.where(better, length, xp.where(state.steps == 0, xp.nan, state.length)),
            xp.where(better, xp.maximum(state.radius, 2 * taken), taken / 4),
        )

    def unfinished(state: _NewtonState) -> Array:
        return (state.steps == 0) | (xp.any(state.length > close) & (state.steps < _MOST_STEPS))

    begin = _NewtonState(
        xp.int32(0), start or zeros, nothing - xp.inf, zeros, nothing, nothing + _FIRST_RADIUS
    )
    end = loops.while_loop(unfinished, advance, begin)
    polished = [effects + step for effects, step in zip(end.effects, end.step, strict=True)]
    return merged(end.length < 1e-4, polished, [xp.full_like(u, xp.nan) for u in zeros])
