"""A likelihood whose rows are not independent, and its derivatives.

The host takes a model's own gradient where it has one. Otherwise it compiles a kernel for all the
rows, as a function of each row's predictors, which does not depend on the columns of the designs.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.jit import unoptimized_jit
from zijax.families import Family
from zijax.families.kernels import Unprepared
from zijax.models.dependent import ByUnit, Dependent
from zijax.models.rows import Coefficients, Context, Identity, Rows
from zijax.models.stacked import dense
from zijax.numerics.arrays import Predictors
from zijax.numerics.complex_step import slopes_along
from zijax.numerics.library import block_diagonal, xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic

if TYPE_CHECKING:
    from zijax.solvers.maximum import Maximum

Scalar = Float[Array, ""]
Moves = Float[Array | np.ndarray, "moves predictors"]

_MOVES = 16
"""The columns that one call of a kernel takes."""


class Joint(Dependent):
    """A model of dependent rows that has a likelihood. It gives `near` and `predictors_near`."""

    has_linear_predictors = False
    runs_on_host: ClassVar[bool] = False
    """Whether NumPy can run `gradient_near` and `predictors_near`. If not, `near` is compiled."""

    @property
    def can_stack(self) -> bool:
        """Whether copies of the rows under new levels and series would be independent data sets."""
        return False

    def gradient_near(
        self, rows: Rows, coef: Coefficients
    ) -> Callable[[Coefficients], tuple[ByUnit, Coefficients]]:
        """Each unit's log-likelihood and the gradient of their total, up to a complex step.

        The rows are prepared, and each has its own coefficient in each of the family's parts.
        """
        raise NotImplementedError

    def for_shares(self, context: Context) -> "Joint":
        """The model of each device's units, whose levels this context numbers from zero."""
        return self

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
        if on_host():
            value, gradient, hessian = _on_host(self, rows, coef, bends=True)
        else:
            value, gradient, hessian = rows.total_of_shares(_fused_expansion, self, coef)
        return Quadratic(value, gradient, -(hessian + hessian.T) / 2)

    def log_likelihood(self, rows: Rows, coef: Coefficients) -> Scalar:
        if on_host():
            return _on_host(self, rows, coef, bends=False)[0]
        return rows.total_of_shares(lambda own, model, at: _near(model, own, at)(at), self, coef)

    def gradient(self, rows: Rows, coef: Coefficients) -> Coefficients:
        if on_host():
            return _on_host(self, rows, coef, bends=False)[1]
        return rows.total_of_shares(
            lambda own, model, at: jax.grad(_near(model, own, at))(at), self, coef
        )

    def unit_scores(self, rows: Rows, coef: Coefficients) -> Float[Array, "coefficients units"]:
        """The gradient of each independent unit's log-likelihood, on prepared rows."""
        if not on_host():
            return jax.jacfwd(self.near(rows, coef))(coef).T
        own = ByPredictors.of(self, rows, coef)
        if self.runs_on_host:
            near = own.gradient_near
            return slopes_along(lambda at: near(at)[0], own.coef, own.jacobian)
        return along_moves(partial(_score_kernel, own.model, own.rows, own.coef), own.jacobian)[1]

    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], "Maximum"], max_steps: int
    ) -> "Maximum":
        return maximize(self, rows)

    def predictors(self, rows: Rows, coef: Coefficients) -> Predictors:
        return self.predictors_near(rows.prepared_for(self), coef)(coef)[0]

    def influences(self, rows: Rows, maximum: "Maximum") -> Float[Array, "coefficients units"]:
        centre, bread, _ = maximum.influence
        return bread @ self.unit_scores(rows.prepared_for(self), centre)


class ByPredictors(NamedTuple):
    """The same problem, in which the family's parts have a coefficient for each row."""

    model: Joint
    rows: Rows
    coef: Float[np.ndarray, " predictors"]
    jacobian: Float[np.ndarray, "coefficients predictors"]

    @classmethod
    def of(cls, model: Joint, rows: Rows, coef: Coefficients) -> "ByPredictors":
        eta, spans = rows.predictors(model, coef), rows.spans(model)
        designs, values = dict(rows.designs), []
        blocks: list[np.ndarray] = []
        for part, design in ((part, rows.designs[part]) for part in model.parts):
            if part in model.constant_parts or (part in model.own_parts and design is None):
                values.append(coef[spans[part]])
                blocks.append(np.eye(len(values[-1])))
                continue
            designs[part] = Identity(rows.size)  # type: ignore[assignment]
            values.append(xp.broadcast_to(eta[part], rows.size))
            blocks.append(np.ones((1, rows.size)) if design is None else np.asarray(dense(design)))
        offsets = {
            k: v for k, v in rows.offsets.items() if not isinstance(designs.get(k), Identity)
        }
        y = rows.response.y if isinstance(rows.response, Unprepared) else rows.response
        own = Rows(y, rows.weights, designs, offsets, context=rows.context)
        return cls(model, own, np.concatenate(values), block_diagonal(*blocks))

    @property
    def gradient_near(self) -> Callable[[Coefficients], tuple[ByUnit, Coefficients]]:
        return self.model.gradient_near(self.rows.prepared_for(self.model), self.coef)


def along_moves(kernel: Callable[[Moves, np.int32], tuple], moves: Moves) -> tuple[PyTree, PyTree]:
    """`kernel` gives a result, and derivatives along a fixed number of moves: here, along these."""
    found = []
    for start in range(0, max(1, len(moves)), _MOVES):
        some, padded = moves[start : start + _MOVES], np.zeros((_MOVES, moves.shape[1]))
        padded[: len(some)] = some
        result, changes = jax.device_get(kernel(padded, np.int32(len(some))))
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


def _fused_expansion(rows: Rows, model: Joint, coef: Coefficients) -> tuple[Scalar, Array, Matrix]:
    (value, gradient), change = jax.linearize(jax.value_and_grad(_near(model, rows, coef)), coef)
    hessian = lax.map(lambda move: change(move)[1], jnp.eye(coef.size, dtype=coef.dtype))
    return value, gradient, hessian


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


def _on_host(
    model: Joint, rows: Rows, coef: Coefficients, bends: bool
) -> tuple[Scalar, Array, Matrix]:
    """The log-likelihood and its gradient; and the Hessian, which is empty without `bends`."""
    own = ByPredictors.of(model, rows, coef)
    moves = own.jacobian if bends else np.zeros((0, own.coef.size))
    if model.runs_on_host:
        near = own.gradient_near
        by_unit, gradient = near(own.coef)
        value = model.copies(rows) @ by_unit
        changes = slopes_along(lambda at: near(at)[1], own.coef, moves) if bends else moves
    else:
        kernel = partial(_expansion_kernel, own.model, own.rows, own.coef)
        (value, gradient), changes = along_moves(kernel, moves)
    return value, own.jacobian @ gradient, changes @ own.jacobian.T
