"""Derivatives for computations that autodiff cannot enter, or cannot reverse."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from zijax.errors import ModelError
from zijax.numerics.arrays import Predictors, Tree, Values, is_traced
from zijax.numerics.types import Array

Result = TypeVar("Result")
Arrays = list[Array]
_Tangents = Sequence[Array | SymbolicZero]


def constant(tree: Tree) -> Tree:
    """Without derivatives. Unlike `stop_gradient`, it leaves Python's numbers as they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def change(values: Array) -> Array:
    """Zero, with the derivatives of these values."""
    return values - lax.stop_gradient(values)


def _replaced(arrays: Sequence, places: Sequence[int], new: Sequence) -> list:
    by_place = dict(zip(places, new, strict=True))
    return [by_place.get(place, old) for place, old in enumerate(arrays)]


def traced_among(tree: Tree) -> tuple[Arrays, Callable[[Arrays], Tree]]:
    """Its traced leaves, and the tree with others in their place. That holds no tracer itself."""
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if is_traced(leaf)]
    known = _replaced(leaves, places, [None] * len(places))
    return [leaves[k] for k in places], lambda own: jax.tree.unflatten(
        structure, _replaced(known, places, own)
    )


def hoisted(function: Callable[[Tree], Result], example: Tree) -> tuple[Callable, Arrays]:
    """`function(argument, captured)`, and the traced arrays that it captured from outside."""
    program, shapes = jax.make_jaxpr(lambda own: function(own), return_shape=True)(example)
    (captured, constants), steps = traced_among(list(program.consts)), program.jaxpr

    def explicit(argument: Tree, captured: Arrays) -> Result:
        found = jax.core.eval_jaxpr(steps, constants(captured), *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return explicit, captured


def without_derivatives(function: Callable[[], Result]) -> Result:
    """Its result. Autodiff does not enter it, whatever traced arrays it captures."""
    explicit, captured = hoisted(lambda _: function(), None)
    return explicit(None, constant(captured))


def _moving(tangents: _Tangents) -> list[int]:
    return [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def differentiable_up_to(order: int, subject: str, tree: Tree) -> Tree:
    """The same arrays, by which a derivative of a higher order is refused."""
    refusal = (
        f"{subject} has no derivative of this order. Take finite differences of the last one that "
        "it has."
    )
    return refusing_beyond(order, refusal, tree)


def refusing_beyond(order: int, refusal: str, tree: Tree) -> Tree:
    """The same arrays. A derivative by them of a higher order raises this message."""

    @jax.custom_jvp
    def same(array: Array) -> Array:
        return array

    @same.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if order == 0:
            raise ModelError(refusal)
        return refusing_beyond(order - 1, refusal, primals[0]), tangents[0]

    def guarded(leaf: Array) -> Array:
        return same(leaf) if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(guarded, tree)


def first_changes(
    function: Callable[[Tree], Result], inputs: Tree, like: Result, subject: str
) -> Result:
    """Zeros `like` the function's result, with its first derivatives.

    The function is traced only if those are asked for, so it must capture no traced array.
    """
    shapes = jax.tree.map(jax.typeof, like)
    traced, rebuilt = traced_among(inputs)

    def nothing(_: Arrays) -> Result:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def rule(primals: tuple[Arrays], tangents: tuple[_Tangents]) -> tuple[Result, Result]:
        arrays, places = differentiable_up_to(0, subject, primals[0]), _moving(tangents[0])

        @jax.jit
        def of_moving(*own: Array) -> Result:
            return function(rebuilt(_replaced(arrays, places, own)))

        point, moves = ([side[k] for k in places] for side in (arrays, tangents[0]))
        return nothing(arrays), jax.jvp(of_moving, point, moves)[1]

    zeros = jax.custom_jvp(nothing)
    zeros.defjvp(rule, symbolic_zeros=True)
    return zeros(traced)


def _by_slopes(function: Callable[[Arrays], PyTree], elementwise: int) -> Callable:
    """So many of its arguments come first, in which each result has only its own element."""

    def slopes(place: int) -> Callable[[Arrays], PyTree]:
        def at(arrays: Arrays) -> PyTree:
            def along(move: Array) -> PyTree:
                return jax.jvp(
                    lambda own: function(_replaced(arrays, [place], [own])), (point,), (move,)
                )[1]

            point = jnp.asarray(arrays[place])  # a family's field may be a Python number
            if place < elementwise:
                return along(jnp.ones_like(point))
            moves = jnp.eye(point.size, dtype=point.dtype).reshape(-1, *point.shape)
            return jax.vmap(along)(moves)

        return _by_slopes(at, elementwise)

    def rule(primals: tuple[Arrays], tangents: tuple[_Tangents]) -> tuple[PyTree, PyTree]:
        (arrays,), (moves,) = primals, tangents
        value = reversible(arrays)
        total, structure = jax.tree.flatten(jax.tree.map(jnp.zeros_like, value))
        for place in _moving(moves):
            move = jnp.asarray(moves[place])
            for k, slope in enumerate(jax.tree.leaves(slopes(place)(arrays))):
                term = (
                    slope * move if place < elementwise else jnp.tensordot(move.ravel(), slope, 1)
                )
                total[k] = total[k] + term.astype(slope.dtype)
        return value, jax.tree.unflatten(structure, total)

    reversible = jax.custom_jvp(function)
    reversible.defjvp(rule, symbolic_zeros=True)
    return reversible


def through_loops(function: Callable[[Predictors], Result], eta: Predictors) -> Result:
    """An elementwise `function(eta)`, which reverse mode can differentiate despite its loops.

    Each slope is taken forwards: one for a whole predictor, and one for each traced number that
    the function captures, such as a family's field.
    """
    arrays: list[Values] = [jnp.asarray(values) for values in eta.values()]
    names, count = list(eta), len(arrays)
    explicit, captured = hoisted(lambda own: function(dict(zip(names, own, strict=True))), arrays)
    return _by_slopes(lambda own: explicit(own[:count], own[count:]), count)(arrays + captured)
