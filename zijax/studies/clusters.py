"""A pilot's clusters, drawn with replacement as new ones."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from zijax.errors import DataError, ModelError
from zijax.formula.columns import as_factor
from zijax.formula.recipe import Recipe
from zijax.formula.table import Table
from zijax.numerics.types import Array
from zijax.parallel.programs import Program
from zijax.parallel.seeds import key_of
from zijax.problem.structure import lies_within
from zijax.studies.covariates import CovariateTable, TableRows, complete_rows
from zijax.studies.sources import CellRequest, ColumnSource, DrawnRows, Pilot, Sampler


class _Layout(NamedTuple):
    """The pilot's rows stand cluster after cluster, and its clusters stratum after stratum."""

    order: Int[Array, " rows"]
    starts: Int[Array, " clusters"]
    sizes: Int[Array, " clusters"]
    firsts: Int[Array, " new_clusters"]
    """The first cluster of each new one's stratum."""
    choices: Int[Array, " new_clusters"]
    """How many that stratum has."""


def _codes(table: Table, name: str) -> Int[np.ndarray, " rows"]:
    return as_factor(complete_rows(table, [name]).columns[name]).without_unused().codes


def _allocation(counts: Int[np.ndarray, " strata"], total: int) -> Int[np.ndarray, " total"]:
    """Each new cluster's stratum. At every total, the strata are nearly in their proportions."""
    turns = (np.arange(total) + 0.5) / counts[:, None]
    turns[:, 0] = 0  # each gets one before any gets two
    return np.argsort(turns, axis=None, kind="stable")[:total] // total


@dataclass(frozen=True)
class ClusterTable(ColumnSource):
    table: CovariateTable
    labels: tuple[str, ...]
    """The column of the clusters, and any other that names the same ones."""
    clusters: int | None
    """None if n counts them."""
    rows: int | None
    """Of each cluster. None if n counts them, or if the clusters keep their own."""
    strata: str | None
    redraw: bool = field(default=True)

    @classmethod
    def of(
        cls,
        table: CovariateTable,
        column: str,
        groupings: list[tuple[str, ...]],
        clusters: int | None,
        rows: int | None,
        strata: str | None,
    ) -> "ClusterTable":
        codes = _codes(table.table, column)
        if strata is not None and not lies_within(codes, _codes(table.table, strata)):
            raise DataError(f"strata={strata!r} must be the same in all rows of a cluster.")
        alike = [
            name
            for (name,) in (own for own in groupings if len(own) == 1)
            if lies_within(codes, own := _codes(table.table, name)) and lies_within(own, codes)
        ]
        found = cls(table, (*dict.fromkeys([column, *alike]),), clusters, rows, strata)
        found.check_groups(groupings, 0)
        return found

    @property
    def request(self) -> CellRequest:  # type: ignore[override]
        return self.table.request

    def check_groups(self, groupings: list[tuple[str, ...]], n: int) -> None:
        table, column = self.table.table, self.labels[0]
        for names in (own for own in groupings if not set(own) <= set(self.labels)):
            known = [name for name in names if name in table.names]
            if any(lies_within(_codes(table, name), _codes(table, column)) for name in known):
                raise ModelError(
                    f"The groups of {':'.join(names)!r} lie within those of {column!r}, and would "
                    "not be new in a cluster that is drawn twice. Use new_groups=True instead."
                )

    @property
    def step(self) -> int:
        """In n, for a search: the fewest clusters that have the strata in their proportions."""
        if self.strata is None or self.clusters is not None:
            return 1
        table = self.table.table
        firsts = np.unique(_codes(table, self.labels[0]), return_index=True)[1]
        counts = np.bincount(_codes(table, self.strata)[firsts])
        return (
            step if (step := int(counts.sum() // np.gcd.reduce(counts))) <= 2 * len(counts) else 1
        )

    def at(self, request: CellRequest) -> "ClusterTable":
        clusters, rows = (
            (request.n, self.rows) if self.clusters is None else (self.clusters, request.n)
        )
        return ClusterTable(self.table.bound(request), self.labels, clusters, rows, self.strata)

    @cached_property
    def _layout(self) -> _Layout:
        table, total = self.table.table, self.clusters or 0
        codes = _codes(table, self.labels[0])
        strata = 0 * codes if self.strata is None else _codes(table, self.strata)
        order = np.lexsort((codes, strata))
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        counts = np.bincount(strata[order][starts])
        if total < len(counts):
            raise ModelError(f"{total} clusters are too few for the {len(counts)} strata.")
        own = _allocation(counts, total)
        sizes = np.diff(starts, append=len(order))
        return _Layout(order, starts, sizes, (np.cumsum(counts) - counts)[own], counts[own])

    @property
    def _width(self) -> int:
        return self.rows or int(np.max(self._layout.sizes))

    @property
    def size(self) -> int:
        return len(self._layout.firsts) * self._width

    @property
    def digest(self) -> str:
        settings = self.table.digest, self.labels, self.clusters, self.rows, self.strata
        return hashlib.sha256(repr(settings).encode()).hexdigest()

    def pilot(self) -> Pilot:
        """One data set, and then the whole table, so that no level is missing."""
        order, starts, sizes, firsts, choices = map(np.asarray, self._layout)
        chosen, labels = firsts + np.arange(len(firsts)) % choices, np.arange(len(firsts))
        own = order[starts[chosen, None] + np.arange(self._width) % sizes[chosen, None]]
        rows = np.r_[own.ravel(), order]
        labels = np.r_[
            labels.repeat(self._width), np.arange(len(sizes)).repeat(sizes) % len(labels)
        ]
        columns = {name: column[rows] for name, column in self.table.columns.items()}
        columns |= dict.fromkeys(self.labels, labels.astype(float))
        return Pilot(
            Table.of_columns(columns, len(rows)), np.full(len(rows), self.size / len(rows))
        )

    def sampler(self, rows: int, recipes: list[Recipe]) -> Sampler:
        if used := [name for recipe in recipes for name in self.labels if name in recipe.kinds]:
            raise ModelError(
                f"A term uses {used[0]!r}, whose levels are new in every replicate. Give the "
                "clusters a random effect instead."
            )
        width, store = self._width, (self._layout, self.table.rows_for(recipes))

        def draw(key: PRNGKeyArray, store: tuple[_Layout, TableRows], *_: object) -> DrawnRows:
            (order, starts, sizes, firsts, choices), table = jax.tree.map(jnp.asarray, store)
            cluster_key, row_key = jax.random.split(key)
            chosen = firsts + jax.random.randint(cluster_key, firsts.shape, 0, choices)
            places, own, present = jnp.arange(width), sizes[chosen, None], None
            if self.rows is None:
                places, present = places % own, jnp.ravel(places < own)
            else:
                places = jax.random.randint(row_key, (len(firsts), width), 0, own)
            picked = order[starts[chosen, None] + places].ravel()
            columns, designs = jax.tree.map(lambda array: array[..., picked], table)
            labels = jnp.repeat(jnp.arange(len(firsts), dtype=float), width)
            return DrawnRows(columns | dict.fromkeys(self.labels, labels), designs, present)

        return Sampler(Program.of(draw, key_of(0), store), store)
