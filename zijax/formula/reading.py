"""One column of NumPy, pandas, Polars or Arrow, as float64 numbers or as a factor."""

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeGuard

import jax
import numpy as np
import pandas as pd
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from zijax.errors import DataError
from zijax.formula.columns import Column, Factor, factor_of, has_rounded_labels, level_text
from zijax.formula.matrices import is_scipy_sparse
from zijax.formula.sparse import SparseColumns, to_sparse
from zijax.numerics.decimals import widened
from zijax.numerics.types import Array

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

RawColumn = Shaped[Array, " rows"] | Factor
"""Numbers of any type, on the host or on a device; or a factor."""

_NUMERIC_OBJECTS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_TEXT_OBJECTS = {"string", "mixed", "mixed-integer"}
_TIMES = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}


def _library_of(values: object) -> str:
    return type(values).__module__.partition(".")[0]


def _has_numpy_numbers(values: object) -> TypeGuard[np.ndarray | pd.Series]:
    """A subclass, such as a masked array, may mark missing values in a way of its own."""
    if type(values) not in (np.ndarray, pd.Series):
        return False
    dtype = getattr(values, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def to_column(values: object, what: str) -> Column:
    """A copy of one-dimensional values, as float64 with NaN for missing, or as a factor."""
    if isinstance(values, Factor):
        return values
    if isinstance(values, SparseColumns) or is_scipy_sparse(values):
        if (found := to_sparse(values, what)).width > 1:
            raise DataError(
                f"{what} is a sparse matrix of {found.width:,} columns, so it can only stand in a "
                "term by its bare name. Transform it before the fit, or pass single columns."
            )
        return found.column(0)
    if not isinstance(values, pd.Series | pd.Categorical | pd.Index | np.ndarray):
        readers: dict[str, Callable[..., Column]] = {"polars": _from_polars, "pyarrow": _from_arrow}
        if reader := readers.get(_library_of(values)):
            return reader(values, what)
        if not isinstance(values, list | tuple | range | pd.api.extensions.ExtensionArray):
            values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.ndim != 1:
        raise DataError(f"{what} must be one-dimensional, but has the shape {values.shape}.")
    if _has_numpy_numbers(values):
        return widened(values if isinstance(values, np.ndarray) else values.to_numpy())
    return _from_pandas(values if isinstance(values, pd.Series) else pd.Series(values), what)


def as_raw(values: object, what: str) -> RawColumn:
    """As `to_column`, but plain numbers of NumPy or JAX stay where and what they are."""
    if isinstance(values, jax.Array) or _has_numpy_numbers(values):
        array = values.to_numpy() if isinstance(values, pd.Series) else values
        kind = array.dtype
        is_usual = isinstance(kind, np.dtype) and kind.isnative and kind.kind in "biuf"
        if is_usual and kind.itemsize <= 8 and array.ndim == 1:
            return array
    return to_column(values, what)


def _from_pandas(series: pd.Series, what: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series.array.__arrow_array__(), what)
    if isinstance(dtype, pd.CategoricalDtype):
        return _categories(series.cat.codes, series.cat.categories)
    if isinstance(dtype, pd.SparseDtype):
        return to_column(np.asarray(series), what)
    if dtype.kind in "biuf":
        kept = dtype.type if dtype.kind == "f" else np.float64
        return widened(series.to_numpy(kept, na_value=np.nan))
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in _NUMERIC_OBJECTS or series.isna().all():
        return _from_objects(series.astype(object))
    if kind in _TIMES:
        return _from_times(series, kind)
    if kind == "interval":
        return _categories(*pd.factorize(series, sort=True))
    if kind == "bytes":
        series, kind = series.str.decode("utf-8", "backslashreplace"), "string"
    if kind in _TEXT_OBJECTS and (kind == "string" or series.map(np.isscalar).any()):
        factor = factor_of(*pd.factorize(series), declared=False)
        return factor.recoded(tuple(sorted(factor.levels)))
    raise DataError(
        f"{what} holds neither numbers nor categories (its type is {dtype}). Convert it first."
    )


def _from_objects(series: pd.Series) -> Column:
    values = series.where(series.notna(), np.nan).tolist()
    return np.array(
        [float(str(v)) if type(v) in (np.float16, np.float32) else v for v in values], float
    )


def _categories(codes: ArrayLike, categories: pd.Index) -> Factor:
    if categories.dtype.kind == "f":
        numbers = to_column(categories, "The categories")
        assert not isinstance(numbers, Factor)
        return factor_of(codes, numbers, declared=True)
    return factor_of(codes, categories, declared=True)


def _from_times(series: pd.Series, kind: str) -> Factor:
    codes, values = pd.factorize(series, sort=True)
    if kind.startswith("timedelta"):
        values = pd.to_timedelta(values)
    names = [str(value).removesuffix(" 00:00:00") for value in values]
    return replace(factor_of(codes, names, declared=False), dates=True)


def _from_polars(series: "pl.Series", what: str) -> Column:
    import polars as pl

    dtype = series.dtype
    if isinstance(dtype, pl.Enum):
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return factor_of(codes, dtype.categories, declared=True)
    if dtype == pl.Categorical:  # which has no order of its own
        text = _from_polars(series.cast(pl.String), what)
        return replace(text, declared=True) if isinstance(text, Factor) else text
    if dtype.is_integer() or dtype == pl.Boolean:
        series = series.cast(pl.Float64)
    if zone := getattr(dtype, "time_zone", None):
        return to_column(pd.to_datetime(series.to_numpy(), utc=True).tz_convert(zone), what)
    return to_column(series.to_numpy(), what)


def _from_arrow(values: "pa.Array | pa.ChunkedArray", what: str) -> Column:
    import pyarrow as pa

    values = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
    if pa.types.is_run_end_encoded(values.type):
        from pyarrow.compute import run_end_decode

        values = run_end_decode(values)
    if pa.types.is_dictionary(values.type):
        return _from_dictionaries(values.chunks, what)
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return widened(values.to_numpy())
    return to_column(_as_pandas(values), what)


def _as_pandas(values: "pa.Array | pa.ChunkedArray") -> pd.Series:
    import pyarrow as pa

    if pa.types.is_integer(values.type):  # with a null, these would become floats
        return pd.Series(values.to_pylist(), dtype=object)
    return values.to_pandas()


def _from_dictionaries(chunks: "list[pa.DictionaryArray]", what: str) -> Factor:
    """In the order in which the chunks list them. A null or NaN among them is missing."""
    import pyarrow as pa

    places: dict[str, int] = {}
    codes = [np.empty(0, np.int32)]
    for chunk in chunks:
        if pa.types.is_string(chunk.dictionary.type) or pa.types.is_large_string(
            chunk.dictionary.type
        ):
            names = chunk.dictionary.to_pylist()
        else:
            listed = _as_pandas(chunk.dictionary)
            values = to_column(listed, what) if listed.dtype.kind == "f" else listed
            assert not isinstance(values, Factor)
            names = [None if pd.isna(value) else level_text(value) for value in values]
        table = [-1 if name is None else places.setdefault(name, len(places)) for name in names]
        indices = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        codes.append(np.array([*table, -1], np.int32)[indices])
    return Factor(np.concatenate(codes), tuple(places))


def long_integers(values: Any) -> Factor | None:
    """Whole numbers of any size as exact levels. None if they are not stored as such."""
    if isinstance(getattr(values, "dtype", None), np.dtype):
        if values.dtype.kind == "f":
            return None
        if values.dtype.kind in "iu" and not isinstance(values, np.ma.MaskedArray):
            return factor_of(*pd.factorize(np.asarray(values), sort=True), declared=True)
    methods = (getattr(values, name, None) for name in ("to_pylist", "to_list", "tolist"))
    listed = pd.Series(next(filter(None, methods), lambda: list(values))(), dtype=object)
    codes, distinct = pd.factorize(listed, sort=True)
    if not all(isinstance(v, int | np.integer | Decimal) and v == int(v) for v in distinct):
        return None
    return factor_of(codes, map(int, distinct), declared=True)


def to_labels(values: object, what: str) -> Column:
    """As `to_column`, but a factor if floats would merge some of these integers."""
    column = to_column(values, what)
    return (has_rounded_labels(column) and long_integers(values)) or column
