"""The log-likelihood's derivatives: autodiff by the few predictors, then X' diag(w) X."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from zijax.families.base import Family
from zijax.models.banded import Banded, dense
from zijax.models.rows import Coefficients, Design, Rows
from zijax.numerics.arrays import Predictors, Values, once

Matrix = Float[Array, "coefficients coefficients"]


class Quadratic(NamedTuple):
    """A function near a point: its value, its gradient and minus its Hessian."""

    value: Float[Array, ""]
    gradient: Coefficients
    information: Matrix

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value + jnp.sum(self.gradient) + jnp.sum(self.information))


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
    def unit_move(part: str) -> dict[str, Values]:
        return {name: jnp.full_like(values, name == part) for name, values in free.items()}

    def first_derivatives(free: Predictors) -> tuple[dict[str, Values], Values]:
        value, change = jax.linearize(lambda free: log_density(response, {**eta, **free}), free)
        return {part: change(unit_move(part)) for part in parts}, value

    first, change, value = jax.linearize(first_derivatives, free, has_aux=True)
    second: dict[tuple[str, str], Values] = {}
    for index, part in enumerate(parts):
        moved = change(unit_move(part))
        second |= {(other, part): moved[other] for other in parts[: index + 1]}
    return value, first, second


def column_sums(design: Design | None, values: Values) -> Float[Array, " columns"]:
    """X' v."""
    if isinstance(design, Banded):
        return design.sums(values)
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
    if isinstance(left, Banded):
        return left.gram(values) if left is right else left.sums(dense(right) * values)
    if isinstance(right, Banded):
        return right.sums(left * values).T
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


def expand(model: Family, rows: Rows, coef: Coefficients) -> Quadratic:
    """The log-likelihood of prepared rows around `coef`."""

    def of_block(block: Rows) -> Quadratic:
        eta = block.predictors(model, coef)
        value, first, second = row_derivatives(model.log_density, model.parts, block.response, eta)
        gradient, hessian = sum_rows(block, {part: first[part] for part in model.parts}, second)
        return Quadratic(jnp.sum(block.weigh(value)), gradient, -hessian)

    return rows.total(of_block)


def log_likelihood(model: Family, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
    """The log-likelihood of prepared rows."""
    return rows.total(
        lambda b: jnp.sum(b.weigh(model.log_density(b.response, b.predictors(model, coef))))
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
