"""Rows that another library gives on request: Polars, DuckDB, and Arrow's datasets and readers."""

import tempfile
import threading
import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import count
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, BinaryIO, ClassVar

from zijax.errors import DataError, ModelError
from zijax.streaming.batches import Batch, Share, Source, batch_rows, load_arrow

if TYPE_CHECKING:
    import duckdb
    import polars as pl
    import pyarrow as pa
    from pyarrow.dataset import Dataset


class _Query(Source):
    kind: ClassVar[str]

    def __init__(self) -> None:
        self.paths = []

    @abstractmethod
    def _names(self) -> list[str]: ...

    @abstractmethod
    def _read(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]": ...

    def _faults(self) -> tuple[type[Exception], ...]:
        """The library's own exceptions."""
        return ()

    def name_of(self, place: int) -> str:
        return f"the {self.kind}"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        faults: tuple[type[Exception], ...] = (OSError, load_arrow().ArrowException)
        try:
            yield
        except faults + self._faults() as error:
            raise DataError(f"Cannot read the {self.kind}: {error}") from error

    def names(self, share: Share) -> list[str]:
        if share[1] > 1:
            raise ModelError(
                f"Processes cannot share the {self.kind}. Write it to Parquet files first."
            )
        with self._reading():
            return self._names()

    def batches(self, names: list[str], share: Share, start: int = 0) -> Iterator[Batch]:
        self._require(names, present := self.names(share), first := 0)
        rows = batch_rows(names)
        with self._reading():
            for arrow in self._read(names or present[:1], rows):
                for at in range(0, arrow.num_rows, rows):
                    if first + at >= start:
                        yield Batch(arrow.slice(at, rows), self, first + at)
                first += arrow.num_rows


