"""Penalties on the lengths of groups of standardized coefficients."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from zijax.models.rows import Coefficients
from zijax.numerics.groups import sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array

ByGroup = Float[Array, " groups"]
GroupMask = Bool[Array, " groups"]


class GroupSizes(NamedTuple):
    sizes: ByGroup
    codes: Int[Array, " coefficients"] | None = None
    """Each coefficient's group, in rising order. None if each is a group of its own."""

    def sums(self, values: Coefficients) -> ByGroup:
        return values if self.codes is None else sum_by(values, self.codes, len(self.sizes))

    def spread(self, values: Shaped[Array, " groups"]) -> Shaped[Array, " coefficients"]:
        return values if self.codes is None else values[self.codes]

    def lengths(self, coef: Coefficients) -> ByGroup:
        return xp.abs(coef) if self.codes is None else xp.sqrt(self.sums(coef**2))

    @classmethod
    def of(cls, sizes: Int[np.ndarray, " groups"]) -> "GroupSizes":
        return cls(sizes, np.repeat(np.arange(len(sizes)), sizes) if np.any(sizes > 1) else None)


class Concavity(NamedTuple):
    """Between two lengths, the slope of SCAD or MCP falls evenly to zero."""

    rates: ByGroup
    starts: ByGroup
    ends: ByGroup


class Forces(NamedTuple):
    """On some coefficients, from a smooth function and a penalty."""

    lengths: ByGroup
    directions: Coefficients
    """Of each group, or of its gradient if it is zero."""
    net: Coefficients
    """The gradient that no subgradient of the penalty cancels."""
    violations: ByGroup
    """The lengths of that, in standard scores of one row."""


class PointPenalty(NamedTuple):
    """The penalty of one point of a path, for each observation."""

    grouping: GroupSizes
    slopes: ByGroup
    """At a length of zero."""
    ridges: ByGroup | None
    informations: ByGroup
    """Of an observation."""
    concavity: Concavity | None = None

    def slopes_at(self, lengths: ByGroup) -> ByGroup:
        """Without the ridge."""
        if self.concavity is None:
            return self.slopes
        rates, starts, ends = self.concavity
        return self.slopes - rates * (xp.minimum(xp.maximum(lengths, starts), ends) - starts)

    def bends_at(self, lengths: ByGroup) -> ByGroup | float:
        """How fast those slopes fall."""
        if self.concavity is None:
            return 0.0
        rates, starts, ends = self.concavity
        return rates * ((lengths >= starts) & (lengths < ends))

    def __call__(self, coef: Coefficients) -> Float[Array, ""]:
        lengths = self.grouping.lengths(coef)
        ridge = 0 if self.ridges is None else xp.sum(self.ridges * lengths**2) / 2
        if self.concavity is None:
            return ridge + xp.sum(self.slopes * lengths)
        rates, starts, ends = self.concavity
        capped = xp.minimum(lengths, ends)
        bent = xp.maximum(capped - starts, 0)
        return ridge + xp.sum(self.slopes * capped - rates / 2 * bent * bent)

    def forces(self, coef: Coefficients, gradient: Coefficients) -> Forces:
        spread, lengths_of = self.grouping.spread, self.grouping.lengths
        if self.ridges is not None:
            gradient = gradient - spread(self.ridges) * coef
        lengths = lengths_of(coef)
        is_zero, slopes = lengths == 0, self.slopes_at(lengths)
        way = xp.where(spread(is_zero), gradient, coef)
        norms = lengths_of(way)
        directions = (
            xp.sign(way) if way.shape == norms.shape else way / spread(norms + (norms == 0))
        )
        net = (gradient - spread(slopes) * directions) * spread(~is_zero | (norms > slopes))
        return Forces(lengths, directions, net, lengths_of(net) / xp.sqrt(self.informations))


class PenaltyGroups(NamedTuple):
    """What each group's penalty is at any strength. One without a penalty has a scale of zero."""

    grouping: GroupSizes
    parts: Int[np.ndarray, " groups"]
    scales: ByGroup
    """Multiply the part's strength."""
    mixes: ByGroup
    """The share of the strength that is on the length; the rest is on half its square."""
    adaptive: GroupMask
    concavity: Concavity | None
    """For a slope and an information of 1."""

    @property
    def penalized(self) -> Bool[Array, " coefficients"]:
        return self.grouping.spread(self.scales > 0)

    def select(self, chosen: Int[np.ndarray, " chosen"]) -> "PenaltyGroups":
        grouping, parts, scales, mixes, adaptive, concavity = self
        return PenaltyGroups(
            GroupSizes.of(np.asarray(grouping.sizes[chosen])),
            parts[chosen],
            scales[chosen],
            mixes[chosen],
            adaptive[chosen],
            concavity and Concavity(*(own[chosen] for own in concavity)),
        )

    def at(self, slopes: ByGroup, ridges: ByGroup | None, informations: ByGroup) -> PointPenalty:
        """A concave penalty bends at multiples of its slope over the information."""
        if self.concavity is None:
            return PointPenalty(self.grouping, slopes, ridges, informations)
        (rates, starts, ends), knots = self.concavity, slopes / informations
        concavity = Concavity(rates * informations, starts * knots, ends * knots)
        return PointPenalty(self.grouping, slopes, ridges, informations, concavity)
