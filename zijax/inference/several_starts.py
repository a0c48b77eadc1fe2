"""Fit from several scattered starts in one batch, and keep the best maximum."""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from zijax.compilation.jit import quick_jit
from zijax.families import Family
from zijax.inference.fitted import Starts
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Values
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.parallel.devices import Devices
from zijax.parallel.padding import padded_size
from zijax.parallel.seeds import key_of, replicate_key
from zijax.problem.problem import Problem
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import reached_supremum


@partial(quick_jit, static_argnums=1)
def _noise(index: Int[Array, ""], size: int) -> Values:
    return jax.random.normal(replicate_key(key_of(0), index), (size,))


class _StartsPlan(NamedTuple):
    model: Family
    rows: Rows
    start: Coefficients | None
    solver: Solver


def _from_scattered_start(plan: _StartsPlan, index: Int[Array, ""]) -> Maximum:
    """Start 0 is the usual one. The others lie around it, by turns near and far."""
    model, rows, start, solver = plan
    spreads = [
        np.full(span.stop - span.start, 0.25 if part == model.parts[0] else 1.0)
        for part, span in rows.spans(model).items()
    ]
    spread = np.concatenate(spreads) * xp.where(index == 0, 0, 2.0 ** (index % 4))
    noise = _noise(index, padded_size(len(spread)))
    return estimate(model, rows, start, solver, spread * xp.asarray(noise)[: len(spread)])


def best_of(
    problem: Problem,
    rows: Rows,
    start: Coefficients | None,
    solver: Solver,
    count: int,
    devices: Devices,
) -> tuple[Maximum, Starts]:
    width = problem.rows.width if solver.hessian else math.isqrt(problem.rows.width)
    ends = run_replicates(
        _from_scattered_start,
        _StartsPlan(problem.model, rows, start, solver),
        count,
        working_bytes=64 * problem.rows.size + 160 * width**2,
        output_bytes=8 * (2 * width * (width + 1) + solver.max_steps),
        label="starts",
        devices=devices,
    )
    heights = np.where(reached_supremum(ends.status), ends.loglik, -np.inf)
    # Of equal maxima, the first: extra starts then change nothing unless they find a better one.
    best = np.argmax(heights >= heights.max() - 1e-6)
    tried = Starts(np.asarray(ends.loglik), np.asarray(ends.status), np.asarray(ends.steps))
    return jax.tree.map(lambda leaf: leaf[best], ends), tried