def _frames_of(query: "pl.LazyFrame", rows: int) -> "Iterator[pl.DataFrame]":
    """`collect_batches` would end early, and with no error, if Polars panics."""
    made: SimpleQueue[pl.DataFrame | BaseException | None] = SimpleQueue()
    room, is_closed = threading.Semaphore(2), threading.Event()

    def hand_over(frame: "pl.DataFrame") -> bool:
        """True stops the query."""
        while not (is_closed.is_set() or room.acquire(timeout=0.1)):
            if not threading.main_thread().is_alive():
                raise DataError("Python is exiting.")
        made.put(frame)
        return is_closed.is_set()

    def run() -> None:
        try:
            query.sink_batches(hand_over, chunk_size=rows, engine="streaming")
            made.put(None)
        except BaseException as error:  # a panic is no Exception
            made.put(error)

    threading.Thread(target=run).start()
    try:
        while (item := made.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            room.release()
            yield item
    finally:
        is_closed.set()
        room.release()


class Lazy(_Query):
    kind = "lazy frame"

    def __init__(self, frame: "pl.LazyFrame"):
        super().__init__()
        self._frame = frame

    def _faults(self) -> tuple[type[Exception], ...]:
        import polars as pl

        return pl.exceptions.PolarsError, pl.exceptions.PanicException

    @cached_property
    def _schema(self) -> "pl.Schema":
        return self._frame.collect_schema()

    def _names(self) -> list[str]:
        return self._schema.names()

    def keeps_order(self, name: str) -> bool:
        import polars as pl

        return self._schema[name] == pl.Enum

    def _read(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        import polars as pl

        chosen = self._frame.select(names)
        # Arrow has no integers of 128 bits.
        wide = [k for k, kind in chosen.collect_schema().items() if "Int128" in str(kind)]
        chosen = chosen.cast(dict.fromkeys(wide, pl.Decimal(38, 0)))
        for frame in _frames_of(chosen, rows):
            yield from frame.rechunk().to_arrow().to_batches()


class ArrowDataset(_Query):
    kind = "Arrow dataset"
    is_ordered = True

    def __init__(self, dataset: "Dataset"):
        super().__init__()
        self._dataset = dataset

    def _names(self) -> list[str]:
        return [name for name in self._dataset.schema.names if not name.startswith("__index_level")]

    def would_read(self, path: Path) -> bool:
        files = getattr(self._dataset, "files", ())
        return path.resolve() in (Path(file).resolve() for file in files)

    def _read(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        from pyarrow import dataset

        options = {"batch_size": rows, "batch_readahead": 2, "fragment_readahead": 1}
        if isinstance(getattr(self._dataset, "format", None), dataset.ParquetFileFormat):
            # By default it would hold all of a file's bytes.
            options["fragment_scan_options"] = dataset.ParquetFragmentScanOptions(
                pre_buffer=False, use_buffered_stream=True, buffer_size=2**20
            )
        # A name such as ".x" would be taken for a path into a nested column.
        fields = {name: dataset.field(self._dataset.schema.names.index(name)) for name in names}
        return self._dataset.to_batches(columns=fields, **options)


def _duckdb_faults() -> tuple[type[Exception], ...]:
    import duckdb

    return (duckdb.Error,)


def _reader_of(result: object, rows: int) -> "pa.RecordBatchReader":
    """Of a DuckDB relation or result. Older releases have other names for the method."""
    names = ("to_arrow_reader", "fetch_arrow_reader", "fetch_record_batch")
    return next(getattr(result, name) for name in names if hasattr(type(result), name))(rows)


class DuckRelation(_Query):
    kind = "DuckDB relation"

    def __init__(self, relation: "duckdb.DuckDBPyRelation"):
        super().__init__()
        self._relation = relation

    def _faults(self) -> tuple[type[Exception], ...]:
        return _duckdb_faults()

    def _names(self) -> list[str]:
        return self._relation.columns

    def _read(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        # By position, since DuckDB ignores the case of a name.
        chosen = ", ".join(f"#{self._relation.columns.index(name) + 1}" for name in names)
        reader = _reader_of(self._relation.project(chosen), rows)
        return (arrow.rename_columns(names) for arrow in reader)


class _Spool:
    """Batches in a temporary file, which has no name and so cannot outlive the process."""

    def __init__(self, names: list[str]):
        self.names = names
        self._ends = [0]
        self._file: BinaryIO = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return len(self._ends) - 1

    def append(self, arrow: "pa.RecordBatch") -> None:
        self._file.seek(self._ends[-1])
        try:
            with load_arrow().ipc.new_stream(self._file, arrow.schema) as writer:
                writer.write_batch(arrow)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"its copy does not fit in {tempfile.gettempdir()!r} ({error}). Set TMPDIR."
            ) from error
        self._ends.append(self._file.tell())

    def __getitem__(self, index: int) -> "pa.RecordBatch":
        self._file.seek(self._ends[index])
        stored = self._file.read(self._ends[index + 1] - self._ends[index])
        return load_arrow().ipc.open_stream(stored).read_next_batch()


class OnePass(_Query):
    """It can be read only once. So if there will be more passes, the first is copied to disk."""

    kind = "Arrow reader"
    is_ordered = True

    def __init__(self, begin: "Callable[[], pa.RecordBatchReader]"):
        super().__init__()
        self._begin, self._lock = begin, threading.Lock()
        self._must_copy = self._is_begun = False
        self._spool: _Spool | None = None

    @cached_property
    def _reader(self) -> "pa.RecordBatchReader":
        return self._begin()

    def _names(self) -> list[str]:
        return self._reader.schema.names

    def expect_passes(self) -> None:
        self._must_copy = True

    def _next(self, index: int, names: list[str]) -> "pa.RecordBatch | None":
        if self._spool is not None and index < len(self._spool):
            return self._spool[index].select(names)
        if (arrow := next(self._rest, None)) is None:
            return None
        if self._spool is not None:
            self._spool.append(arrow.select(self._spool.names))
        return arrow.select(names)

    @cached_property
    def _rest(self) -> "Iterator[pa.RecordBatch]":
        """A reader that has ended is not asked again, since some then fail."""
        return (arrow for arrow in self._reader)

    def _read(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        once = "It can be read only once, so make a new one for each call."
        if self._is_begun and (self._spool is None or set(names) - set(self._spool.names)):
            raise DataError(f"The {self.kind} has been read already. {once}")
        if self._must_copy and not self._is_begun:
            self._spool = _Spool(names)
        self._is_begun = True
        for index in count():
            with self._lock:
                arrow = self._next(index, names)
            if arrow is None and not index:
                raise DataError(f"The {self.kind} has no rows left. {once}")
            if arrow is None:
                return
            yield arrow


class DuckResult(OnePass):
    """What a connection has executed."""

    kind = "DuckDB result"

    def __init__(self, result: object):
        super().__init__(lambda: _reader_of(result, batch_rows([])))

    def _faults(self) -> tuple[type[Exception], ...]:
        return _duckdb_faults()
