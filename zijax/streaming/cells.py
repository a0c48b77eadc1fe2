"""The cells of one column of a text file, as numbers, truth values, dates or text.

A cell that could be read in two ways, or that does not suit its column, is an error.
"""

import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from zijax.errors import DataError
from zijax.formula.columns import TRUTHS, Factor
from zijax.streaming.batches import load_arrow
from zijax.streaming.dialects import ENCODING_ADVICE, unpadded

if TYPE_CHECKING:
    import pyarrow as pa

CellKind = Literal["numbers", "truth values", "dates", "text"]

MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
_SPACES = " \u00a0\u202f\u2009'’"
_DATE = r"^\d{4}-\d\d-\d\d$"
_INFINITE = r"[-+−]?(?i:inf|infinity)"
_PADDING = b" \t\xa0"
_UNUSUAL = b'"\xcc\xcd'  # a quote, and the first bytes of accents that stand apart
_JUDGED = 500


def _number_pattern(decimal: str, thousands: str) -> str:
    by_threes = rf"[1-9]\d{{0,2}}([{thousands}{_SPACES}]\d{{3}})+"
    by_lakhs = rf"[1-9]\d?({thousands}\d\d)+{thousands}\d{{3}}"
    plain = rf"({by_threes}|{by_lakhs}|\d+)({decimal}\d*)?|{decimal}\d+"
    return rf"^([-+−]?({plain})([eE][-+−]?\d+)?|{_INFINITE})$"


_NUMBER = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
"""By the decimal mark. Both Python and Arrow read these patterns."""
_IS_NUMBER = {mark: re.compile(pattern, re.ASCII).match for mark, pattern in _NUMBER.items()}


def kind_of(cells: Collection[str]) -> CellKind | None:
    """From some that are not missing. A few words among numbers are faults, and make no text."""
    if not cells:
        return None
    if all(cell in TRUTHS for cell in cells):
        return "truth values"
    if all(re.match(_DATE, cell) for cell in cells):
        return "dates"
    # Some ledgers write the minus last. That is refused, and must not pass for text.
    finite = tuple("0" if re.fullmatch(_INFINITE, c) else c.removesuffix("-") for c in cells)
    as_text = Factor(np.arange(len(finite)), finite, declared=False)
    return "text" if as_text.first_number_like() is None else "numbers"


