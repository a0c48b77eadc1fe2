"""Methods that need no Hessian: L-BFGS, and minibatch Adam to bring it near.

optax has both, but NumPy cannot run them, so each new formula would compile for seconds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.compilation.jit import unoptimized_jit
from zijax.numerics import loops
from zijax.numerics.arrays import choose, epsilon
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Slope
from zijax.solvers.iteration import iterate
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.newton import Scalar
from zijax.solvers.restriction import Point
from zijax.solvers.solution import Solution
from zijax.solvers.status import RUNNING, Status, first_status

_ROUND = 25  # steps between fresh scalings, which follow a coefficient that runs off
_MEMORY = 10
_MOST_TRIALS = 30
_LEAST_GAIN = 1e-10
_LEAST_CURVATURE = 1e-12
_BATCH_ROWS = 1024
_LEARNING_RATE = 0.05


def _curvatures(local: Slope, unit: Scalar) -> Point:
    """No less than the slope, so that no scaled step changes a predictor by more than 1."""
    return xp.maximum(xp.abs(local.diagonal), xp.abs(local.gradient)) + _LEAST_CURVATURE * unit


class _Trial(NamedTuple):
    """A point, in coordinates whose curvatures are 1 at the start of a round."""

    point: Point
    value: Scalar
    gradient: Point


class _LineSearch(NamedTuple):
    trials: Int[Array, ""]
    short: Scalar
    """The longest length that is known to raise the value."""
    long: Scalar
    """The shortest that is known not to."""
    best: _Trial
    is_done: Bool[Array, ""]


def _line_search(evaluate: Callable[[Point], _Trial], start: _Trial, direction: Point) -> _Trial:
    """Double or bisect the length until the Wolfe conditions hold. Failing that, stay."""
    rate = start.gradient @ direction
    rounding = 100 * epsilon(start.value) * xp.abs(start.value)

    def attempt(state: _LineSearch) -> _LineSearch:
        trials, short, long, best, _ = state
        length = xp.where(xp.isinf(long), xp.maximum(1, 2 * short), (short + long) / 2)
        new = evaluate(start.point + length * direction)
        gain, new_rate = new.value - start.value, new.gradient @ direction
        # Near the maximum rounding hides the gain, but not the slope (Hager and Zhang, 2005).
        rose = (gain >= 1e-4 * length * rate) | ((gain >= -rounding) & (new_rate >= -0.8 * rate))
        rose = rose & xp.isfinite(gain + new_rate)
        return _LineSearch(
            trials + 1,
            xp.where(rose, length, short),
            xp.where(rose, long, length),
            choose(rose, new, best),
            rose & (new_rate <= 0.9 * rate),
        )

    zero = xp.zeros_like(rate)
    begin = _LineSearch(xp.int32(0), zero, zero + np.inf, start, xp.asarray(False))
    return loops.while_loop(lambda s: ~s.is_done & (s.trials < _MOST_TRIALS), attempt, begin).best


class _History(NamedTuple):
    """The last steps, the newest first."""

    moves: Float[Array, "memory coefficients"]
    changes: Float[Array, "memory coefficients"]
    """How far each lowered the gradient."""
    weights: Float[Array, " memory"]
    """1 over the product of the two, or 0 for an empty place."""

    def after(self, old: _Trial, new: _Trial) -> "_History":
        move, change = new.point - old.point, old.gradient - new.gradient
        weight = xp.where(move @ change > 0, 1 / (move @ change), 0)
        pairs = zip((move, change, weight), self, strict=True)
        return _History(*(xp.concatenate([newest[None], past[:-1]]) for newest, past in pairs))

    def direction(self, gradient: Point) -> Point:
        """The two-loop recursion (Nocedal, 1980)."""

        def backwards(vector: Point, step: _History) -> tuple[Point, Scalar]:
            share = step.weights * (step.moves @ vector)
            return vector - share * step.changes, share

        def forwards(vector: Point, entry: tuple[_History, Scalar]) -> tuple[Point, None]:
            step, share = entry
            return vector + (share - step.weights * (step.changes @ vector)) * step.moves, None

        vector, shares = loops.scan(backwards, gradient, self)
        return loops.scan(forwards, vector, jax.tree.map(lambda a: a[::-1], (self, shares)))[0]


class _Round(NamedTuple):
    steps: Int[Array, ""]
    at: _Trial
    history: _History
    has_moved: Bool[Array, ""]


def _round(
    likelihood: Likelihood, at: Solution[Slope], most: Int[Array, ""], tolerance: Scalar
) -> tuple[Point, Int[Array, ""]]:
    """L-BFGS in coordinates whose curvatures are 1 at the start."""
    scale = xp.rsqrt(_curvatures(at.local, likelihood.unit))

    def evaluate(move: Point) -> _Trial:
        value, gradient, _ = likelihood.slope(at.coef + scale * move)
        return _Trial(move, value, scale * gradient)

    def step(state: _Round) -> _Round:
        old = state.at
        new = _line_search(evaluate, old, state.history.direction(old.gradient))
        has_moved = xp.any(new.point != old.point)
        return _Round(state.steps + 1, new, state.history.after(old, new), has_moved)

    def going(state: _Round) -> Bool[Array, ""]:
        is_steep = xp.sum(state.at.gradient**2) / 2 > 0.1 * tolerance
        return (state.steps < most) & state.has_moved & is_steep

    start = _Trial(xp.zeros_like(at.coef), at.local.value, scale * at.local.gradient)
    empty = xp.zeros((_MEMORY, at.coef.size), at.coef.dtype)
    begin = _Round(xp.int32(0), start, _History(empty, empty, empty[:, 0]), xp.asarray(True))
    end = loops.while_loop(going, step, begin)
    return at.coef + scale * end.at.point, end.steps


@dataclass(frozen=True)
class _LBFGS:
    """Each of its steps is a round of L-BFGS steps in one scaling."""

    likelihood: Likelihood
    start: Point
    max_steps: int
    unit: Scalar
    tolerance: Scalar

    def init(self) -> Solution[Slope]:
        start = self.start
        nothing = Slope(xp.zeros((), start.dtype), xp.zeros_like(start), xp.ones_like(start))
        return Solution(start, nothing, xp.int32(-1), xp.int32(RUNNING))

    def step(self, state: Solution[Slope]) -> Solution[Slope]:
        first, unit = state.steps < 0, self.unit
        most = xp.where(first, 0, xp.minimum(_ROUND, self.max_steps - state.steps))
        point, count = _round(self.likelihood, state, most, self.tolerance)
        local, steps = self.likelihood.slope(point), state.steps + count + first
        gain, before = (
            xp.sum(q.gradient**2 / _curvatures(q, unit)) / 2 for q in (local, state.local)
        )
        stuck = ~first & (local.value <= state.local.value) & (gain >= before)
        status = first_status(
            (~xp.isfinite(local.value + gain), Status.NOT_FINITE),
            ((gain < self.tolerance) | (stuck & (gain < 1e-6 * unit)), Status.CONVERGED),
            (steps >= self.max_steps, Status.MAX_STEPS),
            (stuck, Status.STALLED),
            otherwise=RUNNING,
        )
        return Solution(point, local, steps, status)

    def is_running(self, state: Solution[Slope]) -> Bool[Array, ""]:
        return state.status == RUNNING


def lbfgs(likelihood: Likelihood, start: Point, max_steps: int) -> Solution[Slope]:
    """It ends when moving each coordinate alone would gain next to nothing in all."""
    unit = likelihood.unit
    tolerance = unit * _LEAST_GAIN * max(1, start.size / 100)
    return iterate(_LBFGS(likelihood, start, max_steps, unit, tolerance))


@unoptimized_jit
def _minibatch(index: Int[Array, ""], size: Int[Array, ""]) -> Int[Array, " batch"]:
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), index)
    return jax.random.randint(key, (_BATCH_ROWS,), 0, size)


class _Adam(NamedTuple):
    point: Point
    mean: Point
    """A moving average of the gradients."""
    square: Point
    """And of their squares."""


def adam(likelihood: Likelihood, start: Point) -> Point:
    """Two passes' worth of random minibatches, and at least 500, at a falling learning rate.

    The constants are those of Kingma and Ba (2015).
    """
    rows = likelihood.rows
    count = max(500, 2 * rows.size // _BATCH_ROWS)

    def step(state: _Adam, index: Int[Array, ""]) -> tuple[_Adam, None]:
        batch = rows.select(_minibatch.if_host(index, rows.size))
        batch = batch.replace(weights=batch.weights * (rows.size / _BATCH_ROWS), mesh=None)
        gradient = likelihood.replace(rows=batch).slope(state.point).gradient / likelihood.unit
        gradient = xp.nan_to_num(gradient, posinf=0, neginf=0)
        mean, square = 0.9 * state.mean + 0.1 * gradient, 0.999 * state.square + 0.001 * gradient**2
        spread = xp.sqrt(square / (1 - 0.999 ** (index + 1))) + 1e-8
        rate = _LEARNING_RATE * (1 + xp.cos(np.pi * index / count)) / 2
        move = rate * mean / (1 - 0.9 ** (index + 1)) / spread
        return _Adam(state.point + move.astype(start.dtype), mean, square), None

    zero = xp.zeros_like(start)
    point = loops.scan(step, _Adam(start, zero, zero), xp.arange(count))[0].point
    return xp.where(likelihood.value(point) > likelihood.value(start), point, start)
