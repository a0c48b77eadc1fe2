"""Write a result for each streamed row to Parquet, a batch at a time."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from zijax.errors import DataError, ModelError
from zijax.families import Family
from zijax.parallel.devices import Devices
from zijax.parallel.memory import require_memory
from zijax.streaming.files import replacing
from zijax.streaming.sources import Batch, Source

Computed = tuple[Batch, list[np.ndarray]]
"""A batch, with each kind of result for its rows."""

_MARK = b"zijax"


def _numbered(kind: str, count: int) -> list[str]:
    return [f"{kind}_{j + 1}" for j in range(count)]


@dataclass(frozen=True)
class Output:
    content: str
    """What the file holds, such as "predictions". It marks the file too."""
    kinds: list[str]
    keep: list[str]
    """The columns that are copied from the data."""

    @classmethod
    def of(
        cls, content: str, law: Family, kind: str | Iterable[str], keep: str | Iterable[str]
    ) -> Self:
        kinds, kept = ([given] if isinstance(given, str) else list(given) for given in (kind, keep))
        names = [*kinds, *kept]
        names += [name for one in kinds for n in law._response_shape for name in _numbered(one, n)]
        if not kinds or len(set(names)) < len(names):
            raise ModelError("Each kind and kept column must have a name of its own.")
        return cls(content, kinds, kept)

    def _is_earlier_output(self, path: Path) -> bool:
        from pyarrow import ArrowException, parquet

        try:
            return (parquet.read_schema(path).metadata or {}).get(_MARK) == self.content.encode()
        except (OSError, ArrowException):
            return False

    def own_file(self, path: Path, source: Source, devices: Devices) -> Path:
        """Nothing but earlier output is overwritten: a lazy frame does not tell what it reads."""
        target = path / f"part-{devices.rank:05d}.parquet" if devices.given else path
        name = repr(str(path))
        if source.would_read(target):
            raise ModelError(f"{name} is among the data. Write the {self.content} elsewhere.")
        if devices.given:
            if any(devices.gather(path.exists() and (path.is_file() or any(path.iterdir())))):
                raise ModelError(f"With mesh=, {name} must be a new or empty folder.")
            path.mkdir(exist_ok=True)
        elif path.exists() and not self._is_earlier_output(path):
            raise ModelError(f"{name} exists, and is no file of {self.content}. It is untouched.")
        return target

    def write(self, path: Path, batches: Iterator[Computed]) -> int:
        """Gives the number of rows. Without any, there is no file."""
        import pyarrow as pa
        from pyarrow import parquet

        count, writer, keep = 0, None, self.keep
        with ExitStack() as stack:
            for batch, values in batches:
                columns = {name: batch.arrow.column(name) for name in keep}
                for kind, found in zip(self.kinds, values, strict=True):
                    names = [kind] if found.ndim == 1 else _numbered(kind, found.shape[1])
                    named = zip(names, np.atleast_2d(found.T), strict=True)
                    columns |= {name: pa.array(v, from_pandas=True) for name, v in named}
                table = pa.table(columns, metadata={_MARK: self.content.encode()})
                if writer is None:
                    file = stack.enter_context(replacing(path))
                    writer = stack.enter_context(
                        parquet.ParquetWriter(file, table.schema, use_dictionary=keep)
                    )
                try:
                    writer.write_table(table.cast(writer.schema))
                except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                    name = next(k for k in keep if table[k].type != writer.schema.field(k).type)
                    raise DataError(
                        f"The kept column {name!r} is {table[name].type} from "
                        f"{batch.row_name(0)}, but {writer.schema.field(name).type} before. Give "
                        "it one type, or do not keep it."
                    ) from error
                count += batch.size
        return count


def collected(arrays: Iterable[np.ndarray], content: str) -> np.ndarray:
    """One array instead of a file, as long as there is room."""
    found, size = [], 0
    for values in arrays:
        found.append(values)
        size += values.nbytes  # joining them will take as much again
        require_memory(size, f"The {content} so far", f"Use write_{content}().")
    if not found:
        raise DataError("The data have no rows.")
    return np.concatenate(found)
