"""Penalties on the lengths of groups of standardized coefficients."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from zijax.models.rows import Coefficients
from zijax.numerics.groups import sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import Module
from zijax.numerics.types import Array

ByGroup = Float[Array, " groups"]
LINEAR, SCAD, MCP = range(3)


class PenaltyGroups(Module):
    """A coefficient without a penalty is a group of its own, with a scale of zero."""

    codes: Int[Array, " coefficients"]
    parts: Int[Array, " groups"]
    scales: ByGroup
    """Multiply the part's strength."""
    shapes: Int[Array, " groups"]
    gammas: ByGroup
    mixes: ByGroup
    """The share of the strength that is on the length; the rest is on half its square."""
    adaptive: Bool[Array, " groups"]

    def sums(self, values: Coefficients) -> ByGroup:
        return sum_by(values, self.codes, len(self.scales))

    @property
    def sizes(self) -> ByGroup:
        return self.sums(xp.ones(self.codes.shape))

    def lengths(self, coef: Coefficients) -> ByGroup:
        return xp.sqrt(self.sums(coef**2))

    def shrunk(self, coef: Coefficients, by: ByGroup) -> Coefficients:
        """Each group shorter by so much, or exactly zero."""
        lengths = self.lengths(coef)
        return coef * xp.where(lengths > by, 1 - by / lengths, 0)[self.codes]


class PointPenalty(NamedTuple):
    """The penalty of one point of a path, for each observation."""

    groups: PenaltyGroups
    slopes: ByGroup
    """At a length of zero."""
    ridges: ByGroup
    informations: ByGroup
    """Of an observation. A concave penalty bends where a group is that far from being dropped."""

    def _reach(self, lengths: ByGroup) -> tuple[ByGroup, ByGroup]:
        knots = xp.where(self.slopes > 0, self.slopes / self.informations, 1)
        return lengths / knots, knots

    def slopes_at(self, coef: Coefficients) -> ByGroup:
        reach, gammas = self._reach(self.groups.lengths(coef))[0], self.groups.gammas
        shares = [(gammas - reach) / (gammas - 1), 1 - reach / gammas]
        chosen = xp.select([self.groups.shapes == SCAD, self.groups.shapes == MCP], shares, 1)
        return self.slopes * xp.clip(chosen, 0, 1)

    def __call__(self, coef: Coefficients) -> Float[Array, ""]:
        lengths, gammas = self.groups.lengths(coef), self.groups.gammas
        reach, knots = self._reach(lengths)
        capped = xp.minimum(reach, gammas)
        shapes = [
            capped - xp.maximum(capped - 1, 0) ** 2 / (2 * (gammas - 1)),
            capped - capped**2 / (2 * gammas),
        ]
        chosen = xp.select([self.groups.shapes == SCAD, self.groups.shapes == MCP], shapes, reach)
        return xp.sum(self.slopes * knots * chosen + self.ridges * lengths**2 / 2)
