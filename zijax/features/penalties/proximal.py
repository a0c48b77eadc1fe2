"""Damped proximal Newton steps, for penalties with a corner at zero."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Int

from zijax.compilation.host import on_host
from zijax.compilation.jit import quick_jit
from zijax.features.penalties.groups import ByGroup, PenaltyGroups, PointPenalty
from zijax.models.rows import Coefficients
from zijax.numerics import loops
from zijax.numerics.arrays import choose
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.newton import Scalar

CLOSE = 1e-8
"""The breach of the optimality conditions that ends a climb, in standard scores of one row."""
_MOST_INNER = 2000
_LEAST_WIDTH = 64
_ADAPTING = 40  # steps in which the penalty may follow the information


class Climbed(NamedTuple):
    coef: Coefficients
    local: Quadratic
    """The mean log-likelihood."""
    levels: PointPenalty
    breach: Scalar
    steps: Int[Array, ""]


def breach(coef: Coefficients, gradient: Coefficients, levels: PointPenalty) -> Scalar:
    """The longest gradient that no subgradient of the penalty cancels."""
    groups, slopes = levels.groups, levels.slopes_at(coef)
    lengths, gradient = groups.lengths(coef), gradient - levels.ridges[groups.codes] * coef
    pulls = coef * xp.where(lengths > 0, slopes / lengths, 0)[groups.codes]
    left = groups.lengths(gradient - pulls) - xp.where(lengths > 0, 0, slopes)
    return xp.max(left / xp.sqrt(levels.informations))


@quick_jit
def _proximal_gradients(
    groups: PenaltyGroups,
    coef: Coefficients,
    gradient: Coefficients,
    matrix: Matrix,
    slopes: ByGroup,
    close: Scalar,
) -> Coefficients:
    """Of the quadratic less a group lasso, by accelerated proximal gradients with restarts."""
    scales = groups.sums(xp.abs(xp.diagonal(matrix))) / xp.maximum(groups.sizes, 1) + 1e-12
    roots = xp.sqrt(scales)[groups.codes]

    def stretch(_: int, vector: Coefficients) -> Coefficients:
        return matrix @ (vector / xp.linalg.norm(vector) / roots) / roots

    largest = xp.linalg.norm(lax.fori_loop(0, 20, stretch, 2 + xp.sin(xp.arange(coef.size) ** 2.0)))
    rates = 1 / (1.2 * xp.maximum(largest, 1) * scales)

    def advance(state: tuple) -> tuple:
        count, last, ahead, run, _ = state
        uphill = gradient - matrix @ (ahead - coef)
        new = groups.shrunk(ahead + rates[groups.codes] * uphill, rates * slopes)
        force = (new - ahead) / rates[groups.codes]
        run = xp.where(force @ (new - last) < 0, 0, run + 1)
        return count + 1, new, new + run / (run + 3) * (new - last), run, xp.max(xp.abs(force))

    def going(state: tuple) -> Array:
        # A mixture's quadratic may have no top.
        return (state[0] < _MOST_INNER) & (state[4] > close) & (xp.max(xp.abs(state[1] - coef)) < 3)

    return loops.while_loop(going, advance, (0, coef, coef, 0.0, xp.inf))[1]


def _top_of_model(groups: PenaltyGroups, coef: Coefficients, *model: Array) -> Coefficients:
    """As above. Those many tiny steps are too slow in NumPy, so the host compiles a few widths."""
    if not on_host():
        return _proximal_gradients.function(groups, coef, *model)
    size, (*arrays, close) = coef.size, model
    step = max(_LEAST_WIDTH, 1 << max(0, size.bit_length() - 3))
    width = step * (size // step + 1)

    def padded(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((width,) * values.ndim, values.dtype)
        whole[(slice(len(values)),) * values.ndim] = values
        return whole

    wide = jax.tree.map(padded, (groups, coef, *arrays))
    wide[0].codes[size:] = width - 1  # a group of their own, which nothing moves
    return _proximal_gradients.if_host(*wide, np.float64(close))[:size]


def climb(
    objective: Callable[[Coefficients], Quadratic],
    levels_at: Callable[[Quadratic], PointPenalty],
    coupled: Matrix,
    start: Coefficients,
    local: Quadratic,
    max_steps: int | Array,
) -> Climbed:
    """A concave penalty is replaced by its tangent in each step (Zou and Li, 2008).

    `coupled` is 1 where a step heeds the information's entry.
    """

    def advance(state: tuple[Climbed, Scalar]) -> tuple[Climbed, Scalar]:
        (coef, local, levels, gap, steps), damping = state
        groups, ridges = levels.groups, levels.ridges[levels.groups.codes]
        matrix = coupled * local.information + xp.diag(
            ridges + damping * levels.informations[groups.codes]
        )
        close = xp.maximum(xp.minimum(0.03, gap) * gap, 0.03 * CLOSE) * xp.sqrt(
            xp.min(levels.informations)
        )
        trial = _top_of_model(
            groups, coef, local.gradient - ridges * coef, matrix, levels.slopes_at(coef), close
        )
        found = objective(trial)
        gain = found.value - levels(trial) - local.value + levels(coef)
        better = found.finite & (gain >= -1e-13 * (1 + xp.abs(local.value)))
        coef, local = choose(better, (trial, found), (coef, local))
        levels = choose(steps < _ADAPTING, levels_at(local), levels)
        damping = xp.where(better, damping / 4, xp.maximum(8 * damping, 0.02))
        return Climbed(
            coef, local, levels, breach(coef, local.gradient, levels), steps + 1
        ), damping

    levels = levels_at(local)
    begin = Climbed(start, local, levels, breach(start, local.gradient, levels), xp.int32(0))
    return loops.while_loop(
        lambda s: (s[0].breach > CLOSE) & (s[0].steps < max_steps), advance, (begin, xp.zeros(()))
    )[0]
