"""Read columns from a pandas or Polars frame, an Arrow table or a dict of arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from zijax.errors import DataError, suggestion
from zijax.formula.columns import Column, Factor, factor_of

_NUMERIC_OBJECTS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_TEXT_OBJECTS = {"string", "mixed", "mixed-integer"}


def to_column(values: Any, what: str) -> Column:
    """A copy of one-dimensional values, as float64 with NaN for missing, or as a factor."""
    if isinstance(values, Factor):
        return values
    if not isinstance(values, pd.Series | pd.Categorical | pd.Index | np.ndarray):
        if type(values).__module__.partition(".")[0] in ("polars", "pyarrow"):
            return _from_narwhals(values, what)
        if not isinstance(values, list | tuple | range):
            values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.ndim != 1:
        raise DataError(f"{what} must be one-dimensional, but has the shape {values.shape}.")
    is_plain = type(values) in (np.ndarray, pd.Series) and isinstance(values.dtype, np.dtype)
    if is_plain and values.dtype.kind in "biuf":
        return np.array(getattr(values, "values", values), np.float64)
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return factor_of(series.cat.codes, series.cat.categories, declared=True)
    if series.dtype.kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan, copy=True)
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        return _from_narwhals(series.array.__arrow_array__(), what)  # type: ignore[attr-defined]
    if series.dtype.kind in "OU":
        if not pd.api.types.is_string_dtype(series.dtype):
            series = series.astype(object)
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind in _NUMERIC_OBJECTS or series.isna().all():
            return series.where(series.notna(), np.nan).to_numpy(np.float64, na_value=np.nan)
        if kind in _TEXT_OBJECTS and (kind == "string" or series.map(np.isscalar).any()):
            factor = factor_of(*pd.factorize(series), declared=False)
            return factor.recoded(tuple(sorted(factor.levels)))
    raise DataError(
        f"{what} holds neither numbers nor categories (its type is {series.dtype}). "
        "Convert it first; dates and durations need a unit, such as days since a start."
    )


def _from_narwhals(values: Any, what: str) -> Column:
    import narwhals as nw

    if not hasattr(values, "chunks") and type(values).__module__.startswith("pyarrow"):
        import pyarrow as pa

        values = pa.chunked_array([values])
    series = nw.from_native(values, series_only=True)
    dtype = series.dtype
    if dtype.is_numeric() or dtype == nw.Boolean:
        return np.array(series.to_numpy(), np.float64)
    if dtype not in (nw.Categorical, nw.Enum):
        return to_column(series.to_numpy(), what)
    text = to_column(np.asarray(series.cast(nw.String).to_numpy(), object), what)
    if not isinstance(text, Factor):
        return text
    if isinstance(dtype, nw.Enum):
        order = dtype.categories
    elif series.implementation.is_polars():
        order = text.levels  # a Polars Categorical has no order of its own
    else:
        order = tuple(
            str(level) for chunk in values.chunks for level in chunk.dictionary.to_pylist()
        )
    return Factor(text.codes, text.levels).recoded(tuple(dict.fromkeys(order)))


def read_numbers(values: Any, what: str) -> np.ndarray:
    """One finite number or several, given as an argument."""
    if isinstance(values, list | tuple):  # such as [jnp.log(2)]
        values = [np.asarray(v)[()] if isinstance(v, jax.Array) else v for v in values]
    column = to_column(values if np.ndim(values) else [values], what)
    if isinstance(column, Factor) or not len(column) or not np.isfinite(column).all():
        raise DataError(f"{what} must be one or more finite numbers, not {values!r}.")
    return column


def require_index(values: Any, index: pd.Index | None, what: str) -> None:
    """Rows are matched by position, so a Series must not claim another order."""
    comparable = isinstance(values, pd.Series) and index is not None and len(values) == len(index)
    if comparable and not values.index.equals(index):
        raise DataError(
            f"{what} has a different index from the rest of the data. Align them, or pass its "
            ".to_numpy() to match rows by position."
        )


class Table:
    """The user's data, read one column at a time and never changed."""

    def __init__(self, data: Any):
        self.index = data.index if isinstance(data, pd.DataFrame) else None
        if isinstance(data, pd.DataFrame):
            keys, self.size = data.columns.tolist(), len(data)
        elif isinstance(data, Mapping):
            keys = list(data)
            self.size = next((len(v) for v in data.values() if np.ndim(v)), 0)
        else:
            import narwhals as nw

            try:
                frame = nw.from_native(data, eager_only=True)
            except TypeError as error:
                raise DataError(
                    "data must be a pandas or Polars frame, an Arrow table or a dict of arrays, "
                    f"not {type(data).__name__}. Only fit() and predictions read Parquet files."
                ) from error
            keys, self.size = frame.columns, len(frame)
            data = {key: frame[key].to_native() for key in keys}
        self._data, self._keys = data, keys
        self.names = [str(key) for key in keys]

    @classmethod
    def of_columns(cls, columns: Mapping[str, Column], size: int) -> "Table":
        """A table of columns that have already been read."""
        table = cls({})
        table._data, table._keys, table.names, table.size = columns, [*columns], [*columns], size
        return table

    def column(self, name: str) -> Column:
        if name not in self.names:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, self.names)}")
        if self.names.count(name) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename them.")
        return self.aligned(self._data[self._keys[self.names.index(name)]], f"Column {name!r}")

    def with_columns(self, added: Mapping[str, Column]) -> "Table":
        return _Extended(self, added)

    def aligned(self, values: Any, what: str) -> Column:
        """Values given beside the data, one for each of its rows."""
        if isinstance(values, pd.Series) and self.index is None and isinstance(self._data, Mapping):
            self.index = values.index
        require_index(values, self.index, what)
        column = to_column(values, what)
        length = len(column.codes if isinstance(column, Factor) else column)
        if length != self.size:
            raise DataError(f"{what} has {length} values, but the data have {self.size} rows.")
        return column

    def named_or_aligned(self, values: Any, argument: str) -> Column:
        return self.column(values) if isinstance(values, str) else self.aligned(values, argument)

    def row_name(self, position: int) -> str:
        """Rows are counted from 0; a pandas index is added where it says something else."""
        label = position if self.index is None else self.index[position]
        return f"row {position}" + ("" if str(label) == str(position) else f" (index {label})")


class _Extended(Table):
    def __init__(self, table: Table, added: Mapping[str, Column]):
        vars(self).update(vars(table))
        self._table, self._added = table, added
        self.names = [*table.names, *(name for name in added if name not in table.names)]

    def column(self, name: str) -> Column:
        return self._added[name] if name in self._added else self._table.column(name)


def as_table(data: Any) -> Table:
    return data if isinstance(data, Table) else Table(data)
