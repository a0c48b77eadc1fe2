"""The maximum of a quadratic less a penalty, by Newton's steps in the groups that are not zero.

A group that a step would take through zero stops there. After a step in which none did, all the
groups whose gradient exceeds the penalty's slope come in at once. Every step gains.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from zijax.compilation.host import on_host
from zijax.features.penalties.curvature import Curvature, Stiffness
from zijax.features.penalties.groups import Forces, PointPenalty
from zijax.models.rows import Coefficients
from zijax.numerics import loops
from zijax.numerics.arrays import choose, epsilon
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.newton import Scalar

Count = Int[Array, ""] | int

_MOST_STEPS = 200
_MOST_TRIALS = 30
_JITTER = 1e-11
"""Of the information, so that collinear columns have a factor."""
_RIGID = 1e6
"""The most curvature against turning a group, as a multiple of the information."""
_LEAST_SHIFT = 0.004


class _ClippedStep(NamedTuple):
    tries: Count
    share: Scalar
    """Of Newton's step."""
    coef: Coefficients
    gradient: Coefficients
    cost: Scalar
    """The penalty there."""
    gain: Scalar
    """Zero if it is within rounding."""
    is_clipped: Bool[Array, ""]


class ActiveState(NamedTuple):
    steps: Count
    coef: Coefficients
    gradient: Coefficients
    """Of the quadratic."""
    cost: Scalar
    forces: Forces
    admits: Bool[Array, ""] | np.bool_
    """Whether groups may come in."""
    shift: Scalar
    """Added to the curvature where that alone has no maximum, as a share of the information."""
    is_done: Bool[Array, ""] | np.bool_


@dataclass(frozen=True)
class ActiveSet:
    curvature: Curvature
    damping: Scalar
    """More curvature, as a share of the information."""
    penalty: PointPenalty
    start: Coefficients
    gradient: Coefficients
    cost: Scalar
    forces: Forces
    """These three are at the start."""
    close: Scalar
    reach: Scalar
    """From the start, in any coefficient. A mixture's quadratic may have no top."""

    def init(self) -> ActiveState:
        yes, zero = np.True_, 0 * self.cost
        return ActiveState(0, self.start, self.gradient, self.cost, self.forces, yes, zero, ~yes)

    def _stiffness(self, forces: Forces, shift: Scalar) -> Stiffness:
        penalty, grouping, lengths = self.penalty, self.penalty.grouping, forces.lengths
        even = (self.damping + shift + _JITTER) * penalty.informations
        even = even if penalty.ridges is None else even + penalty.ridges
        bends = penalty.bends_at(lengths)
        if grouping.codes is None:
            return Stiffness(grouping, even - bends)
        # A short group is hard to turn, and one that comes in must follow its gradient.
        turning = xp.minimum(
            penalty.slopes_at(lengths) / (lengths + 1e-30), _RIGID * penalty.informations
        )
        turning = xp.where(grouping.sizes > 1, turning, -bends)
        diagonal, radial = map(grouping.spread, (even + turning, -bends - turning))
        return Stiffness(grouping, diagonal, radial, forces.directions)

    def _search(self, state: ActiveState, step: Coefficients) -> _ClippedStep:
        """Shorter and shorter steps, which do not pass over the first group that reaches zero."""
        penalty, grouping, lengths = self.penalty, self.penalty.grouping, state.forces.lengths
        outward = grouping.sums(state.forces.directions * step)
        falls = (outward < 0) & (penalty.slopes > 0)
        stops = xp.where(falls, lengths / -outward, xp.inf)
        damping = self.damping * grouping.spread(penalty.informations)
        rounding = 16 * epsilon(step) * state.cost

        def at(tries: Count, share: Scalar) -> _ClippedStep:
            stopped = stops <= share
            coef = xp.where(grouping.spread(stopped), 0, state.coef + share * step)
            move, cost = coef - state.coef, penalty(coef)
            change = self.curvature.times(move) + damping * move
            gain = xp.sum(move * (state.gradient - change / 2)) - (cost - state.cost)
            gradient = state.gradient - change
            gain = gain * (xp.abs(gain) > rounding)
            return _ClippedStep(tries, share, coef, gradient, cost, gain, xp.any(stopped))

        def shorter(last: _ClippedStep) -> _ClippedStep:
            first, share = xp.min(xp.where(stops > 0, stops, xp.inf)), last.share / 3
            return at(
                last.tries + 1, xp.where((share < first) & (first < last.share), first, share)
            )

        whole = at(0, self.reach / xp.maximum(xp.max(xp.abs(step)), self.reach))
        if on_host() and whole.gain >= 0:
            return whole
        return loops.while_loop(
            lambda own: ~(own.gain >= 0) & (own.tries < _MOST_TRIALS), shorter, whole
        )

    def _moved(self, state: ActiveState, step: Coefficients) -> ActiveState:
        found = self._search(state, step)
        forces = self.penalty.forces(found.coef, found.gradient)
        is_far = xp.max(xp.abs(found.coef - self.start)) > 0.99 * self.reach
        worst, earlier = xp.max(forces.violations), xp.max(state.forces.violations)
        is_stuck = (found.gain == 0) & state.admits & ~found.is_clipped & (worst > 0.9 * earlier)
        moved = ActiveState(
            state.steps + 1,
            found.coef,
            found.gradient,
            found.cost,
            forces,
            ~found.is_clipped,
            state.shift / 2 * (state.shift > _LEAST_SHIFT),
            is_far | is_stuck | (worst <= self.close),
        )
        return choose(found.gain >= 0, moved, state._replace(is_done=np.True_))

    def step(self, state: ActiveState) -> ActiveState:
        forces, penalty = state.forces, self.penalty
        enters = state.admits & (forces.violations > 0)
        free = penalty.grouping.spread((forces.lengths > 0) | (penalty.slopes == 0) | enters)
        step = self.curvature.solve(free, self._stiffness(forces, state.shift), forces.net)
        return loops.cond(
            xp.isfinite(xp.sum(step)),
            lambda: self._moved(state, step),
            lambda: state._replace(
                steps=state.steps + 1, shift=xp.maximum(4 * state.shift, 4 * _LEAST_SHIFT)
            ),
        )

    def is_running(self, state: ActiveState) -> ArrayLike:
        return ~state.is_done & (state.steps < _MOST_STEPS)
