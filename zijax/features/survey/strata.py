"""A stratified sample of primary units: its variance by linearization, and its bootstrap.

The design is read from the whole table. So a unit without a row in the fit still counts, with a
total of zero.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from zijax.errors import DataError
from zijax.features.survey.reading import complete_labels, complete_numbers
from zijax.formula.columns import Factor, Numbers
from zijax.formula.table import Table
from zijax.inference.fitted import Fitted, Square
from zijax.inference.reweighting import group_influences
from zijax.numerics.types import Array
from zijax.parallel.padding import pad
from zijax.results.formula_notes import listed

Codes = Int[np.ndarray, "..."]


class RescaledDraws(NamedTuple):
    """Draw all but one of each stratum's n units, and scale them up (Rao and Wu, 1988)."""

    units: Int[Array, " units"]
    """For each unit, the first of its stratum."""
    sizes: Int[Array, " units"]
    """The n of its stratum."""
    spreads: Float[Array, " units"]
    """What multiplies its change of weight: the root of the finite-population correction."""
    present: Int[Array, " rows"]
    """The units that `clusters` numbers."""
    clusters: Int[Array, " rows"]

    def draw(self, key: PRNGKeyArray, like: Float[Array, " rows"]) -> Float[Array, " rows"]:
        places = jnp.arange(self.units.size)
        picks = self.units + jax.random.randint(key, places.shape, 0, self.sizes, jnp.int32)
        counts = jnp.zeros_like(self.spreads).at[picks].add(1.0 * (places != self.units))
        factors = counts * self.sizes / jnp.maximum(self.sizes - 1, 1)
        return (1 + self.spreads * (factors - 1))[self.present].astype(like.dtype)


class Strata(NamedTuple):
    units: Codes
    """Of each row. They are numbered stratum after stratum."""
    strata: Codes
    """Of each unit."""
    unsampled: Numbers
    """The share of each stratum's units that the sample left out."""

    @classmethod
    def read(
        cls, table: Table, strata: object, cluster: object, population: object, lonely: str
    ) -> "Strata":
        """A unit's label need only be unique within its stratum."""
        whole = Factor(np.zeros(table.size, int), ("the whole sample",))
        given = whole if strata is None else complete_labels(table, strata, "strata")
        own = (
            np.arange(table.size)
            if cluster is None
            else complete_labels(table, cluster, "cluster").codes
        )
        pairs = given.codes.astype(np.int64) * table.size + own
        distinct, units = np.unique(pairs, return_inverse=True)
        sizes = np.bincount(owners := distinct // table.size)
        found = cls(units, owners, 1 - _sampled_shares(table, given, sizes, population))
        if not found.unsampled.any():
            raise DataError(
                "population says that every unit was sampled, so the first stage has no sampling "
                "error to estimate. Leave population= out."
            )
        if found.is_lonely.all() or (lonely == "fail" and found.is_lonely.any()):
            names = listed([given.levels[k] for k in np.flatnonzero(found.is_lonely)])
            remedy = "Merge it with another, or choose a rule with Survey(lonely=...)."
            raise DataError(
                f"A stratum has only one primary unit, so its variance is unknown: {names}. "
                + ("No stratum has more." if found.is_lonely.all() else remedy)
            )
        return found

    @classmethod
    def kept_in(cls, extras: Mapping[str, np.ndarray]) -> "Strata":
        return cls(extras["survey units"], extras["survey strata"], extras["survey unsampled"])

    @property
    def as_extras(self) -> dict[str, np.ndarray]:
        return {
            "survey units": self.units,
            "survey strata": self.strata,
            "survey unsampled": self.unsampled,
        }

    @property
    def sizes(self) -> Codes:
        return np.bincount(self.strata)

    @property
    def is_lonely(self) -> np.ndarray:
        """A unit that is all of its stratum adds no variance, and so is not."""
        return (self.sizes == 1) & (self.unsampled > 0)

    @property
    def counts(self) -> tuple[int, int]:
        """Of the units that have rows, and of their strata."""
        present = np.unique(self.units)
        return len(present), len(np.unique(self.strata[present]))

    def covariance(self, fitted: Fitted, lonely: str) -> Square:
        totals, sizes = group_influences(fitted, self.units, len(self.strata)), self.sizes
        means = np.add.reduceat(totals, np.cumsum(sizes) - sizes, axis=1) / sizes
        factors = self.unsampled * sizes / np.maximum(sizes - 1, 1)
        if lonely == "adjust":  # the totals of the whole sample add up to zero
            means[:, self.is_lonely] = 0
        elif lonely == "average":
            is_used = np.isin(np.arange(len(sizes)), self.strata[self.units])
            factors *= is_used.sum() / max(1, np.sum(is_used & ~self.is_lonely))
        centred = totals - means[:, self.strata]
        return (centred * factors[self.strata]) @ centred.T

    def sampling(self, length: int) -> tuple[RescaledDraws, Factor]:
        """For rows that are padded to this length."""
        (present, codes), sizes = np.unique(self.units, return_inverse=True), self.sizes
        by_stratum = np.cumsum(sizes) - sizes, sizes, np.sqrt(self.unsampled) * (sizes > 1)
        draws = RescaledDraws(
            *(values[self.strata] for values in by_stratum),
            *(pad(values, length).astype(np.int32) for values in (present, codes)),
        )
        return draws, Factor(codes, tuple(map(str, present)))


def _sampled_shares(table: Table, strata: Factor, sizes: Codes, population: object) -> Numbers:
    if population is None:
        return np.zeros(len(sizes))
    given, found = complete_numbers(table, population, "population"), np.empty(len(sizes))
    found[strata.codes] = given
    if np.any(varies := found[strata.codes] != given):
        name = strata.levels[strata.codes[np.argmax(varies)]]
        raise DataError(
            f"population must be the same in all rows of a stratum, but is not in {name!r}."
        )
    if np.all(found > 0) and np.all(found <= 1):
        return found
    if np.any(short := found < sizes):
        k = np.argmax(short)
        raise DataError(
            f"population is {found[k]:g} in {strata.levels[k]!r}, which has {sizes[k]} sampled "
            "units. Give the number of units in every stratum, or the sampled fraction in each."
        )
    return sizes / found
