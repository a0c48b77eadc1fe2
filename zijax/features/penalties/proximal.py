"""Damped proximal Newton steps, for penalties with a corner at zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jaxtyping import Bool, Float, Int, PyTree

from zijax.compilation.host import on_host
from zijax.features.penalties.acceleration import History
from zijax.features.penalties.active_set import ActiveSet, ActiveState
from zijax.features.penalties.curvature import Curvature
from zijax.features.penalties.groups import Forces, PointPenalty
from zijax.models.rows import Coefficients
from zijax.numerics.arrays import choose
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.iteration import iterate
from zijax.solvers.newton import Scalar

ByPart = Float[Array, " parts"]

CLOSE = 1e-8
"""The violation of the optimality conditions that ends a fit, in standard scores of one row."""
_ADAPTING = 40  # steps in which the penalty may follow the information
_ROUGH = 150  # steps that may take a rough curvature
_REACH = 3.0
"""The longest step in any coefficient, unless one has run off further."""
_NEAR = 1e-2  # the violation below which steps are accelerated
_COARSE = 0.002
"""A step leaves at most this share of the violation in its quadratic."""
_STALE = 0.15
"""A curvature is kept while it foretells the gradient to this share of the last violation."""


class MeanExpansion(NamedTuple):
    """The mean log-likelihood near a point."""

    value: Scalar
    """NaN unless its derivatives are finite."""
    gradient: Coefficients
    informations: ByPart
    """Of an observation, on average over each part's columns."""
    details: PyTree
    """From which its objective can make the curvature."""


class MeanObjective(Protocol):
    @property
    def has_costly_curvature(self) -> bool:
        """Whether it pays to keep one for several steps, which only the host can."""

    def __call__(self, coef: Coefficients) -> MeanExpansion: ...

    def curvature(self, local: MeanExpansion, is_rough: bool) -> Curvature:
        """A rough one may have only the digits of float32. It changes steps, and no result."""


class ProximalState(NamedTuple):
    coef: Coefficients
    local: MeanExpansion
    penalty: PointPenalty
    forces: Forces
    violation: Scalar
    curvature: Curvature | None
    """That of the last step, if it may serve again."""
    history: History
    steps: Int[Array, ""]
    damping: Scalar
    reach: Scalar
    """Of the next step, in any coefficient."""


@dataclass(frozen=True)
class ProximalNewton:
    objective: MeanObjective
    penalty_at: Callable[[ByPart], PointPenalty]
    """Given the informations."""
    start: Coefficients
    local: MeanExpansion
    """The objective at the start."""
    max_steps: int | Array
    close: float = CLOSE
    """The violation at which it pauses."""

    def init(self) -> ProximalState:
        coef, local, zero = self.start, self.local, xp.zeros_like(self.local.value)
        penalty = self.penalty_at(local.informations)
        forces = penalty.forces(coef, local.gradient)
        gap, steps = xp.max(forces.violations, initial=0), xp.int32(0)
        return ProximalState(
            coef, local, penalty, forces, gap, None, History(), steps, zero, zero + xp.inf
        )

    def _at(self, state: ProximalState, coef: Coefficients, local: MeanExpansion) -> ProximalState:
        adapted = self.penalty_at(local.informations)
        penalty = choose(state.steps < _ADAPTING, adapted, state.penalty)
        forces = penalty.forces(coef, local.gradient)
        return ProximalState(coef, local, penalty, forces, xp.max(forces.violations), *state[5:])

    def _judged(self, state: ProximalState, trial: ActiveState, cost: Scalar) -> ProximalState:
        """The step is taken if it gains. Otherwise the next one is shorter."""
        found, local, penalty = self.objective(trial.coef), state.local, state.penalty
        gain = found.value - trial.cost - local.value + cost
        better = gain >= -1e-13 * (1 + xp.abs(local.value))
        kept = state.curvature
        if kept is not None:
            errors = penalty.grouping.lengths(found.gradient - trial.gradient)
            is_apt = xp.max(errors / xp.sqrt(penalty.informations)) < _STALE * state.violation
            kept = kept if better and is_apt else None
        length = xp.max(xp.abs(trial.coef - state.coef))
        state = state._replace(
            curvature=kept,
            history=choose(better, state.history, History()),
            damping=xp.where(better, state.damping / 4, xp.maximum(8 * state.damping, 0.02)),
            reach=xp.where(better, xp.maximum(state.reach, 2 * length), length / 3 + 1e-6),
        )
        return self._at(state, *choose(better, (trial.coef, found), (state.coef, local)))

    def step(self, state: ProximalState) -> ProximalState:
        coef, local, penalty, forces, gap, curvature, history, steps, damping, reach = state
        curvature = curvature or self.objective.curvature(local, on_host() and bool(steps < _ROUGH))
        is_costly, cost = self.objective.has_costly_curvature, penalty(coef)
        share = _COARSE if is_costly else xp.minimum(_COARSE, gap)
        close = xp.maximum(share * gap, 0.03 * CLOSE)
        reach = xp.minimum(reach, xp.maximum(_REACH, xp.max(xp.abs(coef)) / 2))
        trial = iterate(
            ActiveSet(curvature, damping, penalty, coef, local.gradient, cost, forces, close, reach)
        )
        is_near = on_host() and gap < _NEAR and steps < _ADAPTING
        history = history.after(coef, trial.coef) if is_near else History()
        state = state._replace(
            curvature=curvature if is_costly else None, history=history, steps=steps + 1
        )
        if (limit := history.limit(reach)) is not None:
            found = self._at(state, limit, self.objective(limit))
            # The violations of such steps zigzag, so it suffices that this one is not wild.
            if found.violation < 4 * gap and xp.isfinite(found.local.value):
                kept = state.curvature if found.violation < 2 * _STALE * gap else None
                return found._replace(curvature=kept, damping=damping / 4)
            state = state._replace(history=History())
        return self._judged(state, trial, cost)

    def is_running(self, state: ProximalState) -> Bool[Array, ""]:
        return (state.violation > self.close) & (state.steps < self.max_steps)
