"""Parquet files and Polars lazy frames, as batches of rows that know where they came from."""

import base64
import glob
import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, cast
from urllib.parse import unquote

import numpy as np

from zijax.errors import DataError, ModelError, suggestion
from zijax.formula.columns import Column, Factor, as_factor, level_text
from zijax.formula.reading import to_column, to_labels
from zijax.formula.table import Table

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

PartitionValue = str | float | None
"""What the name of a folder such as year=2020 gives a column."""

FILE_BITS = 40
"""A row's place is its file's number times 2 to this power, plus its number in the file."""

_BATCH_VALUES = 2**19
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TABLE_FORMATS = {
    "_delta_log": ("a Delta table", "polars.scan_delta(path)"),
    "metadata/*.metadata.json": ("an Iceberg table", "polars.scan_iceberg(table)"),
    ".hoodie": ("a Hudi table", "a snapshot of it"),
    "_spark_metadata": ("the output of a Spark stream", "a copy that Spark has written"),
}


def _arrow() -> ModuleType:
    try:
        import pyarrow.compute
        import pyarrow.ipc
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError("Streaming needs pyarrow: pip install 'zijax[parquet]'.") from error
    return pyarrow


def _is_text(kind: "pa.DataType") -> bool:
    types = _arrow().types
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
    ):
        """`categorical` names the columns that were categories when they were written.

        `spellings` are those of partitions whose numbers are written in no usual way, as 1.10 is.
        """
        super().__init__({})
        self.arrow, self.source, self.first = arrow, source, first
        self.names, self.size, self._spellings = arrow.schema.names, arrow.num_rows, spellings or {}
        types = dict(zip(self.names, arrow.schema.types, strict=True))
        plain = (
            k for k in categorical if k in types and not _arrow().types.is_dictionary(types[k])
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
            column.dates or (column.declared and not _arrow().types.is_dictionary(values.type))
        ):
            self.numbered.add(name)
        return column


class Source(ABC):
    paths: list[Path]

    @abstractmethod
    def names(self, share: tuple[int, int]) -> list[str]:
        """The columns, as the first file of this share has them."""

    @abstractmethod
    def batches(self, names: list[str], share: tuple[int, int]) -> Iterator[Batch]:
        """`share` is a process's rank, and the number of processes."""

    @abstractmethod
    def name_of(self, place: int) -> str: ...

    def keep_spelling(self, levels: Mapping[str, Collection[str]], copied: Collection[str]) -> None:  # noqa: B027
        """Guess no type for a column that spells a fit's `levels`, or that it would change."""

    def keeps_order(self, name: str) -> bool:
        """Whether the order of this column's categories is the user's."""
        return True

    def would_read(self, path: Path) -> bool:
        """Whether a file there is known to count among the data."""
        return False

    def row_name(self, place: int) -> str:
        return f"row {place % 2**FILE_BITS} of {self.name_of(place)}"

    def _require(self, names: list[str], present: list[str], place: int) -> None:
        for name in names:
            if present.count(name) != 1:
                fault = "several columns named" if name in present else "no column"
                hint = "" if name in present else suggestion(name, present)
                raise DataError(f"There is {fault} {name!r} in {self.name_of(place)}. {hint}")


