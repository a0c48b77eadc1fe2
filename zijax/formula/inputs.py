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
    """A table of Polars or Arrow."""

    def __arrow_c_stream__(self) -> object: ...


class LazyFrame(Protocol):
    """That of Polars."""

    def collect_schema(self) -> object: ...


ColumnLike = Sequence[object] | np.ndarray | pd.Series | ArrayInterface
"""A value for each row."""
NumbersLike = float | Sequence[float] | np.ndarray | pd.Series | ArrayInterface
"""One number or several."""
Files = str | os.PathLike | Sequence[str | os.PathLike]
TableLike = pd.DataFrame | Mapping[str, object] | ArrowStream | LazyFrame | Files
"""Files and lazy frames are streamed, by the functions that can do that."""
