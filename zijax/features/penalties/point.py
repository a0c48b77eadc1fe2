"""The fit at one point of a path. It runs on the host.

With many columns, it is made in a working set of them, which the sequential strong rule chooses
(Tibshirani and others, 2012). One product then checks the optimality conditions of all the others,
and those that fail them join the set.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.features.penalties.groups import ByGroup, PenaltyGroups, PointPenalty
from zijax.features.penalties.objectives import Screened, Whole, WorkingSet
from zijax.features.penalties.proximal import CLOSE, ByPart, ProximalNewton, ProximalState
from zijax.models.rows import Coefficients

Source = Whole | Screened

_LEAST_INFORMATION = 0.01
"""Outside the main part. Near a boundary it would vanish, and take the penalty with it."""
_LEAST_NEWCOMERS = 48
"""A working set may gain so many groups at once, or half as many as it has."""
_PATIENCE = 20  # steps
_ROUGHLY = 1e-4
"""The violation at which a working set that is likely to grow is checked first."""


class Rule(NamedTuple):
    """How a penalty follows the informations: as polynomials in their roots, constant first."""

    groups: PenaltyGroups
    slopes: Float[np.ndarray, "2 groups"]
    ridges: Float[np.ndarray, "3 groups"] | None = None

    def select(self, chosen: Int[np.ndarray, " chosen"]) -> "Rule":
        ridges = None if self.ridges is None else self.ridges[:, chosen]
        return Rule(self.groups.select(chosen), self.slopes[:, chosen], ridges)

    def penalty(self, informations: ByPart) -> PointPenalty:
        groups, slopes, ridges = self
        roots = np.sqrt(own := _floored(informations)[groups.parts])
        ridge = None if ridges is None else ridges[0] + roots * (ridges[1] + roots * ridges[2])
        return groups.at(slopes[0] + roots * slopes[1], ridge, own)


def _floored(informations: ByPart) -> ByPart:
    found = np.maximum(np.abs(informations), _LEAST_INFORMATION)
    found[0] = max(abs(informations[0]), 1e-8)
    return found


class PointFit(NamedTuple):
    """Of all the coefficients, and not only of a working set."""

    coef: Coefficients
    value: float
    gradient: Coefficients
    informations: ByPart
    """Those that its penalty has."""
    slopes: ByGroup
    """Of that penalty."""
    converged: bool = False
    steps: int = 0
    has_grown: bool = False
    """Whether the strong rule had left out a group that was needed."""


class Point:
    """A fit on its way from the `last` one, or from a `guess` if that is better.

    It gives up if it stays far beyond the `most` coefficients at which the path ends.
    """

    def __init__(
        self,
        source: Source,
        rule: Rule,
        last: PointFit,
        guess: Coefficients | None,
        max_steps: int,
        most: float,
    ):
        self.source, self._rule, self._guess, self._max_steps = source, rule, guess, max_steps
        self.fit, self._is_wary = last._replace(steps=0, has_grown=False), last.has_grown
        self._most = most
        self._grouping = grouping = rule.groups.grouping
        self._working: Bool[np.ndarray, " groups"] = np.ones(len(grouping.sizes), bool)
        self._paused: tuple[ProximalNewton, ProximalState] | None = None
        if isinstance(source, Screened):
            slopes = rule.penalty(last.informations).slopes
            self._working = np.asarray((grouping.lengths(last.coef) > 0) | (slopes == 0))
            bars = np.minimum(np.maximum(2 * slopes - last.slopes, 0.7 * slopes), slopes)
            self._admit(grouping.lengths(last.gradient) / bars - 1)

    def _admit(self, excess: ByGroup) -> bool:
        """Takes in the groups whose excess is largest, and tells whether any has one."""
        (wanted,) = (~self._working & (excess > 0)).nonzero()
        room = max(_LEAST_NEWCOMERS, int(np.count_nonzero(self._working)) // 2)
        if len(wanted) > room:
            wanted = wanted[np.argpartition(-excess[wanted], room)[:room]]
        self._working[wanted] = True
        return len(wanted) > 0

    def _begin(self) -> tuple[ProximalNewton, ProximalState]:
        source, rule, last = self.source, self._rule, self.fit
        kept = np.asarray(self._grouping.spread(self._working))
        objective = WorkingSet(source, kept) if isinstance(source, Screened) else source
        rule = rule.select(self._working.nonzero()[0]) if isinstance(source, Screened) else rule
        start, local = last.coef[kept], None
        if self._guess is not None:
            guess, self._guess = self._guess[kept], None
            found, penalty = objective(guess), rule.penalty(last.informations)
            if found.value - penalty(guess) >= last.value - penalty(start) - 1e-10:
                start, local = guess, found
        local, close = local or objective(start), _ROUGHLY if self._is_wary else CLOSE
        solver = ProximalNewton(
            objective, rule.penalty, start, local, self._max_steps - last.steps, close
        )
        return solver, solver.init()

    def _is_beyond(self, state: ProximalState) -> bool:
        if state.steps < _PATIENCE:
            return False
        penalized = state.penalty.grouping.spread(state.penalty.slopes > 0)
        return int(np.count_nonzero(state.coef[penalized])) > 2 * self._most

    def advance(self) -> ProximalState:
        """Within the working set."""
        solver, state = self._paused or self._begin()
        steps = self.fit.steps - int(state.steps)
        while solver.is_running(state) and not self._is_beyond(state):
            state = solver.step(state)
        is_paused = CLOSE < state.violation <= solver.close and state.steps < solver.max_steps
        self._paused = (replace(solver, close=CLOSE), state) if is_paused else None
        coef, informations = np.zeros(len(self.fit.coef)), _floored(state.local.informations)
        coef[self._grouping.spread(self._working)] = state.coef
        informations[self._rule.groups.parts[self._working]] = state.penalty.informations
        self.fit = self.fit._replace(
            coef=coef,
            value=float(state.local.value),
            informations=informations,
            converged=bool(state.violation <= CLOSE and np.isfinite(state.local.value)),
            steps=steps + int(state.steps),
        )
        return state

    def is_done(self, gradient: Coefficients, rounding: ByPart) -> bool:
        """Given the gradient in all the coefficients. A group in doubt by rounding comes in."""
        penalty, groups = self._rule.penalty(self.fit.informations), self._rule.groups
        self.fit = self.fit._replace(gradient=gradient, slopes=penalty.slopes)
        if not (self.fit.converged or self._paused):
            return True
        most = self._grouping.lengths(
            np.abs(gradient) + groups.grouping.spread(rounding[groups.parts])
        )
        if self._admit((most - penalty.slopes) / np.sqrt(penalty.informations)):
            self.fit, self._paused, self._is_wary = self.fit._replace(has_grown=True), None, True
            return False
        return self._paused is None


def fit_together(points: Sequence[Point], is_exact: bool = False) -> list[PointFit]:
    """Their sources must share their designs. With `is_exact`, so are the fits' gradients."""
    pending = [*points]
    while pending:
        ends = [point.advance().local for point in pending]
        first, going = pending[0].source, []
        rough = first.columns.gradients(ends) if isinstance(first, Screened) else None
        for place, (point, end) in enumerate(zip(pending, ends, strict=True)):
            gradient, rounding = end.gradient, 0 * end.informations
            if rough is not None and isinstance(source := point.source, Screened):
                gradient = source.gradient(end) if is_exact else rough[place]
                rounding = source.rounding(end)
            if not point.is_done(gradient, rounding):
                going.append(point)
        pending = going
    return [point.fit for point in points]
