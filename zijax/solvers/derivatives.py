"""The log-likelihood's derivatives: autodiff by the few predictors, then X' diag(w) X."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zijax.families.base import Family
from zijax.models.banded import Banded
from zijax.models.dependent import Joint
from zijax.models.rows import BLOCK_ROWS, Coefficients, Design, Rows
from zijax.models.stacked import Stacked, dense
from zijax.numerics.arrays import Predictors, Values, cast, once

Matrix = Float[Array, "coefficients coefficients"]


class Quadratic(NamedTuple):
    """A function near a point: its value, its gradient and minus its Hessian."""

    value: Float[Array, ""]
    gradient: Coefficients
    information: Matrix

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value + jnp.sum(self.gradient) + jnp.sum(self.information))


class Slope(NamedTuple):
    """The same, with only the diagonal of the matrix."""

    value: Float[Array, ""]
    gradient: Coefficients
    diagonal: Coefficients


def row_derivatives(
    log_density: Callable[[Any, Predictors], Values],
    parts: tuple[str, ...],
    response: Any,
    eta: Predictors,
) -> tuple[Values, dict[str, Values], dict[tuple[str, str], Values]]:
    """Each row's value, and its first and second derivatives by the predictors of `parts`."""
    free = {part: eta[part] for part in parts}

    # The log-density is elementwise, so moving a whole predictor by 1 gives every row's own
    # derivative. Forward mode keeps a constant predictor scalar, so that its special functions
    # run once, and it passes through the loops that sum a series.
    def along(change: Callable, part: str) -> Any:
        # XLA would multiply out the zeros of a unit vector; the others' tangents are symbolic here.
        still = jax.tree.map(jnp.zeros_like, free)
        move = (still[part],), (jnp.ones_like(still[part]),)
        return jax.jvp(lambda moved: change(still | {part: moved}), *move)[1]

    def first_derivatives(free: Predictors) -> tuple[dict[str, Values], Values]:
        value, change = jax.linearize(lambda free: log_density(response, {**eta, **free}), free)
        return {part: along(change, part) for part in parts}, value

    first, change, value = jax.linearize(first_derivatives, free, has_aux=True)
    second: dict[tuple[str, str], Values] = {}
    for index, part in enumerate(parts):
        moved = along(change, part)
        second |= {(other, part): moved[other] for other in parts[: index + 1]}
    return value, first, second


def column_sums(design: Design | None, values: Values) -> Float[Array, " columns"]:
    """X' v."""
    if isinstance(design, Banded):
        return design.sums(values)
    if isinstance(design, Stacked):
        return jnp.concatenate([column_sums(block, values) for block in design.blocks])
    return (
        jnp.sum(values)[None] if design is None else jnp.matmul(design, values, precision="highest")
    )


def cross_product(
    left: Design | None, values: Values, right: Design | None
) -> Float[Array, "left right"]:
    """X' diag(v) Z."""
    if right is None:
        return column_sums(left, values)[:, None]
    if left is None:
        return column_sums(right, values)[None, :]
    if isinstance(left, Stacked) or isinstance(right, Stacked):
        lefts, rights = (getattr(design, "blocks", [design]) for design in (left, right))
        return jnp.block([[cross_product(a, values, b) for b in rights] for a in lefts])
    if isinstance(left, Banded) and isinstance(right, Banded):
        return left.gram(values) if left is right else left.crossed(values, right)
    if isinstance(left, Banded):
        return left.sums(dense(right) * values)
    if isinstance(right, Banded):
        return right.sums(left * values).T
    if len(left) < len(right):
        return cross_product(right, values, left).T
    # A product for each column runs faster than one of matrices, but takes longer to compile.
    if 0 < len(right) <= (4 if right.shape[-1] <= BLOCK_ROWS else 8):
        return jnp.stack([column_sums(left, values * column) for column in right], axis=1)
    return jnp.einsum("in,jn->ij", left * values, right, precision="highest")


def sum_rows(
    rows: Rows, first: Mapping[str, Values], second: Mapping[tuple[str, str], Values]
) -> tuple[Coefficients, Matrix]:
    """The weighted gradient and Hessian by coefficients, from those by predictors."""
    designs, parts = rows.designs, list(first)
    blocks = {
        (a, b): cross_product(designs[a], once(rows.weigh(values)), designs[b])
        for (a, b), values in second.items()
    }
    return (
        jnp.concatenate([column_sums(designs[part], rows.weigh(first[part])) for part in parts]),
        jnp.block(
            [[blocks[a, b] if (a, b) in blocks else blocks[b, a].T for b in parts] for a in parts]
        ),
    )


