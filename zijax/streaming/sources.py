"""Which data are streamed, and by which source."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, cast

from zijax.errors import DataError
from zijax.streaming.batches import Batch, Source
from zijax.streaming.columnar import ARROW_MARK, ArrowFiles, Parquet
from zijax.streaming.delimited import CSV, TextFiles
from zijax.streaming.dialects import COMPRESSED_SUFFIXES
from zijax.streaming.folders import FileSource
from zijax.streaming.listing import Listing
from zijax.streaming.queries import ArrowDataset, DuckRelation, DuckResult, Lazy, OnePass

if TYPE_CHECKING:
    import duckdb
    import polars as pl
    import pyarrow as pa
    from pyarrow.dataset import Scanner

__all__ = ["Batch", "Source", "source_of"]

_BY_MARK: dict[bytes, type[FileSource]] = {
    b"PAR1": Parquet,
    ARROW_MARK: ArrowFiles,
    b"\xff\xff\xff\xff": ArrowFiles,
}
_BY_SUFFIX: dict[str, type[FileSource]] = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt"], TextFiles),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], ArrowFiles),
}


class _Unknown(Parquet):
    format = "a Parquet file (for text, name it *.csv or pass zijax.CSV(path))"


def _format_of(path: Path) -> type[FileSource] | None:
    """By its first bytes, and else by its name."""
    if path.suffix == ".parquet":  # which spares opening each of many files
        return Parquet
    try:
        with path.open("rb") as file:
            beginning = file.read(8)
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error}") from error
    if beginning.startswith(b"PK\x03\x04"):
        raise DataError(
            f"{str(path)!r} is a zip archive or a spreadsheet. Unpack it, or save it as CSV."
        )
    name = Path(path.stem) if path.suffix.lower() in COMPRESSED_SUFFIXES else path
    marked = (kind for mark, kind in _BY_MARK.items() if beginning.startswith(mark))
    return next(marked, _BY_SUFFIX.get(name.suffix.lower()))


def _files(listing: Listing) -> Source:
    """Files of two formats in one folder are often the same rows twice."""
    found = {kind: path for path in listing.paths[::-1] if (kind := _format_of(path))}
    if len(found) > 1:
        one, other = [f"{str(path)!r} is {kind.format}" for kind, path in found.items()][:2]
        raise DataError(
            f"The files must have one format, but {one} and {other}. Choose some by a pattern, "
            "such as 'folder/*.parquet'."
        )
    return next(iter(found), _Unknown)(listing)


def _is(data: object, module: str, name: str) -> bool:
    """Without importing a library that the user has not."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def source_of(data: object) -> Source | None:
    """None for data that are in memory. It consumes no rows."""
    if isinstance(data, CSV):
        return TextFiles(Listing.of(data._paths), data)
    listed = list(data) if isinstance(data, list | tuple) else [data]
    paths = [one for one in listed if isinstance(one, str | os.PathLike)]
    if listed and len(paths) == len(listed):
        return _files(Listing.of(paths))
    if _is(data, "polars", "LazyFrame"):
        return Lazy(cast("pl.LazyFrame", data))
    if _is(data, "pyarrow.dataset", "Dataset"):
        return ArrowDataset(data)
    if _is(data, "pyarrow.dataset", "Scanner"):
        return OnePass(cast("Scanner", data).to_reader)
    if _is(data, "pyarrow", "RecordBatchReader") or _is(data, "pyarrow.csv", "CSVStreamingReader"):
        return OnePass(lambda: cast("pa.RecordBatchReader", data))
    if _is(data, "duckdb", "DuckDBPyRelation"):
        return DuckRelation(cast("duckdb.DuckDBPyRelation", data))
    is_result = _is(data, "duckdb", "DuckDBPyConnection") or _is(data, "duckdb", "DuckDBPyResult")
    return DuckResult(data) if is_result else None
