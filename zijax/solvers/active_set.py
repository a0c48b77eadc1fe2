"""Maximize within a polyhedron, by Newton's method on one face after another. It is for the host.

A climb that would cross a bound stops on it, and the bound then holds as an equation. At the top of
a face, a bound from which the function rises inwards is let go. So the function never falls, and it
is never evaluated outside, where it may have no value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from zijax.models.rows import Coefficients
from zijax.solvers.constraint import Objective
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.newton import decompose, maximize_with_memory
from zijax.solvers.polyhedron import TIGHT, Polyhedron, Vector, split_axes
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status

Held = Bool[np.ndarray, " constraints"]


class _Height(NamedTuple):
    point: Vector
    value: np.ndarray


class _Blocked(Exception):
    """Its arguments are the point that a climb reached, and the bound that it met there."""


def _on_face(local: Quadratic, normals: np.ndarray, unit: float) -> Quadratic:
    """Level and curved across the face, so that Newton's method does not leave it."""
    axes = split_axes(normals)[0]
    along = np.eye(len(local.gradient)) - (across := axes.T @ axes)
    information = along @ local.information @ along + unit * across
    return Quadratic(local.value, along @ local.gradient, information)


@dataclass
class _Climb:
    objective: Objective
    region: Polyhedron
    unit: float
    held: Held
    steps: int = -1

    def __call__(self, trial: Coefficients, best: _Height) -> tuple[Quadratic, _Height]:
        region, self.steps = self.region, self.steps + 1
        slack = region.slack(trial := region.on_face(self.held, np.asarray(trial)))
        if not (crossed := np.flatnonzero(~self.held & (slack < -TIGHT))).size:
            local = _on_face(self.objective(trial), region.normals[self.held], self.unit)
            return local, _Height(trial, np.asarray(local.value))
        before = np.maximum(region.slack(best.point)[crossed], 0)
        shares = before / (before - slack[crossed])
        local = self.objective(edge := best.point + shares.min() * (trial - best.point))
        if local.finite and local.value >= best.value - 1e-13 * (abs(best.value) + self.unit):
            raise _Blocked(edge, crossed[np.argmin(shares)])
        return local._replace(value=np.array(np.nan)), best

    def loosest(self, point: Vector) -> int | None:
        """The bound that costs most, if any holds the function down."""
        if not (self.held & ~self.region.is_equation).any():
            return None
        _, gradient, information = self.objective(point)
        places = np.flatnonzero(self.held)
        normals = self.region.normals[places]
        slopes = np.linalg.lstsq(normals.T, gradient, 1e-10)[0]
        bends = np.abs(np.sum(normals @ information * normals, axis=1)) + 1e-6 * self.unit
        gains = np.where(self.region.is_equation[places], 0, np.maximum(slopes, 0) ** 2 / bends)
        return int(places[np.argmax(gains)]) if gains.max() > 1e-13 * self.unit else None


def maximize_within(
    objective: Objective, region: Polyhedron, start: Vector, max_steps: int, unit: float
) -> Solution[Quadratic]:
    """From a point of the region. Its derivatives are those of the face on which it ends."""
    climb, point, topped = _Climb(objective, region, unit, region.is_equation.copy()), start, set()
    status = Status.MAX_STEPS
    while climb.steps < max_steps:
        best = _Height(point, np.array(-np.inf))
        try:
            found = maximize_with_memory(climb, point, best, max_steps - climb.steps - 1, unit)
        except _Blocked as blocked:
            point, bound = blocked.args
            climb.held[bound] = True
            continue
        point = region.on_face(climb.held, np.asarray(found.coef))
        if np.any(region.slack(point) < -TIGHT):  # its last small step is taken without a look
            point = found.memory.point
        # Only rounding leads back to a face, since the function has risen on the way.
        is_done = found.status != Status.CONVERGED or climb.held.tobytes() in topped
        topped.add(climb.held.tobytes())
        if is_done or (loosest := climb.loosest(point)) is None:
            status = Status(int(found.status))
            break
        climb.held[loosest] = False
    point = region.on_face(held := region.tight(point), point)
    local = _on_face(objective(point), region.normals[held], unit)
    information = local.information if local.finite else np.eye(len(point))
    steps, code = np.array([climb.steps, status], np.int32)
    return Solution(point, local, steps, code, decompose(information, point, unit))
