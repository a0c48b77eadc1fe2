"""Penalized fits at falling strengths, each started from those before. It runs on the host."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.families.base import Family
from zijax.features.penalties.groups import ByGroup, PenaltyGroups
from zijax.features.penalties.objectives import Whole, with_columns
from zijax.features.penalties.point import Point, PointFit, Rule, Source, fit_together
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.solvers.derivatives import expand
from zijax.solvers.estimate import in_own_units
from zijax.solvers.start import least_squares_start

SourceOf = Callable[[Family, Rows], Source]

_HELD = 1e30
_KNOWN_POINTS = 5


class Schedule(NamedTuple):
    """A part's strength is its `fixed` one times a point's `boost`. If it has none, it is the
    point's threshold times the root of the part's information, so the parts' scores compare."""

    groups: PenaltyGroups
    fixed: Float[np.ndarray, " parts"]
    """NaN for a part that is tuned."""
    boosts: Float[np.ndarray, " points"]
    ratios: Float[np.ndarray, " points"]
    """Of each threshold to `top`."""
    top: float
    """If NaN, the least threshold at which every tuned group is zero."""
    most: float
    """The path ends before a point at which more coefficients than this are not zero."""
    max_steps: int

    def until(self, points: int) -> "Schedule":
        return self._replace(boosts=self.boosts[:points], ratios=self.ratios[:points])


class Path(NamedTuple):
    coef: Float[np.ndarray, "points coefficients"]
    loglik: Float[np.ndarray, " points"]
    """NaN at a point that was not reached."""
    converged: Bool[np.ndarray, " points"]
    steps: Int[np.ndarray, " points"]
    strengths: Float[np.ndarray, "points parts"]
    informations: Float[np.ndarray, "points parts"]
    top: Float[np.ndarray, " points"]


def summed(model: Family, rows: Rows) -> Whole:
    """By `Rows.total`."""
    return Whole(model, rows, partial(expand, model, rows.prepared_for(model)))


