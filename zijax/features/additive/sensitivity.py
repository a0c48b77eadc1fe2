"""How the information changes with the coefficients, which takes third derivatives."""

from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import row_products
from zijax.numerics import linear
from zijax.numerics.arrays import Values, epsilon
from zijax.numerics.differences import gradient_at_zero, weighted_curvature
from zijax.numerics.library import xp
from zijax.solvers.derivatives import Matrix, column_sums
from zijax.solvers.joint import Joint
from zijax.solvers.row_derivatives import density_derivatives

_JOINT_STEP = 3e-3
_COLUMNS_A_GRADIENT = 16
"""With random effects, a gradient must find their modes, at the cost of so many Hessian columns."""


def _of_block(block: Rows, model: Family, coef: Coefficients, weights: Matrix) -> Coefficients:
    parts, spans, step = model.parts, block.spans(model), epsilon(coef) ** 0.25
    eta = block.predictors(model, coef)
    x = {
        part: xp.ones((1, block.size), coef.dtype) if design is None else design
        for part, design in block.designs.items()
    }
    leverages = {
        (a, b): (1 if a == b else 2) * row_products(x[a], weights[spans[a], spans[b]], x[b])
        for index, b in enumerate(parts)
        for a in parts[: index + 1]
    }

    def trace_term(move: Values) -> Values:
        moved = eta | {part: eta[part] + move[k] for k, part in enumerate(parts)}
        second = density_derivatives(model, block.response, moved).second
        return block.weigh(xp.asarray(sum(leverages[pair] * second[pair] for pair in second)))

    slopes = -gradient_at_zero(trace_term, len(parts), coef.dtype, step)
    return xp.concatenate(
        [column_sums(block.designs[part], slopes[k]) for k, part in enumerate(parts)]
    )


def _by_gradients(model: Joint, rows: Rows, coef: Coefficients, weights: Matrix) -> Coefficients:
    """Second differences of the gradient, along each eigenvector of the weights."""
    sizes, axes = linear.eigh(weights)
    return weighted_curvature(
        lambda at: model.gradient(rows, at), coef, axes.T, -sizes, _JOINT_STEP
    )


def _by_hessians(
    model: Joint, rows: Rows, coef: Coefficients, weights: Matrix, directions: Matrix
) -> Coefficients:
    """The projection on the span of the directions, from a difference along each axis of that."""
    lengths = xp.sqrt(xp.sum(directions**2, axis=1))
    directions = directions / xp.where(lengths > 0, lengths, 1)[:, None]
    axes = linear.eigh(directions.T @ directions)[1][:, -len(directions) :]

    def trace(move: Values) -> Values:
        return xp.sum(weights * model.expansion(rows, coef + axes @ move).information)

    return axes @ gradient_at_zero(trace, len(directions), coef.dtype, _JOINT_STEP)


def information_slopes(
    model: Family, rows: Rows, coef: Coefficients, weights: Matrix, directions: Matrix
) -> Coefficients:
    """The gradient of the sum of `weights` times the information, on prepared rows.

    It need only be right along the `directions`. It takes central differences of each row's second
    derivatives, since the families state only two derivatives in a form that does not cancel.
    """
    if isinstance(model, Joint):
        hessians = len(directions) * (1 + coef.size / _COLUMNS_A_GRADIENT)
        if model.has_random_effects and hessians < coef.size:
            return _by_hessians(model, rows, coef, weights, directions)
        return _by_gradients(model, rows, coef, (weights + weights.T) / 2)
    return rows.total(_of_block, model, coef, (weights + weights.T) / 2)
