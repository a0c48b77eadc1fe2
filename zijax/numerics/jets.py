"""Teach autodiff the closed-form first and second derivatives of an elementwise function.

Differentiating a stable formula does not give a stable formula, and it repeats the costly
functions. A jet states the derivatives beside the value, so that all share the same work.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from zijax.numerics.arrays import Values

_Arguments = tuple[Sequence[Values], PyTree]
"""Those that vary, and the data."""


class Jet(NamedTuple):
    value: Values
    first: Sequence[Values]
    """One derivative for each argument."""
    second: Sequence[Sequence[Values]]


def scalar_jet(value: Values, first: Values, second: Values) -> Jet:
    return Jet(value, (first,), ((second,),))


def _along(
    slopes: Sequence[Values], tangents: Sequence[Values | SymbolicZero], like: Values
) -> Values:
    terms = [
        s * t for s, t in zip(slopes, tangents, strict=True) if not isinstance(t, SymbolicZero)
    ]
    return jnp.broadcast_to(reduce(jnp.add, terms), like.shape) if terms else jnp.zeros_like(like)


def from_jets(jets: Callable[..., Sequence[Jet]]) -> Callable[..., list[Values]]:
    """Turn `jets(*arguments, data=...)` into a function that returns the jets' values.

    `data` is held fixed. Derivatives beyond the second come from ordinary autodiff.
    """

    @partial(jax.jit, inline=True)  # so that it is traced once, and not for each derivative
    def evaluate(arguments: Sequence[Values], data: PyTree) -> Sequence[Jet]:
        return jets(*arguments) if data is None else jets(*arguments, data=data)

    @jax.custom_jvp
    def with_slopes(arguments: Sequence[Values], data: PyTree) -> list[tuple]:
        return [(jet.value, tuple(jet.first)) for jet in evaluate(arguments, data)]

    def with_slopes_rule(
        primals: _Arguments, tangents: _Arguments
    ) -> tuple[list[tuple], list[tuple]]:
        outputs, moved = evaluate(*primals), tangents[0]
        changes = [
            (
                _along(first, moved, value),
                tuple(_along(row, moved, slope) for row, slope in zip(second, first, strict=True)),
            )
            for value, first, second in outputs
        ]
        return [(jet.value, tuple(jet.first)) for jet in outputs], changes

    @jax.custom_jvp
    def values(arguments: Sequence[Values], data: PyTree) -> list[Values]:
        return [jet.value for jet in evaluate(arguments, data)]

    def values_rule(primals: _Arguments, tangents: _Arguments) -> tuple[list[Values], list[Values]]:
        outputs = with_slopes(*primals)
        return [v for v, _ in outputs], [_along(first, tangents[0], v) for v, first in outputs]

    with_slopes.defjvp(with_slopes_rule, symbolic_zeros=True)
    values.defjvp(values_rule, symbolic_zeros=True)

    def function(*arguments: Values, data: PyTree = None) -> list[Values]:
        dtype = jnp.result_type(float, *arguments, *jax.tree.leaves(data))
        return values([jnp.asarray(argument, dtype) for argument in arguments], data)

    return function
