"""The search for the smoothing parameters: Newton's method, with a penalized fit in each step."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.features.additive.criteria import Criterion, Ridges
from zijax.features.additive.scan import scan
from zijax.numerics.arrays import choose
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.estimate import Solver
from zijax.solvers.iteration import iterate
from zijax.solvers.maximum import invert
from zijax.solvers.newton import decompose, maximize_with_memory
from zijax.solvers.restriction import Point
from zijax.solvers.solution import Solution
from zijax.solvers.status import Status, reached_supremum

_MOST_STEPS = 200
_LEAST_GAIN = 1e-7
_FAILED = -1e100
_SMOOTH_END = 8.0

Outer = Float[Array, " outer"]
"""The logs of the chosen parameters over their first values, and then the held coordinates."""


class _Evaluation(NamedTuple):
    """The criterion at some smoothing parameters."""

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


class _SearchState(NamedTuple):
    """Between runs of Newton's method."""

    tries: Int[Array, ""] | int
    outer: Outer
    begin: _Evaluation
    best: _Evaluation
    value_at_best: Float[Array, ""]
    steps: Int[Array, ""]
    choice_covariance: Matrix
    again: Bool[Array, ""] | bool


def _status_of(found: Solution[Quadratic], unit: Float[Array, ""]) -> Int[Array, ""]:
    """A run that stalls on a gentle slope is at a kink or a jump, which counts as a maximum."""
    curvatures = xp.abs(xp.diagonal(found.local.information)) + unit
    steep = xp.max(found.local.gradient**2 / curvatures) > 4 * unit
    unfinished = (found.status == Status.MAX_STEPS.value) | steep
    return xp.where(
        unfinished, xp.maximum(found.status, Status.MAX_STEPS.value), found.memory.status
    )


def _corrected(before: _Evaluation, outer: Outer, local: Quadratic) -> Matrix:
    """Powell's symmetric secant update. What long steps show does not hold at their end."""
    step, known = outer - before.outer, (before.local.information + local.information) / 2
    missed = before.local.gradient - local.gradient - (known + before.correction) @ step
    square = xp.maximum(step @ step, 1e-10)
    half = xp.outer(missed - 0.5 * step * (missed @ step) / square, step) / square
    updated = before.correction + xp.where(square > 1e-10, half + half.T, 0)
    return xp.where(square < 0.5, updated, 0)


