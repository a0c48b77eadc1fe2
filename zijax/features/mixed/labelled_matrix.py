"""A sparse symmetric matrix over named levels, as a structure holds it."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float, Int

from zijax.formula.columns import Column, Factor, level_text, spelled_as
from zijax.numerics.arrays import namespace
from zijax.numerics.types import Array
from zijax.results.archive import Stored

if TYPE_CHECKING:
    from scipy import sparse

    from zijax.numerics.sparse.cholesky import Pattern


@dataclass(frozen=True)
class LabelledMatrix:
    """Its lower triangle, with every diagonal entry. Two are equal if their digests are."""

    labels: tuple[str, ...] = field(compare=False, repr=False)
    rows: Int[np.ndarray, " entries"] = field(compare=False, repr=False)
    columns: Int[np.ndarray, " entries"] = field(compare=False, repr=False)
    values: Float[np.ndarray, " entries"] = field(compare=False, repr=False)
    digest: str

    @classmethod
    def of(cls, labels: tuple[str, ...], matrix: "sparse.sparray") -> Self:
        from scipy import sparse

        below, every = sparse.tril(matrix, -1, "csr").tocoo(), np.arange(len(labels))
        rows, columns = (np.r_[every, end].astype(np.int64) for end in (below.row, below.col))
        values = np.r_[matrix.diagonal(), below.data].astype(float)
        content = repr(labels).encode() + rows.tobytes() + columns.tobytes() + values.tobytes()
        return cls(labels, rows, columns, values, hashlib.sha256(content).hexdigest())

    def stored(self) -> Stored:
        """The keys are the file format."""
        ends = {"rows": self.rows, "columns": self.columns}
        return {"labels": self.labels, **ends, "values": self.values}

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        from scipy import sparse

        labels, ends = tuple(map(str, stored["labels"])), (stored["rows"], stored["columns"])
        return cls.of(labels, sparse.csr_array((stored["values"], ends), shape=2 * (len(labels),)))

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.labels, self.rows, self.columns, self.values, self.digest)

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def whole(self) -> "sparse.csr_array":
        from scipy import sparse

        halved = np.where(self.rows == self.columns, 0.5, 1) * self.values
        half = sparse.csr_array((halved, (self.rows, self.columns)), shape=2 * (self.size,))
        return half + half.T

    @cached_property
    def pattern(self) -> "Pattern":
        from zijax.numerics.sparse.cholesky import Pattern

        return Pattern.of(self.size, self.rows, self.columns)

    @cached_property
    def _numbers(self) -> tuple[Float[np.ndarray, " numbers"], Int[np.ndarray, " numbers"]]:
        """The labels that are numbers, in their order, and where each stands."""
        found = {np.inf: -1}
        for place, label in enumerate(self.labels):
            with suppress(ValueError):
                if level_text(number := float(label)) == label and np.isfinite(number):
                    found[number] = place
        return np.array(sorted(found)), np.array([found[key] for key in sorted(found)])

    def find(self, column: Column | Array) -> Int[Array, " rows"]:
        """Where each row's label stands, or -1. The column may be traced."""
        if isinstance(column, Factor):
            known = {label: place for place, label in enumerate(self.labels)}
            places = [known.get(level, -1) for level in spelled_as(column.levels, self.labels)]
            return namespace(column.codes).asarray([*places, -1])[column.codes]
        xp = namespace(column)
        numbers, places = map(xp.asarray, self._numbers)
        near = xp.minimum(xp.searchsorted(numbers, column), len(numbers) - 1)
        return xp.where(numbers[near] == column, places[near], -1)
