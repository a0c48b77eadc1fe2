"""CSV files as a source. Arrow cuts them into cells, and `cells.py` reads those."""

import codecs
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from zijax.errors import DataError, ModelError, check_choice, check_integer, suggestion, warn
from zijax.formula.inputs import DescribedFiles, Files
from zijax.streaming.batches import Batch, Share, load_arrow
from zijax.streaming.cells import MISSING, CellKind, CellReader, kind_of, mark_shown_by, may_hold
from zijax.streaming.dialects import ENCODING_ADVICE, open_bytes, read_head, unpadded
from zijax.streaming.folders import FileContents, FileSource, Stretch
from zijax.streaming.listing import Listing

if TYPE_CHECKING:
    import pyarrow as pa

_BLOCK_BYTES = 2**20
_MOST_COLUMNS_JUDGED = 64
_MOST_LABELS_KEPT = 2**17
_WORD = re.compile(r"[^\W\deE]|^$")
_TOTAL = re.compile(rb"\s*((grand )?totals?|sum|summe|gesamt):?\s*", re.IGNORECASE)


def _several(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple) else [given]


@dataclass(frozen=True)
class CSV(DescribedFiles):
    """Text files to stream, with what cannot be told from them. Pass it as `data`.

    Most files need only their path as `data`. An error says when to use this.

    Args:
        path: a file, a folder, a glob pattern or a list of those, whatever their names end in.
        delimiter: one character. By default, the comma, semicolon, tab, bar or space that divides
            the first lines evenly.
        decimal: "." or ",". The other may set off thousands. By default the numbers must show it.
        encoding: such as "cp1252". By default UTF-8, or what a byte-order mark says.
        skip: the number of lines above the names of the columns.
        missing: what marks a missing value besides an empty cell, in place of "NA", "NULL" and
            the other usual words.
        text: the columns to read as text, even if they look like numbers or dates.
    """

    path: Files
    _: KW_ONLY
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    missing: str | float | Sequence[str | float] | None = None
    text: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if not self._paths or len(self._paths) < len(_several(self.path)):
            raise ModelError(f"CSV takes a path or a list of paths, not {self.path!r}.")
        if self.delimiter is not None and not (
            isinstance(self.delimiter, str) and re.fullmatch(r"[\x01-\t -!#-~]", self.delimiter)
        ):
            raise ModelError(f"delimiter must be one ASCII character, not {self.delimiter!r}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        try:
            b"    ".decode("utf-8" if self.encoding is None else self.encoding, "replace")
        except (LookupError, TypeError):
            raise ModelError(f"encoding={self.encoding!r} is no encoding of text.") from None
        check_integer("skip", self.skip, 0)
        markers = [] if self.missing is None else _several(self.missing)
        if not all(isinstance(one, str | int | float) for one in markers):
            raise ModelError(f"missing must be words or numbers, not {self.missing!r}.")
        if not all(isinstance(name, str) for name in _several(self.text)):
            raise ModelError(f"text must be names of columns, not {self.text!r}.")

    @property
    def _paths(self) -> list[str | os.PathLike]:
        return [one for one in _several(self.path) if isinstance(one, str | os.PathLike)]

    @property
    def _markers(self) -> tuple[str, ...] | None:
        if self.missing is None:
            return None
        return tuple(str(one).strip() for one in _several(self.missing))


def _joined(
    blocks: "list[pa.RecordBatch]", places: list[int], names: list[str]
) -> "pa.RecordBatch":
    columns = [load_arrow().concat_arrays([own[str(k)] for own in blocks]) for k in places]
    return load_arrow().record_batch(columns, names)


class _TextContents(FileContents):
    unlisted = ("",)  # the row names of R and pandas, or what follows a last delimiter

    def __init__(self, path: Path, options: CSV, is_spelled: Callable[[str, list[str]], bool]):
        self._path, self._options, self._is_spelled = path, options, is_spelled
        self._head = read_head(path, options.encoding, options.delimiter, options.skip)
        self.names = self._head.names
        self._readers: dict[str, CellReader] = {}
        if any("\ufffd" in name for name in self.names):
            self.advice = f"Its header is not {self._head.encoding}. {ENCODING_ADVICE}"
        elif len([*filter(None, self.names)]) == 1 or not self._head.rows:
            self.advice = (
                f"Its header was taken to be {self._head.delimiter.join(self.names)[:80]!r}. If "
                "that is a title, pass zijax.CSV(path, skip=1) with the number of lines above the "
                "header. If it has several names, give delimiter=."
            )
        for name in (str(name) for name in _several(options.text) if name not in self.names):
            hint = self.advice or suggestion(name, self.names)
            raise DataError(f"text= names {name!r}, which is no column of {str(path)!r}. {hint}")

    def _first_cells(self, place: int) -> list[str]:
        markers = MISSING if self._options._markers is None else self._options._markers
        cells = (unpadded(row[place]) for row in self._head.rows)
        return [cell for cell in cells if cell and cell not in markers]

    @cached_property
    def _usual_mark(self) -> str | None:
        """The decimal mark, if the columns that show one agree."""
        columns = map(self._first_cells, range(min(len(self.names), _MOST_COLUMNS_JUDGED)))
        marks = {mark_shown_by(own) for own in columns if kind_of(own) == "numbers"} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _reader(self, name: str) -> CellReader:
        if "\ufffd" in name:
            raise DataError(f"Cannot read the name {name!r} in {str(self._path)!r}. {self.advice}")
        options, cells = self._options, self._first_cells(self.names.index(name))
        is_text = name in _several(options.text) or self._is_spelled(name, cells)
        kind: CellKind | None = "text" if is_text else kind_of(cells)
        mark, delimiter = options.decimal or mark_shown_by(cells), self._head.delimiter
        return CellReader(name, kind, mark, lambda: self._usual_mark, options._markers, delimiter)

    def _blocks(self, places: list[int]) -> "Iterator[pa.RecordBatch]":
        pa, head = load_arrow(), self._head
        is_utf8 = codecs.lookup(head.encoding).name in ("utf-8", "utf-8-sig")
        wanted = [*map(str, places)]
        reading = pa.csv.ReadOptions(
            use_threads=False,  # so that an error names the line
            block_size=_BLOCK_BYTES,
            skip_rows=head.lines,
            column_names=[*map(str, range(len(self.names)))],
            encoding="utf8" if is_utf8 else head.encoding,
        )
        parsing = pa.csv.ParseOptions(
            delimiter=head.delimiter,
            newlines_in_values=True,
            invalid_row_handler=lambda row: "error" if row.text.strip(" \t\x1a") else "skip",
        )
        converting = pa.csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.binary()), include_columns=wanted
        )
        with open_bytes(self._path) as stream:
            try:
                yield from pa.csv.open_csv(stream, reading, parsing, converting)
            except pa.ArrowInvalid as error:
                if "straddl" in str(error):
                    raise OSError("a quote is never closed, or a row exceeds 1 MiB.") from error
                # That is Arrow's fault with a header that has no end of line, and no rows.
                if head.rows or not re.search("Empty CSV|skip initial", str(error)):
                    raise

    def _refuse_totals(self, first_cells: "pa.ChunkedArray") -> None:
        labels = [cell for cell in first_cells[-100:].to_pylist() if cell.strip()]
        is_total = labels and _TOTAL.fullmatch(labels[-1]) and labels.count(labels[-1]) == 1
        if is_total and self.names[0] not in _several(self._options.text):
            raise OSError(
                f"its last row begins with {labels[-1].decode()!r}, and so seems to hold totals. "
                f"Remove it, or if it is data pass zijax.CSV(path, text={self.names[0]!r})."
            )

    def _refuse_swallowed_rows(self, name: str, cells: "pa.Array") -> None:
        """A stray quote joins lines, and can leave a row with the right number of cells."""
        if not may_hold(cells, b"\n") or name in _several(self._options.text):
            return
        delimiter, count = self._head.delimiter.encode(), len(self.names) - 1
        for cell in cells.filter(load_arrow().compute.match_substring(cells, "\n")).to_pylist():
            if (breaks := cell.rstrip().count(b"\n")) and cell.count(delimiter) == count * breaks:
                raise OSError(
                    f"the quote before {cell[:40].decode(errors='replace')!r} is not closed in its "
                    f"line. If that cell has several lines, pass zijax.CSV(path, text={name!r})."
                )

    def _read(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        places = [self.names.index(name) for name in names]
        held: list[pa.RecordBatch] = []
        size = 0
        # The first column may show totals, and any with words a stray quote.
        words = (k for row in self._head.rows[:5] for k, v in enumerate(row) if _WORD.search(v))
        for block in self._blocks(read := sorted({0, *places, *words, len(self.names) - 1})):
            for place in read:
                self._refuse_swallowed_rows(self.names[place], block[str(place)])
            if size >= rows and block.num_rows:
                yield _joined(held, places, names)
                held, size = [], 0
            held.append(block)
            size += block.num_rows
        if size:
            self._refuse_totals(load_arrow().Table.from_batches(held).column(0))
            yield _joined(held, places, names)

    def stretches(self, names: list[str], rows: int, share: Share) -> list[Stretch]:
        self._readers = {name: self._reader(name) for name in names}
        return [Stretch(self._read(names, rows))]

    def typed(self, arrow: "pa.RecordBatch", row_name: Callable[[int], str]) -> "pa.RecordBatch":
        def named(row: int) -> str:
            return f"{row_name(row)} (the row below the header is row 0)"

        columns = [read(arrow[name], named) for name, read in self._readers.items()]
        return load_arrow().record_batch(columns, [*self._readers])


class _Spellings:
    """How a column's numbers are written, to notice labels that only zeros tell apart."""

    def __init__(self, name: str):
        self._name = name
        self._batches: set[int] = set()
        self._known: dict[bytes, bytes] = {}
        self._has_warned = False

    def note(self, first: int, cells: "pa.Array") -> None:
        if self._has_warned or first in self._batches:
            return
        self._batches.add(first)
        replace = load_arrow().compute.replace_substring_regex
        # 1.0 is only how a column with missing values writes 1.
        written = replace(cells.unique(), r"^\s+|([.,]0*)?\s*$", "")
        trimmed = replace(replace(written, r"^0+(\d)", r"\1"), r"([.,]\d*[1-9])0+$", r"\1")
        known = self._known if len(self._known) < _MOST_LABELS_KEPT else self._known.copy()
        for number, own in zip(trimmed.to_pylist(), written.to_pylist(), strict=True):
            if (other := known.setdefault(number, own)) != own and not self._has_warned:
                self._has_warned = True
                one, another = sorted(cell.decode() for cell in (own, other))
                warn(
                    f"Column {self._name!r} has the labels {one!r} and {another!r}, which are read "
                    f"as one number. If they differ, pass zijax.CSV(path, text={self._name!r})."
                )


def _is_no_number(cell: str) -> bool:
    """Whether it has digits that a number would lose."""
    return bool(re.match(r"0\d", cell)) or (cell.isdecimal() and float(cell) >= 2**63)


class TextFiles(FileSource):
    format = "a CSV file"

    def __init__(self, listing: Listing, options: CSV | None = None):
        super().__init__(listing)
        self._options = options or CSV(listing.given)
        self._levels: Mapping[str, Collection[str]] = {}
        self._copied: Collection[str] = ()
        self._labels: dict[str, _Spellings] = {}

    def note_labels(self, batch: Batch, name: str) -> None:
        if batch.untyped is None or name not in batch.untyped.schema.names:
            return
        values, types = batch.arrow[name], load_arrow().types
        if types.is_integer(values.type) or types.is_floating(values.type):
            cells = batch.untyped[name].filter(values.is_valid())
            self._labels.setdefault(name, _Spellings(name)).note(batch.first, cells)

    def keep_spelling(self, levels: Mapping[str, Collection[str]], copied: Collection[str]) -> None:
        super().keep_spelling(levels, copied)
        self._levels, self._copied = levels, copied

    def _is_spelled(self, name: str, cells: list[str]) -> bool:
        if name in self._levels:  # a variable of the fit
            levels = self._levels[name]
            are_words = kind_of([*islice(levels, 100)]) == "text"
            return kind_of(cells) == "numbers" and (are_words or not set(cells).isdisjoint(levels))
        return name in self._copied and any(map(_is_no_number, cells))

    def _contents(self, path: Path) -> FileContents:
        return _TextContents(path, self._options, self._is_spelled)