@dataclass(frozen=True)
class _SmoothingSearch:
    """Each step maximizes the criterion, and then looks for another peak to start from."""

    criterion: Criterion
    roughness: Ridges
    first: Float[Array, " penalties"]
    solver: Solver
    initial: _SearchState

    def parameters_at(self, outer: Outer) -> Float[Array, " penalties"]:
        chosen = self.criterion.chosen
        return xp.set_at(
            self.first, chosen, xp.asarray(self.first)[chosen] * xp.exp(outer[: len(chosen)])
        )

    def _evaluate(self, outer: Outer, before: _Evaluation) -> tuple[Quadratic, _Evaluation]:
        criterion, likelihood = self.criterion, self.criterion.likelihood
        ridges = self._ridges(outer)
        # It starts at other parameters' fit, which may have run off.
        inner = dataclasses.replace(self.solver, confirm=False, near=False).find_maximum(
            likelihood.replace(ridge=xp.sum(ridges, axis=0)),
            xp.set_at(before.point, _held(criterion), outer[len(criterion.chosen) :]),
        )
        assert inner.spectrum is not None
        bare, covariance = (
            likelihood.bare(inner.coef),
            invert(inner.spectrum, likelihood.unit)[0],
        )
        local = criterion(ridges, inner.coef, bare, covariance)
        lost = reached_supremum(inner.status) & ~local.finite
        status = xp.where(lost, Status.NOT_FINITE.value, inner.status)
        correction = _corrected(before, outer, local)
        # A failure is never kept, unless it comes first, and then it ends the run.
        reported = choose(
            reached_supremum(status),
            local._replace(information=local.information + correction),
            (Quadratic(xp.asarray(_FAILED), xp.zeros_like(outer), xp.eye(outer.size))),
        )
        return reported, _Evaluation(
            outer, inner.coef, bare, status, inner.steps, local, correction
        )

    def _ridges(self, outer: Outer) -> Ridges:
        return self.parameters_at(outer)[:, None] * self.roughness

    def _maximize(self, state: _SearchState) -> _SearchState:
        """One run, whose maximum is kept if it is the first or the highest."""
        unit = self.criterion.likelihood.unit
        found = maximize_with_memory(
            self._evaluate, state.outer, state.begin, _MOST_STEPS, unit, least_gain=_LEAST_GAIN
        )
        top = found.memory._replace(status=_status_of(found, unit))
        value = xp.where(reached_supremum(top.status), found.local.value, _FAILED)
        higher = value > state.value_at_best + 1e-4 * unit
        best, value_at_best = choose(
            (state.tries == 0) | higher, (top, value), (state.best, state.value_at_best)
        )
        steps = state.steps + found.steps
        return state._replace(
            tries=state.tries + 1, best=best, value_at_best=value_at_best, steps=steps, again=higher
        )

    def _plan_next(self, state: _SearchState) -> _SearchState:
        """`state.again` comes in as whether the last run got higher."""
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
        smooth_end = xp.set_at(self.initial.outer, slice(count), _SMOOTH_END)
        return state._replace(
            outer=xp.where(afresh, smooth_end, xp.set_at(best.outer, slice(count), peak)),
            begin=choose(afresh, self.initial.begin, best),
            choice_covariance=choice_covariance,
            again=afresh | (promising & untried & (state.tries < count + 2)),
        )

    def init(self) -> _SearchState:
        return self.initial

    def step(self, state: _SearchState) -> _SearchState:
        return self._plan_next(self._maximize(state))

    def is_running(self, state: _SearchState) -> Bool[Array, ""] | bool:
        return state.again


def _held(criterion: Criterion) -> Int[np.ndarray, " held"]:
    """The coordinates that the criterion sets, and not the penalized fit."""
    return np.flatnonzero(criterion.likelihood.free == 0)


def _first_state(criterion: Criterion, start: Point) -> _SearchState:
    outer = xp.concatenate([xp.zeros(len(criterion.chosen)), start[_held(criterion)]])
    square, zero = xp.zeros((outer.size, outer.size)), xp.int32(0)
    coef = xp.zeros_like(criterion.likelihood.coef(start))
    bare = Quadratic(xp.zeros(()), coef, coef * coef[:, None])
    local = Quadratic(xp.zeros(()), xp.zeros_like(outer), square)
    nowhere = _Evaluation(outer + xp.inf, start, bare, zero, zero, local, square)
    no_doubt = xp.zeros((start.size, start.size))
    return _SearchState(0, outer, nowhere, nowhere, xp.asarray(_FAILED), zero, no_doubt, True)


def choose_smoothing(
    criterion: Criterion,
    roughness: Ridges,
    first: Float[Array, " penalties"],
    solver: Solver,
    start: Point,
) -> tuple[Float[Array, " penalties"], Solution[Quadratic], Matrix]:
    """The parameters, the penalized fit there, and what their choice adds to its covariance."""
    likelihood = criterion.likelihood
    search = _SmoothingSearch(criterion, roughness, first, solver, _first_state(criterion, start))
    state = iterate(search)
    best, parameters = state.best, search.parameters_at(state.best.outer)
    whole = likelihood.replace(ridge=parameters @ roughness, free=None)
    local = whole.from_bare(best.point, best.bare)
    spectrum = decompose(local.information, best.point, likelihood.unit)
    steps = xp.where(reached_supremum(best.status), state.steps, best.steps)
    solution = Solution(best.point, local, steps, best.status, spectrum)
    return parameters, solution, state.choice_covariance
