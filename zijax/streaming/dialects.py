"""How a text file is compressed, encoded and divided into cells, as its first lines show."""

import codecs
import csv
import io
import re
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from unicodedata import normalize

from zijax.streaming.batches import load_arrow

if TYPE_CHECKING:
    import pyarrow as pa

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".zst", ".lz4", ".xz")
ENCODING_ADVICE = "Give its encoding, as in zijax.CSV(path, encoding='cp1252')."

_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh\d(1AY&SY|\x17rE8P)": "bz2",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
}
_UNREADABLE = rb"\xfd7zXZ|PK\x03\x04|\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # it begins as that of UTF-16 does
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = (",", ";", "\t", "|")
_HEAD_BYTES, _HEAD_ROWS = 2**20, 500


class Head(NamedTuple):
    encoding: str
    delimiter: str
    names: list[str]
    lines: int
    """Up to the end of the header."""
    rows: list[list[str]]
    """The first ones."""


def open_bytes(path: Path) -> "pa.NativeFile":
    with path.open("rb") as file:
        beginning = file.read(10)
    if re.match(_UNREADABLE, beginning):
        raise OSError("it is a spreadsheet, or packed by xz or zip. Save it as CSV, or use gzip.")
    found = (name for mark, name in _COMPRESSIONS.items() if re.match(mark, beginning))
    return load_arrow().input_stream(str(path), compression=next(found, None))


def unpadded(cell: str) -> str:
    """After a space, a parser takes quotes for part of the cell. Accents get one spelling."""
    quoted = re.fullmatch(r'\s+"(.*)"\s*', cell)
    return normalize("NFC", (quoted[1] if quoted else cell).strip())


def _rows(lines: list[str], delimiter: str, is_cut: bool) -> tuple[list[list[str]], int]:
    """The header and the first rows, and the number of lines of the header."""
    reader = csv.reader(lines, delimiter=delimiter)
    rows, header_lines = [], 0
    try:
        for row in islice(
            (row for row in reader if row[1:] or "".join(row).strip(" \t\x1a")), _HEAD_ROWS + 1
        ):
            rows.append(row)
            header_lines = header_lines or reader.line_num
    except csv.Error:  # a cell longer than Python takes, which Arrow may read all the same
        return rows or [[""]], header_lines
    return rows[: max(1, len(rows) - is_cut)], header_lines


def _lacks_a_name(widths: list[int]) -> bool:
    """From the number of cells in the header and in each of several rows."""
    return widths[0] > 1 and len(widths) > 2 and set(widths[1:]) == {widths[0] + 1}


def _delimiter(lines: list[str], is_cut: bool) -> str:
    """The one that gives every row as many cells as the header."""
    widths = {d: [len(row) for row in _rows(lines, d, is_cut)[0]] for d in (*_DELIMITERS, " ")}
    even = [d for d, own in widths.items() if own[0] > 1 and len(set(own)) == 1]
    if len(fitting := [d for d in even if d in _DELIMITERS]) > 1:
        raise OSError(
            f"both {fitting[0]!r} and {fitting[1]!r} divide its lines evenly. Say which is the "
            f"delimiter, as in zijax.CSV(path, delimiter={fitting[1]!r})."
        )
    widest = max(_DELIMITERS, key=lambda delimiter: widths[delimiter][0])
    if fitting or widths[widest][0] > 1:  # if it is uneven, the reader will name the row
        return (fitting or [widest])[0]
    if _lacks_a_name(widths[" "]):
        return " "
    return even[0] if even else "\t"  # a single column may hold decimal commas


def read_head(path: Path, encoding: str | None, delimiter: str | None, skip: int) -> Head:
    with open_bytes(path) as stream:
        raw = stream.read(_HEAD_BYTES)
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    encoding = encoding or next(marked, "utf-8")
    text = raw.decode(encoding, "replace").removeprefix("\ufeff")
    if "\0" in text[:64]:
        raise OSError(
            f"it is not {encoding} text. If it is UTF-16, pass zijax.CSV(path, "
            "encoding='utf-16-le')."
        )
    lines, is_cut = io.StringIO(text, newline="").readlines(), len(raw) == _HEAD_BYTES
    while lines[skip:] and not lines[skip].strip(" \r\n" + "".join(_DELIMITERS)):
        skip += 1
    if lines[skip:] and (stated := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[skip])):  # as in Excel
        delimiter, skip = delimiter or stated[1], skip + 1
    if not (lines := lines[skip:]):
        raise OSError("it has no line with the names of the columns.")
    delimiter = delimiter or _delimiter(lines, is_cut)
    (names, *rows), header_lines = _rows(lines, delimiter, is_cut)
    if _lacks_a_name([*map(len, (names, *rows))]):
        raise OSError(
            "each row has one more cell than the header. If R wrote row names, save it with "
            "row.names=FALSE. If a decimal comma divides a number, use another delimiter. If the "
            "first line is a title, pass zijax.CSV(path, skip=1)."
        )
    rows = [row for row in rows if len(row) == len(names)]
    return Head(encoding, delimiter, [*map(unpadded, names)], skip + header_lines, rows)