def _batch_rows(names: list[str]) -> int:
    return max(4096, _BATCH_VALUES // max(4, len(names)))


def _natural_order(path: Path) -> list[int | str]:
    """So that part.2 precedes part.10."""
    return [int(run) if k % 2 else run for k, run in enumerate(re.split(r"([0-9]+)", str(path)))]


def _root_of(path: Path) -> Path:
    """The deepest folder that holds all that a path or a pattern names."""
    if path.exists():
        return path if path.is_dir() else path.parent
    return next((parent for parent in path.parents if not glob.has_magic(str(parent))), path)


def _is_shown(file: Path, root: Path) -> bool:
    return not any(name[0] in "._" and "=" not in name for name in file.relative_to(root).parts)


def _files_at(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    found = [path] if path.is_dir() else list(map(Path, glob.glob(str(path), recursive=True)))
    found += [inner for folder in found if folder.is_dir() for inner in folder.rglob("*")]
    if not (shown := {f for f in found if not f.is_dir() and _is_shown(f, _root_of(path))}):
        raise DataError(f"There is no Parquet file at {str(path)!r}.")
    _refuse_tables(shown)
    return sorted(shown, key=lambda file: (_natural_order(file), file))


def _typed(texts: list[str | None]) -> Sequence[PartitionValue]:
    """Numbers or booleans, if all read as such and stay apart. Leading zeros mark text."""
    try:
        values = [text and json.loads(text.lower()) for text in texts]
        _arrow().array(values)
    except (ValueError, TypeError, OverflowError):
        return texts
    are_numbers = all(v is None or isinstance(v, int | float) for v in values)
    return values if are_numbers and len(set(values)) == len(set(texts)) else texts


def _is_unusual(text: str | None, value: PartitionValue) -> bool:
    return isinstance(value, float) and text not in (level_text(value), repr(value))


def _refuse_tables(files: Collection[Path]) -> None:
    """Their folders keep files that are no longer part of the table, or not yet."""
    for folder in sorted({parent for file in files for parent in file.absolute().parents}):
        for mark, (kind, reader) in _TABLE_FORMATS.items():
            if any(folder.glob(mark)):
                raise DataError(
                    f"{str(folder)!r} is {kind}, whose files also hold deleted or unfinished rows. "
                    f"Pass {reader}, or a list of the files that count."
                )


def _categorical(file: "ParquetFile") -> list[str]:
    """Parquet restores only categories of text, but the writer's own schema knows the others."""
    written = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    names = [column["name"] for column in written if column["pandas_type"] == "categorical"]
    if stored := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        pa = _arrow()
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        names += [field.name for field in schema if pa.types.is_dictionary(field.type)]
    return names


class Parquet(Source):
    def __init__(self, given: Sequence[str | os.PathLike]):
        self._given = [Path(one).expanduser() for one in given]
        self.paths = [file for one in self._given for file in _files_at(one)]
        if len({os.path.realpath(path) for path in self.paths}) < len(self.paths):
            raise DataError("The data name one file twice, so its rows would count twice.")
        self._stamps: dict[int, tuple] = {}

    def name_of(self, place: int) -> str:
        return repr(str(self.paths[place >> FILE_BITS]))

    def would_read(self, path: Path) -> bool:
        path = path.resolve()
        for given in self._given:
            root = _root_of(given)
            pattern = str(root.resolve() / given.relative_to(root))
            inside = path.is_relative_to(root.resolve()) and _is_shown(path, root.resolve())
            if inside and any(fnmatch(str(one), pattern) for one in (path, *path.parents)):
                return True
        return path in (file.resolve() for file in self.paths)

    @cached_property
    def _partitions(self) -> dict[str, Sequence[PartitionValue]]:
        """Columns that folders such as year=2020 hold: each file's value."""
        return {name: _typed(texts) for name, texts in self._partition_texts.items()}

    def keep_spelling(self, levels: Mapping[str, Collection[str]], copied: Collection[str]) -> None:
        for name, texts in self._partition_texts.items():
            is_known = any(text in levels.get(name, ()) for text in texts)
            if is_known or (name in copied and name in self._spellings):
                self._partitions[name] = texts

    @cached_property
    def _spellings(self) -> dict[str, list[str | None]]:
        found = self._partition_texts.items()
        return {k: v for k, v in found if any(map(_is_unusual, v, self._partitions[k]))}

    @cached_property
    def _partition_texts(self) -> dict[str, list[str | None]]:
        root = os.path.commonpath([_root_of(one).absolute() for one in self._given])
        folders = [file.absolute().relative_to(root).parts[:-1] for file in self.paths]
        pairs = [
            dict(unquote(name).split("=", 1) for name in path if "=" in name) for path in folders
        ]
        return {
            name: [None if own.get(name) == _HIVE_NULL else own.get(name) for own in pairs]
            for name in dict.fromkeys(name for own in pairs for name in own)
        }

    def _own(self, share: tuple[int, int]) -> range:
        """Whole files if there are enough, and else all of them, to take some row groups from."""
        rank, count = share
        every = range(len(self.paths))
        return every[rank::count] if len(every) >= count else every

    def _unreadable(self, number: int, error: Exception) -> DataError:
        name = self.name_of(number << FILE_BITS)
        return DataError(f"Cannot read {name} as a Parquet file: {error}")

    def _open(self, number: int) -> "ParquetFile":
        pa, path = _arrow(), self.paths[number]
        try:
            stamp = (path.stat().st_size, path.stat().st_mtime_ns)
            if self._stamps.setdefault(number, stamp) != stamp:
                raise OSError("it has changed since the last pass.")
            options = {
                "buffer_size": 2**20,
                "pre_buffer": False,
                "page_checksum_verification": True,
            }
            return pa.parquet.ParquetFile(path, **options)
        except (OSError, pa.ArrowException) as error:
            raise self._unreadable(number, error) from error

    def names(self, share: tuple[int, int]) -> list[str]:
        with self._open(self._own(share)[0]) as file:
            index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            stored = [name for name in file.schema_arrow.names if name not in index]
        return list(dict.fromkeys([*stored, *self._partitions]))

    def batches(self, names: list[str], share: tuple[int, int]) -> Iterator[Batch]:
        pa, (rank, count) = _arrow(), share
        for number in self._own(share):
            with self._open(number) as file:
                present, first = file.schema_arrow.names, number << FILE_BITS
                added = {
                    k: v for k, v in self._partitions.items() if k in names and k not in present
                }
                self._require(names, [*present, *added], first)
                groups = np.arange(file.num_row_groups)
                if len(self.paths) < count:
                    groups = np.array_split(groups, count)[(rank + number) % count]
                if not len(groups):
                    continue
                first += sum(file.metadata.row_group(k).num_rows for k in range(groups[0]))
                categorical = _categorical(file)
                spellings = {k: v[number] for k, v in self._spellings.items() if k in added}
                stored = [name for name in names if name not in added] or present[:1]
                try:
                    for arrow in file.iter_batches(
                        _batch_rows(names), groups.tolist(), stored, False
                    ):
                        for name, values in added.items():
                            value = pa.array(values)[number]
                            arrow = arrow.append_column(name, pa.repeat(value, arrow.num_rows))
                        yield Batch(arrow, self, first, categorical, spellings)
                        first += arrow.num_rows
                except (OSError, pa.ArrowException) as error:
                    raise self._unreadable(number, error) from error


class Lazy(Source):
    def __init__(self, frame: "pl.LazyFrame"):
        self._frame, self.paths = frame, []

    def name_of(self, place: int) -> str:
        return "the lazy frame"

    @cached_property
    def _schema(self) -> "pl.Schema":
        import polars as pl

        try:
            return self._frame.collect_schema()
        except (OSError, pl.exceptions.PolarsError) as error:
            raise DataError(f"Polars cannot read the lazy frame: {error}") from error

    def names(self, share: tuple[int, int]) -> list[str]:
        if share[1] > 1:
            raise ModelError("Processes cannot share a lazy frame. Sink it to Parquet files first.")
        return self._schema.names()

    def keeps_order(self, name: str) -> bool:
        import polars as pl

        return self._schema[name] == pl.Enum

    def batches(self, names: list[str], share: tuple[int, int]) -> Iterator[Batch]:
        import polars as pl

        self._require(names, present := self.names(share), first := 0)
        _arrow()
        try:
            chosen = self._frame.select(names or present[:1])
            # Arrow has no integers of 128 bits.
            wide = [k for k, kind in chosen.collect_schema().items() if "Int128" in str(kind)]
            chosen = chosen.cast(dict.fromkeys(wide, pl.Decimal(38, 0)))
            for frame in chosen.collect_batches(chunk_size=_batch_rows(names)):
                for arrow in frame.rechunk().to_arrow().to_batches():
                    yield Batch(arrow, self, first)
                    first += arrow.num_rows
        except (OSError, pl.exceptions.PolarsError) as error:
            raise DataError(f"Polars cannot read the lazy frame: {error}") from error


def source_of(data: object) -> Source | None:
    """None for data that are in memory."""
    listed = list(data) if isinstance(data, list | tuple) else [data]
    paths = [one for one in listed if isinstance(one, str | os.PathLike)]
    if listed and len(paths) == len(listed):
        return Parquet(paths)
    lazy = type(data).__name__ == "LazyFrame" and type(data).__module__.startswith("polars")
    return Lazy(cast("pl.LazyFrame", data)) if lazy else None  # isinstance would import Polars
