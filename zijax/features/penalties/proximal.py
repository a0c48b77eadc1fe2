"""Damped proximal Newton steps, for penalties with a corner at zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from zijax.compilation.host import on_host
from zijax.compilation.jit import quick_jit
from zijax.features.penalties.groups import ByGroup, PenaltyGroups, PointPenalty
from zijax.models.rows import Coefficients
from zijax.numerics import loops
from zijax.numerics.arrays import choose
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.iteration import iterate
from zijax.solvers.newton import Scalar
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status, first_status

CLOSE = 1e-8
"""The violation of the optimality conditions that ends a fit, in standard scores of one row."""
_MOST_INNER = 2000
_LEAST_WIDTH = 64
_ADAPTING = 40  # steps in which the penalty may follow the information


def _violation(coef: Coefficients, gradient: Coefficients, levels: PointPenalty) -> Scalar:
    """The longest gradient that no subgradient of the penalty cancels."""
    groups, slopes = levels.groups, levels.slopes_at(coef)
    lengths, gradient = groups.lengths(coef), gradient - levels.ridges[groups.codes] * coef
    pulls = coef * xp.where(lengths > 0, slopes / lengths, 0)[groups.codes]
    left = groups.lengths(gradient - pulls) - xp.where(lengths > 0, 0, slopes)
    return xp.max(left / xp.sqrt(levels.informations))


class _Accelerated(NamedTuple):
    steps: Int[Array, ""] | int
    point: Coefficients
    ahead: Coefficients
    """Where momentum has carried it."""
    run: Scalar | float
    """The steps since the momentum was last dropped."""
    force: Scalar | float
    """The largest entry of the proximal gradient."""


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

    def advance(state: _Accelerated) -> _Accelerated:
        count, last, ahead, run, _ = state
        uphill = gradient - matrix @ (ahead - coef)
        new = groups.shrunk(ahead + rates[groups.codes] * uphill, rates * slopes)
        force = (new - ahead) / rates[groups.codes]
        run = xp.where(force @ (new - last) < 0, 0, run + 1)
        ahead = new + run / (run + 3) * (new - last)
        return _Accelerated(count + 1, new, ahead, run, xp.max(xp.abs(force)))

    def going(state: _Accelerated) -> Array:
        # A mixture's quadratic may have no top.
        return (
            (state.steps < _MOST_INNER)
            & (state.force > close)
            & (xp.max(xp.abs(state.point - coef)) < 3)
        )

    return loops.while_loop(going, advance, _Accelerated(0, coef, coef, 0.0, xp.inf)).point


def _maximize_quadratic(groups: PenaltyGroups, coef: Coefficients, *model: Array) -> Coefficients:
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


class _ProximalState(NamedTuple):
    coef: Coefficients
    local: Quadratic
    levels: PointPenalty
    violation: Scalar
    steps: Int[Array, ""]
    damping: Scalar


@dataclass(frozen=True)
class ProximalNewton:
    """A concave penalty is replaced by its tangent in each step (Zou and Li, 2008)."""

    objective: Callable[[Coefficients], Quadratic]
    """The mean log-likelihood."""
    levels_at: Callable[[Quadratic], PointPenalty]
    coupled: Matrix
    """1 where a step heeds the information's entry."""
    start: Coefficients
    local: Quadratic
    """The objective at the start."""
    max_steps: int | Array

    def init(self) -> _ProximalState:
        levels = self.levels_at(self.local)
        gap = _violation(self.start, self.local.gradient, levels)
        return _ProximalState(self.start, self.local, levels, gap, xp.int32(0), xp.zeros(()))

    def step(self, state: _ProximalState) -> _ProximalState:
        coef, local, levels, gap, steps, damping = state
        groups, ridges = levels.groups, levels.ridges[levels.groups.codes]
        matrix = self.coupled * local.information + xp.diag(
            ridges + damping * levels.informations[groups.codes]
        )
        close = xp.maximum(xp.minimum(0.03, gap) * gap, 0.03 * CLOSE) * xp.sqrt(
            xp.min(levels.informations)
        )
        trial = _maximize_quadratic(
            groups, coef, local.gradient - ridges * coef, matrix, levels.slopes_at(coef), close
        )
        found = self.objective(trial)
        gain = found.value - levels(trial) - local.value + levels(coef)
        better = found.finite & (gain >= -1e-13 * (1 + xp.abs(local.value)))
        coef, local = choose(better, (trial, found), (coef, local))
        levels = choose(steps < _ADAPTING, self.levels_at(local), levels)
        damping = xp.where(better, damping / 4, xp.maximum(8 * damping, 0.02))
        gap = _violation(coef, local.gradient, levels)
        return _ProximalState(coef, local, levels, gap, steps + 1, damping)

    def is_running(self, state: _ProximalState) -> Bool[Array, ""]:
        return (state.violation > CLOSE) & (state.steps < self.max_steps)

    def solve(self) -> Solution[Quadratic]:
        """Its `memory` is the penalty that it ended with."""
        end = iterate(self)
        status = first_status(
            (end.violation <= CLOSE, Status.CONVERGED), otherwise=Status.MAX_STEPS
        )
        return Solution(end.coef, end.local, end.steps, status, memory=end.levels)
