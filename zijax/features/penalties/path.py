"""Penalized fits at falling strengths, each started from the one before."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.families.base import Family
from zijax.features.penalties.groups import ByGroup, PenaltyGroups, PointPenalty
from zijax.features.penalties.proximal import ProximalNewton
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.arrays import choose
from zijax.numerics.groups import sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.estimate import Solver
from zijax.solvers.newton import Scalar
from zijax.solvers.start import least_squares_start
from zijax.solvers.status import Status

_HELD = 1e30
_LEAST_INFORMATION = 0.01
"""Outside the main part. Near a boundary it would vanish, and take the penalty with it."""


class Schedule(Module):
    """A part's strength is its `fixed` one times a point's `boost`. If it has none, it is the
    point's threshold times the root of the part's information, so the parts' scores compare."""

    groups: PenaltyGroups
    fixed: Float[Array, " parts"]
    """NaN for a part that is tuned."""
    boosts: Float[Array, " points"]
    ratios: Float[Array, " points"]
    """Of each threshold to `top`."""
    top: Scalar | float
    """If NaN, the least threshold at which every tuned group is zero."""
    most: Scalar | float
    """The path ends before a point at which more coefficients than this are not zero."""
    max_steps: int = static()


class Path(NamedTuple):
    coef: Float[Array, "points coefficients"]
    loglik: Float[Array, " points"]
    """NaN at a point that was not reached."""
    converged: Bool[Array, " points"]
    steps: Int[Array, " points"]
    strengths: Float[Array, "points parts"]
    informations: Float[Array, "points parts"]
    top: Float[Array, " points"]


class _PathState(NamedTuple):
    coef: Coefficients
    local: Quadratic
    weights: ByGroup
    """Of the adaptive lasso."""
    top: Scalar
    is_open: Bool[Array, ""] | bool
    """False once too many coefficients are not zero."""


def follow(model: Family, rows: Rows, schedule: Schedule) -> Path:
    """Two fits come first: one without the penalized groups, and a ridge for adaptive weights."""
    groups, weight, count = schedule.groups, rows.weight, len(schedule.fixed)
    penalized = groups.scales > 0
    start = least_squares_start(model, rows, _HELD * penalized[groups.codes])
    likelihood, start, units = Solver().set_up(
        model, rows, xp.where(penalized[groups.codes], 0, start)
    )
    is_tuned = xp.isnan(schedule.fixed)
    floors = np.where(np.arange(count), _LEAST_INFORMATION, 1e-8)
    # With its own steps, a dispersion cannot collapse before the penalty has followed it.
    regressed = np.isin(model.parts, model.regressed_parts)
    kinds = xp.asarray(regressed)[groups.parts][groups.codes]

    def objective(coef: Coefficients) -> Quadratic:
        return jax.tree.map(lambda values: values / weight, likelihood(coef))

    def informations_of(local: Quadratic) -> Float[Array, " parts"]:
        own = groups.sums(xp.abs(xp.diagonal(local.information)))
        return xp.maximum(
            sum_by(own, groups.parts, count)
            / xp.maximum(sum_by(groups.sizes, groups.parts, count), 1),
            floors,
        )

    def strengths_of(
        informations: Float[Array, " parts"], threshold: Scalar, boost: Scalar
    ) -> Float[Array, " parts"]:
        return xp.where(is_tuned, threshold * xp.sqrt(informations), schedule.fixed * boost)

    def point(carried: _PathState, now: tuple[Array, Scalar, Scalar]) -> tuple[_PathState, Path]:
        (coef, local, weights, top, is_open), (index, ratio, boost) = carried, now
        is_null, is_ridge = index == 0, index == 1

        def levels_at(local: Quadratic) -> PointPenalty:
            informations = informations_of(local)
            own = groups.scales * strengths_of(informations, top * ratio, boost)[groups.parts]
            informations = informations[groups.parts]
            slopes = own * groups.mixes * xp.sqrt(groups.sizes) * weights
            ridge = xp.sum(penalized * groups.sizes) / weight * informations
            first = penalized * xp.array([is_null * _HELD + 0 * ridge, is_ridge * ridge])
            slopes, ridges = xp.where(
                index < 2, first, xp.array([slopes, own * (1 - groups.mixes)])
            )
            return PointPenalty(groups, slopes, ridges, informations)

        wanted = is_open & (~is_ridge | xp.any(groups.adaptive))
        coupled = kinds == kinds[:, None]
        max_steps = wanted * schedule.max_steps
        found = ProximalNewton(objective, levels_at, coupled, coef, local, max_steps).solve()
        informations = found.memory.informations
        sizes = groups.lengths(found.coef) * xp.sqrt(informations / groups.sizes)
        weights = xp.where(is_ridge & groups.adaptive, 1 / xp.maximum(sizes, 1e-12), weights)
        coef, local = choose(is_ridge, (coef, local), (found.coef, found.local))
        top = xp.where(
            is_ridge & xp.isnan(top),
            _top(groups, local, weights, is_tuned, informations_of(local)),
            top,
        )
        by_part = xp.set_at(xp.zeros(count), groups.parts, informations)
        is_open = is_open & (xp.sum(penalized[groups.codes] & (coef != 0)) <= schedule.most)
        result = Path(
            units * coef,
            xp.where(is_open, weight * local.value, xp.nan),
            found.status == Status.CONVERGED.value,
            found.steps,
            strengths_of(by_part, top * ratio, boost),
            by_part,
            top,
        )
        return _PathState(coef, local, weights, top, is_open), result

    ratios, boosts = (
        xp.concatenate([xp.ones(2), own]) for own in (schedule.ratios, schedule.boosts)
    )
    begin = _PathState(
        start,
        objective(start),
        xp.ones_like(groups.scales),
        xp.asarray(schedule.top, float),
        True,
    )
    found = loops.scan(point, begin, (xp.arange(len(ratios)), ratios, boosts))[1]
    return jax.tree.map(lambda values: values[2:], found)


def _top(
    groups: PenaltyGroups,
    null: Quadratic,
    weights: ByGroup,
    is_tuned: Bool[Array, " parts"],
    informations: Float[Array, " parts"],
) -> Scalar:
    unit = (
        groups.scales * groups.mixes * weights * xp.sqrt(groups.sizes * informations[groups.parts])
    )
    needed = xp.where((unit > 0) & is_tuned[groups.parts], groups.lengths(null.gradient) / unit, 0)
    return xp.max(needed) * (1 + 1e-6)