def mark_shown_by(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first that is a number with one of the marks only."""
    for cell in (cell for cell in cells if "." in cell or "," in cell):
        if len(marks := [mark for mark, test in _IS_NUMBER.items() if test(cell)]) == 1:
            return marks[0]
    return None


def _cast(cells: "pa.Array", *kinds: str) -> "pa.Array | None":
    """To the first of these types that holds them all."""
    for kind in kinds:
        with suppress(load_arrow().ArrowInvalid):
            return cells.cast(kind)
    return None


def _first(marks: "pa.Array") -> int | None:
    return None if (row := load_arrow().compute.index(marks, True).as_py()) < 0 else row


def may_hold(cells: "pa.Array", wanted: bytes) -> bytes:
    """Those among the bytes of the cells, missing ones too. This is far quicker than a search."""
    stored = bytes(cells.buffers()[2] or b"")
    return bytes(byte for byte in wanted if byte in stored)


@dataclass(frozen=True)
class CellReader:
    """It keeps nothing from one batch to the next, so that any thread can take any batch."""

    name: str
    kind: CellKind | None
    """None if the first rows are all missing. Each batch then speaks for itself."""
    mark: str | None
    """The decimal mark, if it was given or the first rows show it."""
    usual_mark: Callable[[], str | None]
    """That of the other columns."""
    missing: tuple[str, ...] | None
    delimiter: str

    def __call__(self, raw: "pa.Array", row_name: Callable[[int], str]) -> "pa.Array":
        pa = load_arrow()
        cells = self._decoded(raw, row_name)
        markers = pa.array(["", *(MISSING if self.missing is None else self.missing)])
        is_missing = pa.compute.is_in(cells, markers)
        present = cells
        if is_missing.true_count:
            present = pa.compute.if_else(is_missing, pa.scalar(None, pa.string()), cells)
        kind = self.kind or kind_of(present.drop_null()[:_JUDGED].to_pylist())
        if kind == "text":
            self._refuse_country_codes(cells, row_name)
            return present
        if kind == "truth values":
            self._require(present, f"^({'|'.join(TRUTHS)})$", kind, row_name)
            return present.cast(pa.bool_())
        if kind == "dates":
            self._require(present, _DATE, kind, row_name)
            return present.cast(pa.date32())
        return self._without_codes(self._numbers(present, row_name))

    def _decoded(self, raw: "pa.Array", row_name: Callable[[int], str]) -> "pa.Array":
        pa = load_arrow()
        if (cells := _cast(raw, "string")) is None:
            listed = enumerate(raw.to_pylist())
            row, cell = next((k, v) for k, v in listed if v.decode(errors="ignore").encode() != v)
            raise DataError(
                f"Column {self.name!r} is {cell.decode(errors='replace')!r} in {row_name(row)}, "
                f"which is not UTF-8. {ENCODING_ADVICE}"
            )
        if not (found := may_hold(cells, _PADDING + _UNUSUAL)):
            return cells
        if found.strip(_PADDING):
            coded = cells.dictionary_encode()
            return pa.array(map(unpadded, coded.dictionary.to_pylist())).take(coded.indices)
        return pa.compute.utf8_trim_whitespace(cells)

    def _refuse_country_codes(self, cells: "pa.Array", row_name: Callable[[int], str]) -> None:
        compute = load_arrow().compute
        if self.missing is not None or (row := _first(compute.equal(cells, "NA"))) is None:
            return
        others = set(cells.unique()[:_JUDGED].to_pylist()) - {"", *MISSING}
        if others and all(re.fullmatch("[A-Z]{2,4}", cell) for cell in others):
            raise DataError(
                f"Column {self.name!r} is 'NA' in {row_name(row)}, among codes such as "
                f"{min(others)!r}. If it is missing, pass zijax.CSV(path, missing='NA'). If it "
                "is a code, such as Namibia's, pass missing=''."
            )

    def _require(
        self, cells: "pa.Array", pattern: str, what: str, row_name: Callable[[int], str]
    ) -> None:
        compute = load_arrow().compute
        if (row := _first(compute.invert(compute.match_substring_regex(cells, pattern)))) is None:
            return
        cell = cells[row].as_py()
        cause = "The header is repeated there: remove that line." * (cell == self.name) or (
            f"Mend it; or if it marks a missing value, pass zijax.CSV(path, missing={cell!r}); or "
            f"if the column holds labels, pass text={self.name!r}."
        )
        raise DataError(
            f"Column {self.name!r} holds {what}, but is {cell!r} in {row_name(row)}. {cause}"
        )

    def _mark_of(self, cells: "pa.Array", row_name: Callable[[int], str]) -> str:
        """As these cells show it, or else the other columns."""
        compute = load_arrow().compute
        point, comma = (compute.match_substring_regex(cells, _NUMBER[mark]) for mark in ".,")
        if (row := _first(compute.xor(point, comma))) is not None:
            return "." if point[row].as_py() else ","
        row = _first(compute.and_(point, compute.match_substring_regex(cells, "[.,]")))
        if row is None:
            return "."
        cell, usual = cells[row].as_py(), self.usual_mark()
        if self.delimiter == "," and not may_hold(cells, b","):
            usual = None if usual == "," else "."  # between commas, a point is seldom anything else
        if usual is None:
            raise DataError(
                f"Column {self.name!r} is {cell!r} in {row_name(row)}, where the mark could set "
                "off decimals or thousands. Pass zijax.CSV(path, decimal='.') or decimal=','."
            )
        return usual

    def _numbers(self, cells: "pa.Array", row_name: Callable[[int], str]) -> "pa.Array":
        """Whole numbers stay integers, since floats would merge long labels."""
        compute, marks = load_arrow().compute, may_hold(cells, b".,").decode()
        mark = self.mark or (self._mark_of(cells, row_name) if marks else ".")
        kinds = ("float64",) if mark in marks else ("int64", "float64")
        if marks in ("", mark) and not may_hold(cells, b"xX"):  # Arrow would read 0x10 as 16
            plain = compute.replace_substring(cells, ",", ".") if marks == "," else cells
            if (numbers := _cast(plain, *kinds)) is not None:
                return numbers
        what = "numbers" + f" with the decimal mark {mark!r}" * bool(marks)
        self._require(cells, _NUMBER[mark], what, row_name)
        plain = compute.replace_substring_regex(cells, f"[{'.,'.replace(mark, '')}{_SPACES}]", "")
        plain = compute.replace_substring(compute.replace_substring(plain, ",", "."), "−", "-")
        return _cast(plain, *kinds[:-1]) or plain.cast("float64")

    def _without_codes(self, numbers: "pa.Array") -> "pa.Array":
        """A marker such as -99 may also be written -99.0, and 1e20 as 1.0E+20."""
        pa = load_arrow()
        for marker in self.missing or ():
            if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf", marker.lower()):
                code = float(marker.replace(",", "."))
                is_code = pa.compute.equal(numbers.cast("float64", safe=False), code)
                numbers = pa.compute.if_else(is_code, pa.scalar(None, numbers.type), numbers)
        return numbers