class _Follower:
    """The path of one set of rows."""

    def __init__(self, model: Family, rows: Rows, schedule: Schedule, source_of: SourceOf):
        groups = schedule.groups
        self.schedule, self.weight, self.top = schedule, float(rows.weight), schedule.top
        self.weights: ByGroup = np.ones(len(groups.scales))
        """Of the adaptive lasso."""
        start, free = np.zeros(rows.width), ~np.asarray(groups.penalized)
        if free.any():
            start[free] = least_squares_start(model, with_columns(model, rows, free))
        own, rows, self.units = in_own_units(model, rows)
        self.source, ones = source_of(own, rows), np.ones(len(schedule.fixed))
        self.fit = PointFit(start / self.units, np.nan, 0 * start, ones, 0 * self.weights)
        self.points: list[Path] = []
        self.earlier: list[Coefficients] = []
        self.is_open = True

    def _point(
        self,
        slopes: np.ndarray,
        ridges: np.ndarray | None = None,
        guess: Coefficients | None = None,
    ) -> Point:
        groups, *_, most, max_steps = self.schedule
        return Point(self.source, Rule(groups, slopes, ridges), self.fit, guess, max_steps, most)

    def null(self) -> Point:
        """Without the penalized groups."""
        penalized = self.schedule.groups.scales > 0
        return self._point(np.outer([_HELD, 0], penalized))

    def ridge(self) -> Point:
        """Its coefficients give the adaptive weights."""
        groups = self.schedule.groups
        share, penalized = np.sum(groups.penalized) / self.weight, groups.scales > 0
        return self._point(np.outer([0, 0], penalized), np.outer([0, 0, share], penalized))

    def adapt(self, ridge: PointFit) -> None:
        groups, grouping = self.schedule.groups, self.schedule.groups.grouping
        roots = np.sqrt(ridge.informations[groups.parts] / grouping.sizes)
        sizes = np.maximum(grouping.lengths(ridge.coef) * roots, 1e-12)
        self.weights = np.where(groups.adaptive, 1 / sizes, 1)

    @cached_property
    def _unit_slopes(self) -> ByGroup:
        """Once the weights are known."""
        groups = self.schedule.groups
        return groups.scales * groups.mixes * np.sqrt(groups.grouping.sizes) * self.weights

    def find_top(self) -> None:
        groups, null = self.schedule.groups, self.fit
        units = self._unit_slopes * np.sqrt(null.informations[groups.parts])
        counts = (units > 0) & np.isnan(self.schedule.fixed)[groups.parts]
        needed = np.where(counts, groups.grouping.lengths(null.gradient) / units, 0)
        self.top = needed.max() * (1 + 1e-6)

    def _strengths(self, index: int) -> Float[np.ndarray, "2 parts"]:
        """The fixed share, and the multiple of the root of the information."""
        _, fixed, boosts, ratios, *_ = self.schedule
        is_tuned = np.isnan(fixed)
        tuned = np.where(is_tuned, self.top * ratios[index], 0)
        return np.array([np.where(is_tuned, 0, fixed * boosts[index]), tuned])

    def _guess(self, index: int) -> Coefficients | None:
        """A polynomial through the last points, as far as no group passes through zero.

        It takes two of them in any case, and more while they have the same zeros.
        """
        if len(self.earlier) < 2:
            return None
        schedule, grouping, last = self.schedule, self.schedule.groups.grouping, self.earlier[-1]
        is_same = ((np.array(self.earlier) != 0) == (last != 0)).all(axis=1)
        count = max(2, int(np.cumprod(is_same[::-1]).sum()))
        levels = (schedule.ratios if schedule.ratios[0] else schedule.boosts).tolist()
        known, here = levels[index - count : index], levels[index]
        if len({*known}) < count:
            return None
        shares = [math.prod((here - b) / (a - b) for b in known if b != a) for a in known]
        guess = np.dot(shares, self.earlier[-count:])
        return guess * grouping.spread(grouping.sums(guess * last) > 0)

    def point(self, index: int) -> Point:
        groups = self.schedule.groups
        strengths = self._strengths(index).take(groups.parts, axis=1)
        ridges = None
        if groups.mixes.min() < 1:
            ridges = np.pad(strengths * groups.scales * (1 - groups.mixes), ((0, 1), (0, 0)))
        return self._point(strengths * self._unit_slopes, ridges, self._guess(index))

    def record(self, index: int, fit: PointFit) -> None:
        self.fit = fit
        self.earlier = [*self.earlier, fit.coef][-_KNOWN_POINTS:] if fit.converged else []
        chosen = np.count_nonzero((fit.coef != 0) & self.schedule.groups.penalized)
        self.is_open = int(chosen) <= self.schedule.most
        fixed, tuned = self._strengths(index)
        found = (
            self.units * fit.coef,
            self.weight * fit.value if self.is_open else np.nan,
            fit.converged,
            fit.steps,
            fixed + tuned * np.sqrt(fit.informations),
            fit.informations,
            self.top,
        )
        self.points.append(Path(*map(np.asarray, found)))

    def path(self) -> Path:
        unreached = self.points[-1]._replace(converged=np.array(False))
        missing = len(self.schedule.ratios) - len(self.points)
        return loops.stacked(self.points + missing * [unreached])


def follow(
    model: Family,
    samples: Sequence[Rows],
    schedule: Schedule,
    source_of: SourceOf = summed,
    advance: Callable[[], object] = lambda: None,
) -> list[Path]:
    """The paths of rows that differ only in their weights, all a point at a time."""
    followers = [_Follower(model, rows, schedule, source_of) for rows in samples]
    nulls = fit_together([own.null() for own in followers], is_exact=np.isnan(schedule.top))
    for own, null in zip(followers, nulls, strict=True):
        own.fit = null
        if schedule.groups.adaptive.any():
            own.adapt(*fit_together([own.ridge()]))
        if np.isnan(own.top):
            own.find_top()
    for index in range(len(schedule.ratios)):
        going = [own for own in followers if own.is_open]
        for own, fit in zip(going, fit_together([own.point(index) for own in going]), strict=True):
            own.record(index, fit)
        advance()
    return [own.path() for own in followers]
