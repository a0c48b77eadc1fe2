"""A whole fit on arrays: climb, then say where the climb ended and what it determined."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import epsilon
from zijax.solvers.derivatives import Matrix, Quadratic, expand
from zijax.solvers.newton import MAX_STEPS, Scalar, Solution, Spectrum, maximize
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import Status, first_status, reached_supremum


class Maximum(eqx.Module):
    """The end of a fit, in the coordinates of the designs that it was given."""

    coef: Coefficients
    loglik: Scalar
    covariance: Matrix
    """The inverse of the observed information, over the directions that are not flat."""
    flat: Matrix
    """The same over the flat directions: how loosely they hold each coefficient."""
    status: Int[Array, ""]
    steps: Int[Array, ""]
    limits: Int[Array, " parts"]
    """For each part, the status that it alone would give."""

    def undetermined(
        self, gradients: Float[Array | np.ndarray, "functions coefficients"]
    ) -> Bool[Array, " functions"]:
        """Which linear functions of the coefficients move along a flat direction."""
        looseness = ((gradients @ self.flat) * gradients).sum(-1)
        return looseness > 10 * ((gradients @ self.covariance) * gradients).sum(-1)


def typical_weight(rows: Rows) -> Scalar:
    """Tolerances are in units of this, so that tiny weights do not look like a flat likelihood."""
    return jnp.minimum(1, jnp.max(rows.weights))


def invert(spectrum: Spectrum, unit: Scalar) -> tuple[Matrix, Matrix, Matrix]:
    """The regular and flat parts of the inverse information, and the projector on the flat."""
    curvatures, directions = spectrum.curvatures, spectrum.directions
    threshold = max(1e-5, epsilon(curvatures) ** 0.4)
    is_flat = ~(curvatures > threshold)

    def outer(axes: Matrix, sizes: Array) -> Matrix:
        return jnp.matmul(axes * sizes, axes.T, precision="highest")

    inverse = 1 / (unit * jnp.maximum(curvatures, 1e-3 * threshold))
    return (
        outer(directions, jnp.where(is_flat, 0, inverse)),
        outer(directions, jnp.where(is_flat, inverse, 0)),
        outer(spectrum.axes, is_flat.astype(inverse.dtype)),
    )


def _limits(
    model: Family, rows: Rows, solution: Solution, projector: Matrix
) -> Int[Array, " parts"]:
    def sides_seen(block: Rows) -> Array:
        eta = block.predictors(model, solution.coef)
        edges = model.at_edge(eta)
        kinds = [[eta[p] > 0, eta[p] <= 0, edges.get(p, False)] for p in model.parts]
        return jnp.array([[k & (block.weights != 0) for k in of] for of in kinds]).any(axis=-1)

    above, below, at_edge = rows.total(sides_seen).T
    member = np.zeros((len(model.parts), solution.coef.size), projector.dtype)
    for row, span in zip(member, rows.spans(model).values(), strict=True):
        row[span] = 1
    flatness = jnp.sum(member * jnp.diagonal(projector), axis=1)
    shared = jnp.sum(member[:, :, None] * (1 - member[:, None]) * projector**2, axis=(1, 2)) > 1e-2
    one_sided = (flatness > member.sum(axis=1) - 0.5) & ~(above & below)
    boundary = shared | one_sided | np.array([part == "dispersion" for part in model.parts])
    # A fit that has not gone far along its flat directions is on a ridge, not on its way out.
    travelled = jnp.sum(projector * solution.coef * solution.coef[:, None]) > 2.5**2
    return first_status(
        (at_edge, Status.BOUNDARY),
        (flatness < 1e-2, Status.CONVERGED),
        (~travelled, Status.UNIDENTIFIED),
        (boundary, Status.BOUNDARY),
        otherwise=Status.SEPARATION,
    )


def conclude(model: Family, rows: Rows, solution: Solution) -> Maximum:
    """Tell an interior maximum from a supremum at infinity, by the flat directions."""
    covariance, flat, projector = invert(solution.spectrum, typical_weight(rows))
    limits = _limits(model, rows, solution, projector)
    reached = reached_supremum(solution.status)
    return Maximum(
        coef=solution.coef,
        loglik=jnp.where(solution.status == Status.NOT_FINITE.value, jnp.nan, solution.local.value),
        covariance=jnp.where(reached, covariance, jnp.nan),
        flat=jnp.where(reached, flat, 0),
        status=lax.select(reached, jnp.max(limits), solution.status),
        steps=solution.steps,
        limits=limits,
    )


def _with_second_look(
    climb: Callable[[Coefficients], Solution], start: Coefficients, unit: Scalar
) -> Solution:
    """If a climb ends on a plateau, come back from it and climb again.

    Far out, a slope that points back inside is too small to see, and would pass for a boundary.
    """
    climb = jax.jit(climb)  # traced once, for its shapes and for the loop

    def attempt(state: tuple) -> tuple:
        count, start, best, _ = state
        new = climb(start)
        higher = new.local.value > best.local.value + 1e-6 * unit
        better = (count == 0) | (higher & (new.status == Status.CONVERGED.value))
        scale, projector = new.spectrum.scale, invert(new.spectrum, unit)[2]
        again = (count == 0) & (new.status == Status.CONVERGED.value) & (jnp.trace(projector) > 0.5)
        return (
            count + 1,
            new.coef - projector @ (scale * new.coef) / scale,
            jax.tree.map(lambda a, b: jnp.where(better, a, b), new, best),
            again,
        )

    nothing = jax.tree.map(jnp.zeros_like, climb.eval_shape(start))
    return lax.while_loop(lambda state: state[-1], attempt, (0, start, nothing, True))[2]


def estimate(
    model: Family,
    rows: Rows,
    start: Coefficients | None = None,
    max_steps: Int[Array, ""] | int = MAX_STEPS,
    confirm: Bool[Array, ""] | bool = False,
    *,
    near: bool = False,
) -> Maximum:
    """Maximize the likelihood of `rows`, whose columns are of moderate size.

    `near` says that the start is the estimate from similar data, and will not overshoot.
    """
    if start is None:
        start = least_squares_start(model, rows)
    rows, unit = rows.prepared_for(model), typical_weight(rows)

    def climb(start: Coefficients) -> Solution:
        return maximize(lambda coef: expand(model, rows, coef), start, max_steps, unit, confirm)

    return conclude(model, rows, climb(start) if near else _with_second_look(climb, start, unit))


def rough_estimate(model: Family, sample: Rows) -> Coefficients:
    """A start for a large problem, from a sample of its rows.

    A weak pull towards the least-squares start keeps a rare level, which the sample may
    separate, from running off.
    """
    anchor, unit = least_squares_start(model, sample), typical_weight(sample)
    sample = sample.prepared_for(model)

    def objective(coef: Coefficients) -> Quadratic:
        value, gradient, information = expand(model, sample, coef)
        pull, offset = 0.1 * unit, coef - anchor
        return Quadratic(
            value - 0.5 * pull * offset @ offset,
            gradient - pull * offset,
            information + pull * jnp.eye(coef.size, dtype=coef.dtype),
        )

    return maximize(objective, anchor, 50, unit).coef