def _derivatives(block: Rows, model: Family, coef: Coefficients) -> tuple[Values, dict, dict]:
    eta = block.predictors(model, coef)
    value, first, second = row_derivatives(model.log_density, model.parts, block.response, eta)
    return block.weigh(value), {part: first[part] for part in model.parts}, second


def _expand(block: Rows, model: Family, coef: Coefficients) -> Quadratic:
    values, first, second = _derivatives(block, model, coef)
    gradient, hessian = sum_rows(block, first, second)
    return Quadratic(jnp.sum(values), gradient, -hessian)


def _expand_single(block: Rows, model: Family, coef: Coefficients) -> Quadratic:
    return cast(_expand(*cast((block, model, coef), jnp.float32)), coef.dtype)


def joint_near(model: Joint, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], Array]:
    """The log-likelihood of prepared rows, exact up to its second derivatives at `coef`."""
    by_unit, copies = model.near(rows, coef), model.copies(rows)
    return lambda coef: jnp.sum(copies * by_unit(coef))


def expand(model: Family, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
    """The log-likelihood of prepared rows around `coef`.

    With `single`, each block is computed in float32, and only their sum in the type of `coef`.
    """
    if isinstance(model, Joint):
        (value, gradient), change = jax.linearize(
            jax.value_and_grad(joint_near(model, rows, coef)), coef
        )
        hessian = lax.map(lambda move: change(move)[1], jnp.eye(coef.size, dtype=coef.dtype))
        return Quadratic(value, gradient, -(hessian + hessian.T) / 2)
    return rows.total(_expand_single if single else _expand, model, coef)


def _slope(block: Rows, model: Family, coef: Coefficients) -> Slope:
    values, first, second = _derivatives(block, model, coef)

    def squared(leaf: Array) -> Array:
        return leaf**2 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    designs, squares = block.designs, jax.tree.map(squared, block.designs)
    return Slope(
        jnp.sum(values),
        jnp.concatenate([column_sums(designs[p], block.weigh(first[p])) for p in first]),
        -jnp.concatenate([column_sums(squares[p], block.weigh(second[p, p])) for p in first]),
    )


def slope(model: Family, rows: Rows, coef: Coefficients) -> Slope:
    return rows.total(_slope, model, coef)


def _log_likelihood(block: Rows, model: Family, coef: Coefficients) -> Float[Array, ""]:
    return jnp.sum(block.weigh(model.log_density(block.response, block.predictors(model, coef))))


def log_likelihood(model: Family, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
    """The log-likelihood of prepared rows."""
    if isinstance(model, Joint):
        return joint_near(model, rows, coef)(coef)
    return rows.total(_log_likelihood, model, coef)


def _score_products(block: Rows, model: Family, coef: Coefficients) -> Matrix:
    _, first, pairs = _derivatives(block, model, coef)
    return sum_rows(block, first, {(a, b): first[a] * first[b] for a, b in pairs})[1]


def score_products(model: Family, rows: Rows, coef: Coefficients) -> Matrix:
    """The weighted sum of the outer products of the prepared rows' scores."""
    return rows.total(_score_products, model, coef)


def cluster_scores(
    model: Family, rows: Rows, coef: Coefficients, clusters: Int[Array, " rows"], count: int
) -> Float[Array, "coefficients clusters"]:
    """The weighted sum of the scores of each cluster's prepared rows."""
    first = _derivatives(rows, model, coef)[1]
    members = Banded(clusters, jnp.ones((1, rows.size), coef.dtype), (0,), count)
    return jnp.concatenate(
        [cross_product(rows.designs[part], rows.weigh(first[part]), members) for part in first]
    )


def row_scores(model: Family, rows: Rows, coef: Coefficients) -> Float[Array, "coefficients rows"]:
    """The gradient of each prepared row's log-likelihood, before weighting."""
    eta = rows.predictors(model, coef)
    _, first, _ = row_derivatives(model.log_density, model.parts, rows.response, eta)
    scores = [
        first[part][None] if (design := rows.designs[part]) is None else dense(design) * first[part]
        for part in model.parts
    ]
    return jnp.where(rows.weights != 0, jnp.concatenate(scores), 0)
