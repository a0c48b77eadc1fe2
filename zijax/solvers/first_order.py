"""Climbs that need no Hessian: L-BFGS, and minibatch Adam to bring it near. Both are optax's."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from zijax.compilation.host import on_host
from zijax.numerics import loops
from zijax.numerics.library import xp
from zijax.solvers.chart import Point
from zijax.solvers.derivatives import Slope
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.newton import RUNNING, Scalar
from zijax.solvers.status import Status, first_status

_ROUND = 25  # steps between fresh scalings, which follow a coefficient that runs off
_LEAST_GAIN = 1e-10
_LEAST_CURVATURE = 1e-12
_BATCH_ROWS = 1024
_LEARNING_RATE = 0.05


class Ascent(NamedTuple):
    point: Point
    local: Slope
    steps: Int[Array, ""]
    status: Int[Array, ""]


def _curvatures(local: Slope, unit: Scalar) -> Point:
    """No less than the slope, so that no scaled step changes a predictor by more than 1."""
    return xp.maximum(xp.abs(local.diagonal), xp.abs(local.gradient)) + _LEAST_CURVATURE * unit


def _round(likelihood: Likelihood, at: Ascent, most: Any, tolerance: Scalar) -> tuple[Point, Array]:
    """L-BFGS in coordinates whose curvatures are 1 at the start."""
    import optax

    scale = lax.rsqrt(_curvatures(at.local, likelihood.unit))

    def both(move: Point) -> tuple[Scalar, Point]:
        value, gradient, _ = likelihood.slope(xp.asarray(at.point + scale * move))
        return jnp.where(jnp.isnan(value), jnp.inf, -value), -scale * gradient

    loss = jax.custom_vjp(lambda move: both(move)[0])
    loss.defvjp(both, lambda gradient, factor: (factor * gradient,))
    optimizer = optax.lbfgs(scale_init_precond=False)

    def step(state: tuple) -> tuple:
        count, move, value, gradient, memory = state
        update, memory = optimizer.update(
            gradient, memory, move, value=value, grad=gradient, value_fn=loss
        )
        value, gradient = (optax.tree.get(memory, name) for name in ("value", "grad"))
        return count + 1, move + update, value, gradient, memory

    def going(state: tuple) -> Array:
        return (state[0] < most) & (jnp.sum(state[3] ** 2) / 2 > 0.1 * tolerance)

    zero = jnp.zeros_like(at.point)
    begin = (jnp.int32(0), zero, -at.local.value, -scale * at.local.gradient, optimizer.init(zero))
    # On the host, optax's line search must run step by step, since it reads the rows.
    with jax.disable_jit() if on_host() else nullcontext():
        count, move, value, *_ = lax.while_loop(going, step, begin)
    move, count = xp.asarray(move), xp.asarray(count)
    return xp.where(xp.isfinite(value), at.point + scale * move, at.point), count


def lbfgs(likelihood: Likelihood, start: Point, max_steps: int) -> Ascent:
    """It ends when moving each coordinate alone would gain next to nothing in all."""
    unit = likelihood.unit
    tolerance = unit * _LEAST_GAIN * max(1, start.size / 100)

    def advance(last: Ascent) -> Ascent:
        first = last.steps < 0
        most = xp.where(first, 0, xp.minimum(_ROUND, max_steps - last.steps))
        point, count = _round(likelihood, last, most, tolerance)
        local, steps = likelihood.slope(point), last.steps + count + first
        gain, before = (
            xp.sum(q.gradient**2 / _curvatures(q, unit)) / 2 for q in (local, last.local)
        )
        stuck = ~first & (local.value <= last.local.value) & (gain >= before)
        status = first_status(
            (~xp.isfinite(local.value + gain), Status.NOT_FINITE),
            ((gain < tolerance) | (stuck & (gain < 1e-6 * unit)), Status.CONVERGED),
            (steps >= max_steps, Status.MAX_STEPS),
            (stuck, Status.STALLED),
            otherwise=RUNNING,
        )
        return Ascent(point, local, steps, status)

    nothing = Slope(xp.zeros((), start.dtype), xp.zeros_like(start), xp.ones_like(start))
    begin = Ascent(start, nothing, xp.int32(-1), xp.int32(RUNNING))
    return loops.while_loop(lambda state: state.status == RUNNING, advance, begin)


def adam(likelihood: Likelihood, start: Point) -> Point:
    """Two passes' worth of random minibatches, and at least 500, at a falling learning rate."""
    import optax

    rows = likelihood.rows
    count = max(500, 2 * rows.size // _BATCH_ROWS)
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, count))

    def step(state: tuple, index: Array) -> tuple[tuple, None]:
        point, memory = state
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), index)
        batch = rows.select(jax.random.randint(key, (_BATCH_ROWS,), 0, rows.size))
        batch = batch.replace(weights=batch.weights * (rows.size / _BATCH_ROWS), mesh=None)
        gradient = likelihood.replace(rows=batch).slope(point).gradient / likelihood.unit
        update, memory = optimizer.update(-jnp.nan_to_num(gradient, posinf=0, neginf=0), memory)
        return (point + update, memory), None

    point = lax.scan(step, (start, optimizer.init(start)), jnp.arange(count))[0][0]
    return jnp.where(likelihood.value(point) > likelihood.value(start), point, start)
