"""The log-likelihood's derivatives: autodiff by the few predictors, then X' diag(w) X."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.compilation.host import on_host
from zijax.compilation.target import current_target
from zijax.families.base import Family
from zijax.models.banded import Banded
from zijax.models.rows import BLOCK_ROWS, Coefficients, Design, Rows
from zijax.models.stacked import Stacked, dense
from zijax.numerics.arrays import Values, cast
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.numerics.xla import computed_once
from zijax.solvers.gpu_sums import gpu_sums, suits_gpu_sums
from zijax.solvers.row_derivatives import density_derivatives, log_densities

Matrix = Float[Array, "coefficients coefficients"]

_PANEL, _MOST_PANELS = 32, 6


class Quadratic(NamedTuple):
    """A function near a point: its value, its gradient and minus its Hessian."""

    value: Float[Array, ""]
    gradient: Coefficients
    information: Matrix

    @property
    def finite(self) -> Bool[Array, ""]:
        return xp.isfinite(self.value + xp.sum(self.gradient) + xp.sum(self.information))


class Slope(NamedTuple):
    """The same, with only the diagonal of the matrix."""

    value: Float[Array, ""]
    gradient: Coefficients
    diagonal: Coefficients


def column_sums(design: Design | None, values: Values) -> Float[Array, " columns"]:
    """X' v."""
    if isinstance(design, Banded):
        return design.sums(values)
    if isinstance(design, Stacked):
        return xp.concatenate([column_sums(block, values) for block in design.blocks])
    return (
        xp.sum(values)[None] if design is None else xp.matmul(design, values, precision="highest")
    )


def _symmetric_product(design: Float[Array, "columns rows"], values: Values) -> Matrix | None:
    """X' diag(v) X from about half its products, if that is quicker."""
    width = len(design)
    if on_host():
        if width < _PANEL or (np.min(values, initial=0) < 0) == (np.max(values, initial=0) > 0):
            return None
        root = design * np.sqrt(np.abs(values))
        return np.sign(np.sum(values)) * (root @ root.T)  # which BLAS knows to be symmetric
    if width < 2 * _PANEL or not current_target().is_cpu:
        return None
    count = min(width // _PANEL, _MOST_PANELS)
    panels = [
        jnp.einsum("in,jn->ij", design[start:end] * values, design[:end], precision="highest")
        for start, end in pairwise(k * width // count for k in range(count + 1))
    ]
    lower = jnp.concatenate([jnp.pad(one, ((0, 0), (0, width - one.shape[1]))) for one in panels])
    return jnp.tril(lower) + jnp.tril(lower, -1).T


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
        return xp.block([[cross_product(a, values, b) for b in rights] for a in lefts])
    if isinstance(left, Banded) and isinstance(right, Banded):
        return left.gram(values) if left is right else left.crossed(values, right)
    if isinstance(left, Banded):
        return left.sums(dense(right) * values)
    if isinstance(right, Banded):
        return right.sums(left * values).T
    if len(left) < len(right):
        return cross_product(right, values, left).T
    if left is right and (half := _symmetric_product(left, values)) is not None:
        return half
    if on_host():
        return left @ (right * values).T
    # A product for each column runs faster than one of matrices, but takes longer to compile.
    if 0 < len(right) <= (4 if right.shape[-1] <= BLOCK_ROWS else 8):
        return xp.stack([column_sums(left, values * column) for column in right], axis=1)
    return xp.einsum("in,jn->ij", left * values, right, precision="highest")


def sum_rows(
    rows: Rows, first: Mapping[str, Values], second: Mapping[tuple[str, str], Values]
) -> tuple[Coefficients, Matrix]:
    """The weighted gradient and Hessian by coefficients, from those by predictors."""
    designs, parts = rows.designs, list(first)
    blocks = {
        (a, b): cross_product(designs[a], computed_once(rows.weigh(values)), designs[b])
        for (a, b), values in second.items()
    }
    return (
        xp.concatenate([column_sums(designs[part], rows.weigh(first[part])) for part in parts]),
        xp.block(
            [[blocks[a, b] if (a, b) in blocks else blocks[b, a].T for b in parts] for a in parts]
        ),
    )


def _derivatives(block: Rows, model: Family, coef: Coefficients) -> tuple[Values, dict, dict]:
    eta = block.predictors(model, coef)
    value, first, second = density_derivatives(model, block.response, eta)
    return block.weigh(value), {part: first[part] for part in model.parts}, second


def _expand(block: Rows, model: Family, coef: Coefficients) -> Quadratic:
    if suits_gpu_sums(block):
        value, gradient, hessian = gpu_sums(block, model, coef)
        return Quadratic(value, gradient, -hessian)
    values, first, second = _derivatives(block, model, coef)
    gradient, hessian = sum_rows(block, first, second)
    return Quadratic(xp.sum(values), gradient, -hessian)


def _expand_single(block: Rows, model: Family, coef: Coefficients) -> Quadratic:
    return cast(_expand(*cast((block, model, coef), jnp.float32)), coef.dtype)


def expand(model: Family, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
    """The log-likelihood of prepared, independent rows around `coef`.

    With `single`, each block is computed in float32, and only their sum in the type of `coef`.
    """
    return rows.total(_expand_single if single else _expand, model, coef)


def _gradient(block: Rows, model: Family, coef: Coefficients) -> Coefficients:
    # The predictors are rounded only after their sum, so that the errors cancel among the rows.
    model, eta = cast((model, block.predictors(model, coef)), block.weights.dtype)
    first = density_derivatives(model, block.response, eta).first
    scores = {part: block.weigh(first[part]).astype(coef.dtype) for part in model.parts}
    return xp.concatenate([column_sums(block.designs[p], computed_once(scores[p])) for p in scores])


def gradient(model: Family, rows: Rows, coef: Coefficients) -> Coefficients:
    """The density is computed in the type of the rows' weights, which may be float32."""
    return rows.total(_gradient, model, coef)


def _slope(block: Rows, model: Family, coef: Coefficients) -> Slope:
    values, first, second = _derivatives(block, model, coef)

    def squared(leaf: Array) -> Array:
        return leaf**2 if xp.issubdtype(leaf.dtype, xp.floating) else leaf

    designs, squares = block.designs, jax.tree.map(squared, block.designs)
    return Slope(
        xp.sum(values),
        xp.concatenate([column_sums(designs[p], block.weigh(first[p])) for p in first]),
        -xp.concatenate([column_sums(squares[p], block.weigh(second[p, p])) for p in first]),
    )


def slope(model: Family, rows: Rows, coef: Coefficients) -> Slope:
    return rows.total(_slope, model, coef)


def _log_likelihood(block: Rows, model: Family, coef: Coefficients) -> Float[Array, ""]:
    return xp.sum(block.weigh(log_densities(model, block.response, block.predictors(model, coef))))


def log_likelihood(model: Family, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
    """The log-likelihood of prepared, independent rows."""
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
    members = Banded(clusters, xp.ones((1, rows.size), coef.dtype), (0,), count)
    return xp.concatenate(
        [cross_product(rows.designs[part], rows.weigh(first[part]), members) for part in first]
    )


def row_scores(model: Family, rows: Rows, coef: Coefficients) -> Float[Array, "coefficients rows"]:
    """The gradient of each prepared row's log-likelihood, before weighting."""
    eta = rows.predictors(model, coef)
    _, first, _ = density_derivatives(model, rows.response, eta)
    scores = [
        first[part][None] if (design := rows.designs[part]) is None else dense(design) * first[part]
        for part in model.parts
    ]
    return xp.where(rows.weights != 0, xp.concatenate(scores), 0)
