"""The types of what users pass as data. Protocols describe those of optional libraries."""

import os
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd


class ArrayInterface(Protocol):
    """A column that NumPy can read, such as one of Polars, Arrow or JAX."""

    def __array__(self) -> np.ndarray: ...


class ArrowStream(Protocol):
    """A table of Polars or Arrow, or a reader of Arrow's batches."""

    def __arrow_c_stream__(self) -> object: ...


class LazyFrame(Protocol):
    """That of Polars."""

    def collect_schema(self) -> object: ...


class Scannable(Protocol):
    """An Arrow dataset or scanner."""

    def to_batches(self) -> object: ...


class Executed(Protocol):
    """The result of a query in DuckDB."""

    def fetchall(self) -> object: ...


class DescribedFiles:
    """Files with options for reading them, as `CSV` has."""


ColumnLike = Sequence[object] | np.ndarray | pd.Series | ArrayInterface
"""A value for each row."""
NumbersLike = float | Sequence[float] | np.ndarray | pd.Series | ArrayInterface
"""One number or several."""
Files = str | os.PathLike | Sequence[str | os.PathLike]
Streamable = Files | DescribedFiles | LazyFrame | Scannable | Executed
TableLike = pd.DataFrame | Mapping[str, object] | ArrowStream | Streamable
"""Files, readers and queries are streamed, by the functions that can do that."""
