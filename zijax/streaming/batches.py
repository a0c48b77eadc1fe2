"""Batches of rows that know where they came from, and what a source of them must offer."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from zijax.errors import DataError, suggestion
from zijax.formula.columns import Column, Factor, as_factor
from zijax.formula.reading import to_column, to_labels
from zijax.formula.table import Table

if TYPE_CHECKING:
    import pyarrow as pa

Share = tuple[int, int]
"""A process's rank, and the number of processes."""

FILE_BITS = 40
"""A row's place is its file's number times 2 to this power, plus its number in the file."""

BATCH_VALUES = 2**19


def batch_rows(names: list[str]) -> int:
    return max(4096, BATCH_VALUES // max(4, len(names)))


def load_arrow() -> ModuleType:
    try:
        import pyarrow.compute
        import pyarrow.csv
        import pyarrow.ipc
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError("Streaming needs pyarrow: pip install 'zijax[parquet]'.") from error
    return pyarrow


def one_kind_advice(name: str) -> str:
    """For a column that is text in one file and numbers in another."""
    return f"Store it in one way, or for CSV files pass zijax.CSV(path, text={name!r})."


def _is_text(kind: "pa.DataType") -> bool:
    types = load_arrow().types
    return types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind)


class Batch(Table):
    """Consecutive rows of one file."""

    def __init__(
        self,
        arrow: "pa.RecordBatch",
        source: "Source",
        first: int,
        categorical: Collection[str] = (),
        spellings: Mapping[str, str | None] | None = None,
        untyped: "pa.RecordBatch | None" = None,
    ):
        """`categorical` names the columns that were categories when they were written.

        `spellings` are those of partitions whose numbers are written in no usual way, as 1.10 is.
        `untyped` is the batch as its file has it, before any cells were read as numbers.
        """
        super().__init__({})
        self.arrow, self.source, self.first, self.untyped = arrow, source, first, untyped
        self.names, self.size, self._spellings = arrow.schema.names, arrow.num_rows, spellings or {}
        types = dict(zip(self.names, arrow.schema.types, strict=True))
        plain = (
            k for k in categorical if k in types and not load_arrow().types.is_dictionary(types[k])
        )
        self.numbered = {name for name in plain if not _is_text(types[name])}
        """The factors whose levels are in the order of their values."""
        self._read: dict[str, Column] = {}

    @property
    def places(self) -> np.ndarray:
        return self.first + np.arange(self.size)

    def row_name(self, position: int) -> str:
        return self.source.row_name(self.first + position)

    def column(self, name: str) -> Column:
        if name not in self._read:
            self._read[name] = self._converted(name)
        return self._read[name]

    def _stored(self, name: str) -> "pa.Array":
        return self.arrow.column(name)

    def exact_labels(self, name: str) -> Factor | None:
        self.source.note_labels(self, name)
        if name in self._spellings:
            text = self._spellings[name]
            found: Factor | None = Factor(
                np.full(self.size, -(text is None), np.int32), (text or "",)
            )
        elif (found := super().exact_labels(name)) is None:
            return None
        self.numbered.add(name)
        return found

    def keeps_order(self, name: str) -> bool:
        """Whether the order of its categories is the user's. A Polars Categorical has none."""
        marks = self.arrow.schema.field(name).metadata or {}
        unordered = any(mark.startswith(b"_PL_CATEGORICAL") for mark in marks)
        return self.source.keeps_order(name) and not (unordered or name in self.numbered)

    def _converted(self, name: str) -> Column:
        values, what = self._stored(name), f"Column {name!r} of {self.source.name_of(self.first)}"
        if _is_text(values.type):  # this is quicker than making a string of each row
            return replace(as_factor(to_column(values.dictionary_encode(), what)), declared=False)
        if name in self.numbered:
            return as_factor(to_labels(values, what))
        column = to_column(values, what)
        if isinstance(column, Factor) and (
            column.dates or (column.declared and not load_arrow().types.is_dictionary(values.type))
        ):
            self.numbered.add(name)
        return column


class Source(ABC):
    paths: list[Path]
    is_ordered = False
    """Whether every pass is sure to give the same batches in the same order."""

    @abstractmethod
    def names(self, share: Share) -> list[str]:
        """The columns, as the first file of this share has them."""

    @abstractmethod
    def batches(self, names: list[str], share: Share, start: int = 0) -> Iterator[Batch]:
        """In the order of their places. If it is ordered, `start` may be where one ended."""

    @abstractmethod
    def name_of(self, place: int) -> str: ...

    def expect_passes(self) -> None:  # noqa: B027
        """Told before the first pass, if there will be more."""

    def keep_spelling(self, levels: Mapping[str, Collection[str]], copied: Collection[str]) -> None:  # noqa: B027
        """Guess no type for a column that spells a fit's `levels`, or that it would change."""

    def note_labels(self, batch: Batch, name: str) -> None:  # noqa: B027
        """Told, from any thread, that a column's values only tell rows apart."""

    def keeps_order(self, name: str) -> bool:
        """Whether the order of this column's categories is the user's."""
        return True

    def would_read(self, path: Path) -> bool:
        """Whether a file there is known to count among the data."""
        return False

    def row_name(self, place: int) -> str:
        return f"row {place % 2**FILE_BITS} of {self.name_of(place)}"

    def _require(self, names: list[str], present: list[str], place: int, advice: str = "") -> None:
        for name in names:
            if present.count(name) != 1:
                fault = "are several columns named" if name in present else "is no column"
                hint = "" if name in present else advice or suggestion(name, present)
                raise DataError(f"There {fault} {name!r} in {self.name_of(place)}. {hint}")
