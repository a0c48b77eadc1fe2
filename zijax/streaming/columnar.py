"""Parquet files, and Arrow's own, which are also called Feather or IPC."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from zijax.streaming.batches import Share, load_arrow
from zijax.streaming.folders import FileContents, FileSource, Stretch

if TYPE_CHECKING:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

ARROW_MARK = b"ARROW1"
_PARQUET_OPTIONS = {"buffer_size": 2**20, "pre_buffer": False, "page_checksum_verification": True}
_STRETCH_BATCHES = 4


def _index_columns(schema: "pa.Schema") -> list[str]:
    return (schema.pandas_metadata or {}).get("index_columns", [])


def _categorical(file: "ParquetFile") -> list[str]:
    """Parquet restores only categories of text, but the writer's own schema knows the others."""
    written = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    names = [column["name"] for column in written if column["pandas_type"] == "categorical"]
    if stored := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        pa = load_arrow()
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        names += [field.name for field in schema if pa.types.is_dictionary(field.type)]
    return names


class _ParquetContents(FileContents):
    is_divisible = True

    def __init__(self, path: Path):
        with load_arrow().parquet.ParquetFile(path, **_PARQUET_OPTIONS) as file:
            self._path, self._metadata, self.categorical = path, file.metadata, _categorical(file)
            self.names, self.unlisted = file.schema_arrow.names, _index_columns(file.schema_arrow)

    def _read(self, groups: list[int], names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        options = _PARQUET_OPTIONS | {"metadata": self._metadata}
        with load_arrow().parquet.ParquetFile(self._path, **options) as file:
            yield from file.iter_batches(rows, groups, names, False)

    def stretches(self, names: list[str], rows: int, share: Share) -> list[Stretch]:
        """Row groups, of which small ones are joined."""
        every, (rank, count) = range(self._metadata.num_row_groups), share
        starts = np.cumsum([0, *(self._metadata.row_group(k).num_rows for k in every)]).tolist()
        runs: dict[int, list[int]] = {}
        for group in np.array_split(np.array(every, int), count)[rank].tolist():
            runs.setdefault(starts[group] // (_STRETCH_BATCHES * rows), []).append(group)
        return [
            Stretch(self._read(run, names, rows), starts[run[0]], starts[run[-1] + 1])
            for run in runs.values()
        ]


class Parquet(FileSource):
    format = "a Parquet file"

    def _contents(self, path: Path) -> FileContents:
        return _ParquetContents(path)


class _ArrowContents(FileContents):
    def __init__(self, path: Path):
        ipc = load_arrow().ipc
        # A memory map would count all that was read as the process's own memory.
        with load_arrow().OSFile(str(path)) as file:
            self._path, self._has_index = path, file.read(len(ARROW_MARK)) == ARROW_MARK
            file.seek(0)
            schema = (ipc.open_file if self._has_index else ipc.open_stream)(file).schema
        self.names, self.unlisted = schema.names, _index_columns(schema)

    def _read(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        ipc = load_arrow().ipc
        options = ipc.IpcReadOptions(included_fields=sorted(map(self.names.index, names)))
        with load_arrow().OSFile(str(self._path)) as file:
            if self._has_index:
                reader = ipc.open_file(file, options=options)
                stored = map(reader.get_batch, range(reader.num_record_batches))
            else:
                stored = ipc.open_stream(file, options=options)
            for arrow in stored:
                arrow.validate(full=True)  # these files have no checksum
                yield from (arrow.slice(at, rows) for at in range(0, arrow.num_rows, rows))

    def stretches(self, names: list[str], rows: int, share: Share) -> list[Stretch]:
        return [Stretch(self._read(names, rows))]


class ArrowFiles(FileSource):
    format = "an Arrow file"

    def _contents(self, path: Path) -> FileContents:
        return _ArrowContents(path)
