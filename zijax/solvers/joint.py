"""The derivatives of a likelihood whose rows are not independent.

Its rows cannot go to a kernel in blocks. So the host compiles one for all of them, as a function of
each row's predictors. That depends on the number of rows, but not on the columns of the designs.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.jit import unoptimized_jit
from zijax.families.kernels import Unprepared
from zijax.models.dependent import ByUnit, Joint, Wanted
from zijax.models.rows import Coefficients, Identity, Rows
from zijax.models.stacked import dense
from zijax.numerics.library import block_diagonal, xp

Scalar = Float[Array, ""]
Matrix = Float[Array, "coefficients coefficients"]
Moves = Float[Array | np.ndarray, "moves predictors"]

_MOVES = 16
"""The columns that one call of a kernel takes."""


class ByPredictors(NamedTuple):
    """The same problem, in which the family's parts have a coefficient for each row."""

    model: Joint
    rows: Rows
    coef: Float[np.ndarray, " predictors"]
    jacobian: Float[np.ndarray, "coefficients predictors"]

    @classmethod
    def of(
        cls, model: Joint, rows: Rows, coef: Coefficients, wanted: Wanted = "likelihood"
    ) -> "ByPredictors":
        eta, spans = rows.predictors(model, coef), rows.spans(model)
        designs, values, blocks = dict(rows.designs), [], []
        for part, design in ((part, rows.designs[part]) for part in model.parts):
            if part in model.constant_parts or (part in model.own_parts and design is None):
                values.append(coef[spans[part]])
                blocks.append(np.eye(len(values[-1])))
                continue
            designs[part] = Identity(rows.size)  # type: ignore[assignment]
            values.append(xp.broadcast_to(eta[part], rows.size))
            blocks.append(np.ones((1, rows.size)) if design is None else dense(design))
        offsets = {
            k: v for k, v in rows.offsets.items() if not isinstance(designs.get(k), Identity)
        }
        y = rows.response.y if isinstance(rows.response, Unprepared) else rows.response
        own = Rows(y, rows.weights, designs, offsets, context=rows.context)
        model = model.detached(rows.replace(response=Unprepared(y)), coef, wanted)
        return cls(model, own, np.concatenate(values), block_diagonal(*blocks))

    def along_columns(self, kernel: Callable[[Moves, np.int32], tuple]) -> tuple[PyTree, PyTree]:
        """`kernel` gives a result, and derivatives along some moves: here, each coefficient's."""
        found = []
        for start in range(0, len(self.jacobian), _MOVES):
            some = self.jacobian[start : start + _MOVES]
            moves = np.zeros((_MOVES, self.coef.size))
            moves[: len(some)] = some
            result, changes = jax.device_get(kernel(moves, np.int32(len(some))))
            found.append(jax.tree.map(itemgetter(slice(len(some))), changes))
        return result, jax.tree.map(lambda *pieces: np.concatenate(pieces), *found)


def along(change: Callable[[Array], PyTree], moves: Moves, count: Int[Array, ""]) -> PyTree:
    """A linear function of each of the first `count` moves."""

    def store(index: Array, found: PyTree) -> PyTree:
        return jax.tree.map(lambda all, one: all.at[index].set(one), found, change(moves[index]))

    shapes = jax.eval_shape(change, moves[0])
    empty = jax.tree.map(lambda like: jnp.zeros((len(moves), *like.shape), like.dtype), shapes)
    return lax.fori_loop(0, count, store, empty)


def _near(model: Joint, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], Scalar]:
    """The log-likelihood of prepared rows, exact up to its second derivatives at `coef`."""
    by_unit, copies = model.near(rows, coef), model.copies(rows)
    return lambda coef: jnp.sum(copies * by_unit(coef))


@unoptimized_jit
def _expansion_kernel(
    model: Joint, rows: Rows, coef: Coefficients, moves: Moves, count: Int[Array, ""]
) -> tuple[tuple[Scalar, Coefficients], Moves]:
    near = _near(model, rows.prepared_for(model), coef)
    result, change = jax.linearize(jax.value_and_grad(near), coef)
    return result, along(lambda move: change(move)[1], moves, count)


@unoptimized_jit
def _score_kernel(
    model: Joint, rows: Rows, coef: Coefficients, moves: Moves, count: Int[Array, ""]
) -> tuple[None, ByUnit]:
    change = jax.linearize(model.near(rows.prepared_for(model), coef), coef)[1]
    return None, along(change, moves, count)


def joint_expansion(model: Joint, rows: Rows, coef: Coefficients) -> tuple[Scalar, Array, Matrix]:
    """The log-likelihood of prepared rows, its gradient and minus its Hessian."""
    if on_host():
        own = ByPredictors.of(model, rows, coef)
        kernel = partial(_expansion_kernel, own.model, own.rows, own.coef)
        (value, gradient), bends = own.along_columns(kernel)
        gradient, hessian = own.jacobian @ gradient, bends @ own.jacobian.T
    else:
        near = _near(model, rows, coef)
        (value, gradient), change = jax.linearize(jax.value_and_grad(near), coef)
        hessian = lax.map(lambda move: change(move)[1], jnp.eye(coef.size, dtype=coef.dtype))
    return value, gradient, -(hessian + hessian.T) / 2


def _first_order_on_host(model: Joint, rows: Rows, coef: Coefficients) -> tuple[Scalar, Array]:
    own = ByPredictors.of(model, rows, coef)
    nothing = np.zeros((_MOVES, own.coef.size)), np.int32(0)
    value, gradient = jax.device_get(_expansion_kernel(own.model, own.rows, own.coef, *nothing)[0])
    return value, own.jacobian @ gradient


def joint_value(model: Joint, rows: Rows, coef: Coefficients) -> Scalar:
    if on_host():
        return _first_order_on_host(model, rows, coef)[0]
    return _near(model, rows, coef)(coef)


def joint_gradient(model: Joint, rows: Rows, coef: Coefficients) -> Coefficients:
    if on_host():
        return _first_order_on_host(model, rows, coef)[1]
    return jax.grad(_near(model, rows, coef))(coef)


def unit_scores(model: Joint, rows: Rows, coef: Coefficients) -> Float[Array, "coefficients units"]:
    """The gradient of each independent unit's log-likelihood."""
    if not on_host():
        return jax.jacfwd(model.near(rows, coef))(coef).T
    own = ByPredictors.of(model, rows, coef)
    return own.along_columns(partial(_score_kernel, own.model, own.rows, own.coef))[1]
