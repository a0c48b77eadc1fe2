"""Read columns from a pandas or Polars frame, an Arrow table or a dict of arrays."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sized
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.errors import DataError, suggestion
from zijax.formula.columns import Column, Factor, has_rounded_labels
from zijax.formula.matrices import is_scipy_sparse
from zijax.formula.reading import RawColumn, as_raw, long_integers, to_column, to_labels
from zijax.formula.sparse import SparseColumns, is_sparse, to_sparse
from zijax.parallel.memory import require_memory

if TYPE_CHECKING:
    from narwhals.typing import IntoDataFrame

_MANY_COLUMNS = 64
_FEW_ROWS = 2**14

Reader = Callable[[object, str], Column]
Read = TypeVar("Read", bound=RawColumn)


def read_numbers(values: object, what: str) -> np.ndarray:
    """One finite number or several, given as an argument."""
    if isinstance(values, range):
        require_memory(48 * len(values), f"{what}= with {len(values):,} values", "Pass fewer.")
    if isinstance(values, list | tuple):  # such as [jnp.log(2)]
        values = [np.asarray(v)[()] if isinstance(v, jax.Array) else v for v in values]
    is_several = np.ndim(cast(ArrayLike, values))  # NumPy takes any object
    column = to_column(values if is_several else [values], what)
    if isinstance(column, Factor) or not len(column) or not np.isfinite(column).all():
        raise DataError(f"{what} must be one or more finite numbers, not {values!r}.")
    return column


def require_index(values: object, index: pd.Index | None, what: str) -> None:
    """Rows are matched by position, so a Series must not claim another order."""
    if not isinstance(values, pd.Series) or index is None:
        return
    if len(values) == len(index) and not values.index.equals(index):
        raise DataError(
            f"{what} has a different index from the rest of the data. Align them, or pass its "
            ".to_numpy() to match rows by position."
        )


def _is_single(value: object) -> bool:
    return pd.api.types.is_scalar(value) or getattr(value, "ndim", None) == 0


def _length(values: object) -> int:
    if isinstance(values, SparseColumns):
        return values.size
    return (
        np.shape(cast(ArrayLike, values))[0]
        if is_scipy_sparse(values)
        else len(cast(Sized, values))
    )


class Table:
    """The user's data, read one column at a time and never changed."""

    def __init__(self, data: object):
        self.index = data.index if isinstance(data, pd.DataFrame) else None
        self._data: pd.DataFrame | dict[Hashable, object]
        self._keys: list[Hashable]
        if isinstance(data, pd.DataFrame):
            self._data, self._keys, self.size = data, [*data.columns.tolist()], len(data)
        elif isinstance(data, Mapping | pd.Series):  # a Series is one row of a frame
            columns = dict(data.items())
            self._data, self._keys = columns, list(data.keys())
            lengths = (_length(v) for v in columns.values() if not _is_single(v))
            self.size = next(lengths, min(1, len(self._keys)))
        else:
            import narwhals as nw

            try:
                frame = nw.from_native(cast("IntoDataFrame", data), eager_only=True)  # it checks
            except TypeError as error:
                raise DataError(
                    "data must be a pandas or Polars frame, an Arrow table or a dict of arrays, "
                    f"not {type(data).__name__}. Only fit() and predictions stream their data."
                ) from error
            self._keys, self.size = [*frame.columns], len(frame)
            self._data = {key: frame[key].to_native() for key in frame.columns}
        self.names = [str(key) for key in self._keys]

    @classmethod
    def of_columns(cls, columns: Mapping[str, Column], size: int) -> "Table":
        """A table of columns that have already been read."""
        table = cls({})
        table._data = dict(columns.items())
        table._keys, table.names, table.size = [*columns], [*columns], size
        return table

    @cached_property
    def _name_places(self) -> dict[str, int]:
        """-1 for a name that several columns have."""
        found: dict[str, int] = {}
        for place, name in enumerate(map(str, self._keys)):
            found[name] = -1 if name in found else place
        return found

    def _stored(self, name: str) -> object:
        if (place := self._name_places.get(name)) is None:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, self.names)}")
        if place < 0:
            raise DataError(f"The data have several columns named {name!r}. Rename them.")
        values = self._data[self._keys[place]]
        return (
            [np.asarray(values)[()] if hasattr(values, "ndim") else values] * self.size
            if _is_single(values)
            else values
        )

    def column(self, name: str) -> Column:
        return self.aligned(self._stored(name), f"Column {name!r}")

    def finite_floats(self, names: list[str]) -> dict[str, np.ndarray]:
        """Some of these columns at once, since pandas is slow to hand out many short ones."""
        frame, is_worth = self._data, len(names) >= _MANY_COLUMNS and self.size <= _FEW_ROWS
        if not (is_worth and type(self) is Table and isinstance(frame, pd.DataFrame)):
            return {}
        kinds, plain = frame.dtypes.tolist(), np.dtype(np.float64)
        places = {name: self._name_places.get(name, -1) for name in names}
        places = {name: at for name, at in places.items() if at >= 0 and kinds[at] is plain}
        block = np.array(frame.iloc[:, [*places.values()]].to_numpy(float).T, order="C")
        return dict(compress(zip(places, block, strict=True), np.isfinite(block).all(axis=1)))

    def raw(self, name: str) -> RawColumn:
        """It may share its memory with the user's data."""
        return self.read_aligned(self._stored(name), f"Column {name!r}", as_raw)

    @property
    def has_jax_arrays(self) -> bool:
        stored = self._data.values() if isinstance(self._data, dict) else ()
        return any(isinstance(values, jax.Array) for values in stored)

    def exact_labels(self, name: str) -> Factor | None:
        """The column as a factor, if `column` would merge some of its values."""
        return long_integers(self._stored(name)) if has_rounded_labels(self.column(name)) else None

    def with_labels(self, names: Iterable[str]) -> "Table":
        """For columns that only tell rows apart, and so must be exact."""
        known = set(self.names)
        found = {name: self.exact_labels(name) for name in names if name in known}
        added = {name: labels for name, labels in found.items() if labels is not None}
        return self.with_columns(added) if added else self

    def _sparse(self, name: str) -> SparseColumns | None:
        if not is_sparse(values := self._stored(name)):
            return None
        return self.read_aligned(values, f"Column {name!r}", to_sparse)  # type: ignore[type-var]

    def with_sparse(self, names: Iterable[str]) -> "Table":
        """These variables stay sparse if they are, unless they are a few single columns."""
        frame = self._data
        stored = set(frame.dtypes) if isinstance(frame, pd.DataFrame) else frame.values()
        if not any(isinstance(own, pd.SparseDtype) or is_sparse(own) for own in stored):
            return self
        known = set(self.names)
        found = {name: self._sparse(name) for name in names if name in known}
        added = {name: own for name, own in found.items() if own is not None}
        if len(added) < _MANY_COLUMNS:
            added = {name: own for name, own in added.items() if own.width > 1}
        return self.with_columns(cast(dict[str, Column], added))

    def with_columns(self, added: Mapping[str, Column]) -> "Table":
        return _Extended(self, added)

    def aligned(self, values: object, what: str, read: Reader = to_column) -> Column:
        """Values given beside the data, one for each of its rows."""
        return self.read_aligned(values, what, read)

    def read_aligned(self, values: object, what: str, read: Callable[[object, str], Read]) -> Read:
        if isinstance(values, pd.Series) and self.index is None and isinstance(self._data, Mapping):
            self.index = values.index
        require_index(values, self.index, what)
        column = read(values, what)
        length = _length(column.codes if isinstance(column, Factor) else column)
        if length != self.size:
            raise DataError(f"{what} has {length} values, but the data have {self.size} rows.")
        return column

    def named_or_aligned(self, values: object, argument: str) -> Column:
        return self.column(values) if isinstance(values, str) else self.aligned(values, argument)

    def labels(self, values: object, argument: str) -> Column:
        """As `named_or_aligned`, for values that only tell rows apart."""
        if isinstance(values, str):
            return self.exact_labels(values) or self.column(values)
        return self.aligned(values, argument, to_labels)

    def row_name(self, position: int) -> str:
        """Rows are counted from 0; a pandas index is added where it says something else."""
        label = position if self.index is None else self.index[position]
        return f"row {position}" + ("" if str(label) == str(position) else f" (index {label})")


class _Extended(Table):
    def __init__(self, table: Table, added: Mapping[str, Column]):
        vars(self).update(vars(table))
        self._table, self._added = table, added
        known = set(table.names)
        self.names = [*table.names, *(name for name in added if name not in known)]

    def column(self, name: str) -> Column:
        return self._added[name] if name in self._added else self._table.column(name)

    def raw(self, name: str) -> RawColumn:
        return self._added[name] if name in self._added else self._table.raw(name)

    def exact_labels(self, name: str) -> Factor | None:
        return None if name in self._added else self._table.exact_labels(name)

    def _sparse(self, name: str) -> SparseColumns | None:
        return None if name in self._added else self._table._sparse(name)

    def row_name(self, position: int) -> str:
        return self._table.row_name(position)


def as_table(data: object) -> Table:
    return data if isinstance(data, Table) else Table(data)
