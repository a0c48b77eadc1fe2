"""The climb over the smoothing parameters, with a penalized climb inside each of its steps."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from zijax.features.additive.criteria import Criterion, Ridges
from zijax.features.additive.scan import scan
from zijax.numerics import loops
from zijax.numerics.arrays import choose
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.estimate import Solver
from zijax.solvers.maximum import invert
from zijax.solvers.newton import Solution, decompose, maximize
from zijax.solvers.restriction import Point
from zijax.solvers.status import Status, reached_supremum

_MOST_STEPS = 200
_LEAST_GAIN = 1e-7
_FAILED = -1e100
_SMOOTH_END = 8.0

Outer = Float[Array, " outer"]
"""The logs of the chosen parameters over their first values, and then the held coordinates."""


class _Place(NamedTuple):
    outer: Outer
    point: Point
    """The penalized fit there."""
    bare: Quadratic
    status: Int[Array, ""]
    steps: Int[Array, ""]
    local: Quadratic
    """Of the criterion."""
    correction: Matrix
    """What the steps so far show `local.information` to lack."""


class _State(NamedTuple):
    """Between climbs."""

    tries: Any
    outer: Outer
    begin: _Place
    best: _Place
    height: Float[Array, ""]
    steps: Int[Array, ""]
    choice_covariance: Matrix
    again: Any


def _status_of(found: Solution, unit: Float[Array, ""]) -> Int[Array, ""]:
    """A climb that stalls on a gentle slope is at a kink or a jump, which is a top all the same."""
    curvatures = xp.abs(xp.diagonal(found.local.information)) + unit
    steep = xp.max(found.local.gradient**2 / curvatures) > 4 * unit
    unfinished = (found.status == Status.MAX_STEPS.value) | steep
    return xp.where(
        unfinished, xp.maximum(found.status, Status.MAX_STEPS.value), found.memory.status
    )


def _corrected(before: _Place, outer: Outer, local: Quadratic) -> Matrix:
    """Powell's symmetric secant update. What long steps show does not hold at their end."""
    step, known = outer - before.outer, (before.local.information + local.information) / 2
    missed = before.local.gradient - local.gradient - (known + before.correction) @ step
    square = xp.maximum(step @ step, 1e-10)
    half = xp.outer(missed - 0.5 * step * (missed @ step) / square, step) / square
    updated = before.correction + xp.where(square > 1e-10, half + half.T, 0)
    return xp.where(square < 0.5, updated, 0)


@dataclass(frozen=True)
class Search:
    criterion: Criterion
    roughness: Ridges
    first: Float[Array, " penalties"]
    solver: Solver

    @property
    def _held(self) -> np.ndarray:
        return np.flatnonzero(self.criterion.likelihood.free == 0)

    def _parameters(self, outer: Outer) -> Float[Array, " penalties"]:
        chosen = self.criterion.chosen
        return xp.set_at(
            self.first, chosen, xp.asarray(self.first)[chosen] * xp.exp(outer[: len(chosen)])
        )

    def _visit(self, outer: Outer, before: _Place) -> tuple[Quadratic, _Place]:
        criterion, likelihood = self.criterion, self.criterion.likelihood
        ridges = self._ridges(outer)
        # It starts at other parameters' fit, which may have run off.
        climbed = dataclasses.replace(self.solver, confirm=False, near=False).find_maximum(
            likelihood.replace(ridge=xp.sum(ridges, axis=0)),
            xp.set_at(before.point, self._held, outer[len(criterion.chosen) :]),
        )
        bare, covariance = (
            likelihood.bare(climbed.coef),
            invert(climbed.spectrum, likelihood.unit)[0],
        )
        local = criterion(ridges, climbed.coef, bare, covariance)
        lost = reached_supremum(climbed.status) & ~local.finite
        status = xp.where(lost, Status.NOT_FINITE.value, climbed.status)
        correction = _corrected(before, outer, local)
        # A failure is never kept, unless it comes first, and then it ends the climb.
        reported = choose(
            reached_supremum(status),
            local._replace(information=local.information + correction),
            (Quadratic(xp.asarray(_FAILED), xp.zeros_like(outer), xp.eye(outer.size))),
        )
        return reported, _Place(outer, climbed.coef, bare, status, climbed.steps, local, correction)

    def _ridges(self, outer: Outer) -> Ridges:
        return self._parameters(outer)[:, None] * self.roughness

    def _climb(self, state: _State) -> _State:
        """One climb, of which the top is kept if it is the first or the highest."""
        unit = self.criterion.likelihood.unit
        found = maximize(
            self._visit, state.outer, _MOST_STEPS, unit, False, state.begin, _LEAST_GAIN
        )
        top = found.memory._replace(status=_status_of(found, unit))
        value = xp.where(reached_supremum(top.status), found.local.value, _FAILED)
        higher = value > state.height + 1e-4 * unit
        best, height = choose((state.tries == 0) | higher, (top, value), (state.best, state.height))
        steps = state.steps + found.steps
        return state._replace(
            tries=state.tries + 1, best=best, height=height, steps=steps, again=higher
        )

    def _plan_next(self, state: _State, first: _State) -> _State:
        """`state.again` comes in as whether the last climb got higher."""
        count, best, tied = (
            len(self.criterion.chosen),
            state.best,
            self.criterion.likelihood.reparameterization is not None,
        )
        if not count:
            return state._replace(again=False)
        peak, promising, choice_covariance = scan(
            self.criterion, self._ridges, best.outer[:count], best.point, best.bare
        )
        # A rough curve can escape its penalty by shrinking while a tie's slope grows.
        afresh = (state.tries == 1) & (~state.again | tied)
        untried = state.again | ((state.tries == 2) & tied)
        smooth_end = xp.set_at(first.outer, slice(count), _SMOOTH_END)
        return state._replace(
            outer=xp.where(afresh, smooth_end, xp.set_at(best.outer, slice(count), peak)),
            begin=choose(afresh, first.begin, best),
            choice_covariance=choice_covariance,
            again=afresh | (promising & untried & (state.tries < count + 2)),
        )

    def _first_state(self, start: Point) -> _State:
        outer = xp.concatenate([xp.zeros(len(self.criterion.chosen)), start[self._held]])
        square, zero = xp.zeros((outer.size, outer.size)), xp.int32(0)
        coef = xp.zeros_like(self.criterion.likelihood.coef(start))
        bare = Quadratic(xp.zeros(()), coef, coef * coef[:, None])
        local = Quadratic(xp.zeros(()), xp.zeros_like(outer), square)
        nowhere = _Place(outer + xp.inf, start, bare, zero, zero, local, square)
        no_doubt = xp.zeros((start.size, start.size))
        return _State(0, outer, nowhere, nowhere, xp.asarray(_FAILED), zero, no_doubt, True)

    def __call__(self, start: Point) -> tuple[Float[Array, " penalties"], Solution, Matrix]:
        """The parameters, the penalized fit there, and what their choice adds to its covariance."""
        likelihood, first = self.criterion.likelihood, self._first_state(start)
        state = loops.while_loop(
            lambda state: state.again,
            lambda state: self._plan_next(self._climb(state), first),
            first,
        )
        best, parameters = state.best, self._parameters(state.best.outer)
        whole = likelihood.replace(ridge=parameters @ self.roughness, free=None)
        local = whole.from_bare(best.point, best.bare)
        spectrum = decompose(local.information, best.point, likelihood.unit)
        steps = xp.where(reached_supremum(best.status), state.steps, best.steps)
        return (
            parameters,
            Solution(best.point, local, spectrum, steps, best.status),
            state.choice_covariance,
        )
