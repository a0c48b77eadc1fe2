"""Files of one format as a source, with the columns that the names of their folders hold."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple
from urllib.parse import unquote

from zijax.errors import DataError
from zijax.formula.columns import level_text
from zijax.streaming.ahead import chained, in_order
from zijax.streaming.batches import FILE_BITS, Batch, Share, Source, batch_rows, load_arrow
from zijax.streaming.listing import Listing

if TYPE_CHECKING:
    import pyarrow as pa

PartitionValue = str | float | None
"""What the name of a folder such as year=2020 gives a column."""

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def _typed(texts: list[str | None]) -> Sequence[PartitionValue]:
    """Numbers or booleans, if all read as such and stay apart. Leading zeros mark text."""
    try:
        values = [text and json.loads(text.lower()) for text in texts]
        load_arrow().array(values)
    except (ValueError, TypeError, OverflowError):
        return texts
    are_numbers = all(v is None or isinstance(v, int | float) for v in values)
    return values if are_numbers and len(set(values)) == len(set(texts)) else texts


def _is_unusual(text: str | None, value: PartitionValue) -> bool:
    return isinstance(value, float) and text not in (level_text(value), repr(value))


class Stretch(NamedTuple):
    """Consecutive rows of a file, which can be read without the others."""

    batches: "Iterator[pa.RecordBatch]"
    """It reads nothing until it is asked."""
    first: int = 0
    end: int = 2**FILE_BITS


class FileContents(ABC):
    """What the beginning of one file, or its index, tells."""

    names: list[str]
    unlisted: Collection[str] = ()
    """The columns that are no variables, such as a pandas index."""
    categorical: Collection[str] = ()
    advice = ""
    """For a user who asks for a column that is not there."""
    is_divisible = False
    """Whether `stretches` gives only the rows of a share."""

    @abstractmethod
    def stretches(self, names: list[str], rows: int, share: Share) -> list[Stretch]:
        """Their batches have about so many `rows`."""

    def typed(self, arrow: "pa.RecordBatch", row_name: Callable[[int], str]) -> "pa.RecordBatch":
        """What is left to do to a batch, in any thread."""
        return arrow


class _Unfinished(NamedTuple):
    arrow: "pa.RecordBatch"
    first: int
    contents: FileContents
    added: list[str]

    @property
    def nbytes(self) -> int:
        return self.arrow.nbytes


class FileSource(Source):
    format: ClassVar[str]
    """As in "Cannot read it as ..."."""
    is_ordered = True

    def __init__(self, listing: Listing):
        self._listing, self.paths = listing, listing.paths
        self._stamps: dict[int, tuple[int, int]] = {}

    @abstractmethod
    def _contents(self, path: Path) -> FileContents: ...

    def name_of(self, place: int) -> str:
        return repr(str(self.paths[place >> FILE_BITS]))

    def would_read(self, path: Path) -> bool:
        return self._listing.would_hold(path)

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
        pairs = [
            dict(unquote(name).split("=", 1) for name in path if "=" in name)
            for path in self._listing.folders
        ]
        return {
            name: [None if own.get(name) == _HIVE_NULL else own.get(name) for own in pairs]
            for name in dict.fromkeys(name for own in pairs for name in own)
        }

    def _own(self, share: Share) -> range:
        """Whole files if there are enough, and else all of them, to take some rows from."""
        rank, count = share
        every = range(len(self.paths))
        return every[rank::count] if len(every) >= count else every

    @contextmanager
    def _reading(self, number: int) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, UnicodeError, load_arrow().ArrowException) as error:
            name = self.name_of(number << FILE_BITS)
            raise DataError(f"Cannot read {name} as {self.format}: {error}") from error

    def _open(self, number: int) -> FileContents:
        with self._reading(number):
            status = self.paths[number].stat()
            stamp = status.st_size, status.st_mtime_ns
            if self._stamps.setdefault(number, stamp) != stamp:
                raise OSError("it has changed since the last pass.")
            return self._contents(self.paths[number])

    def names(self, share: Share) -> list[str]:
        contents = self._open(self._own(share)[0])
        stored = [name for name in contents.names if name not in contents.unlisted]
        return list(dict.fromkeys([*stored, *self._partitions]))

    def _streams(
        self, number: int, names: list[str], share: Share, start: int
    ) -> Iterator[Iterator[_Unfinished]]:
        contents, origin, (rank, count) = self._open(number), number << FILE_BITS, share
        added = [name for name in self._partitions if name in names and name not in contents.names]
        self._require(names, [*contents.names, *added], origin, contents.advice)
        stored = [name for name in names if name not in added] or contents.names[:1]
        rank, count = ((rank + number) % count, count) if len(self.paths) < count else (0, 1)

        def stream(stretch: Stretch) -> Iterator[_Unfinished]:
            first = origin + stretch.first
            with self._reading(number):
                for index, arrow in enumerate(stretch.batches):
                    if first >= start and (contents.is_divisible or index % count == rank):
                        yield _Unfinished(arrow, first, contents, added)
                    first += arrow.num_rows

        stretches = contents.stretches(stored, batch_rows(names), (rank, count))
        return (stream(stretch) for stretch in stretches if origin + stretch.end > start)

    def _finished(self, unfinished: _Unfinished) -> Batch:
        pa, (arrow, first, contents, added) = load_arrow(), unfinished
        with self._reading(number := first >> FILE_BITS):
            arrow = contents.typed(arrow, lambda row: self.row_name(first + row))
        for name in added:
            value = pa.array(self._partitions[name])[number]
            arrow = arrow.append_column(name, pa.repeat(value, arrow.num_rows))
        spellings = {k: v[number] for k, v in self._spellings.items() if k in added}
        return Batch(arrow, self, first, contents.categorical, spellings, unfinished.arrow)

    def batches(self, names: list[str], share: Share, start: int = 0) -> Iterator[Batch]:
        numbers = (number for number in self._own(share) if number >= start >> FILE_BITS)
        streams = (one for k in numbers for one in self._streams(k, names, share, start))
        return in_order(self._finished, chained(streams))
