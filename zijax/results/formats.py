"""A finished table as text, HTML, Markdown and LaTeX. Every string in it is plain text."""

import html
import itertools
import re
import textwrap
import unicodedata
from typing import NamedTuple

_NOTE_WIDTH = 72
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "#$%&_{}"},
        # After the end of a row, LaTeX would take these for arguments of \\.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
    }
)


class TableCell(NamedTuple):
    text: str = ""
    stars: str = ""
    numeric: bool = False
    """Whether zijax wrote it from numbers, so that a hyphen in it is a minus sign."""


class Row(NamedTuple):
    label: str
    cells: list[TableCell]


class TableSection(NamedTuple):
    heading: str
    rows: list[Row]


class TableContent(NamedTuple):
    title: str
    names: list[str]
    blocks: list[TableSection]
    foot: list[Row]
    notes: list[str]


def one_line(text: str) -> str:
    """Without line breaks and other control characters, which no cell can hold."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


def _width(text: str) -> int:
    """In the columns of a terminal."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _padded(text: str, width: int, centred: bool = False) -> str:
    room = width - _width(text)
    return " " * (room // 2 * centred) + text + " " * (room - room // 2 * centred)


def _aligned(cells: list[TableCell]) -> list[str]:
    """Single numbers are padded so that their decimal points stand one above the other."""
    texts = [cell.text + cell.stars for cell in cells]
    points = {
        k: found.end()
        for k, cell in enumerate(cells)
        if cell.numeric and " " not in cell.text and (found := re.search(r"\d[\d,]*", cell.text))
    }
    before = max(points.values(), default=0)
    after = max((len(texts[k]) - point for k, point in points.items()), default=0)
    for k, point in points.items():
        texts[k] = (" " * (before - point) + texts[k]).ljust(before + after)
    return texts


def as_text(layout: TableContent) -> str:
    body = [row for block in layout.blocks for row in block.rows]
    labels = ["", *(f"  {row.label}" for row in body), *(row.label for row in layout.foot)]
    columns = [
        [name, *_aligned([row.cells[j] for row in body + layout.foot])]
        for j, name in enumerate(layout.names)
    ]
    widths = [max(map(_width, column)) for column in (labels, *columns)]
    lines = (
        "  ".join(_padded(text, widths[j], j > 0) for j, text in enumerate(texts)).rstrip()
        for texts in zip(labels, *columns, strict=True)
    )
    rule = "-" * (sum(widths) + 2 * len(columns))
    found = [*[layout.title] * bool(layout.title), rule, next(lines), rule]
    for block in layout.blocks:
        found += [block.heading, *itertools.islice(lines, len(block.rows))]
    found += [rule, *lines, *[rule] * bool(layout.foot)]
    notes = (textwrap.fill(note, max(len(rule), _NOTE_WIDTH)) for note in layout.notes)
    return "\n".join([*found, *notes])


def _html_text(text: str) -> str:
    # A notebook typesets what stands between dollar signs, unless an element separates them.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def as_html(layout: TableContent) -> str:
    left, centre = 'style="text-align:left"', 'style="text-align:center"'
    across = f'colspan="{len(layout.names) + 1}" {left}'

    def cell(own: TableCell) -> str:
        text = _html_text(own.text)
        text = re.sub(r"-(?=\d|inf)", "&minus;", text) if own.numeric else text
        return f"<td {centre}>{text}{f'<sup>{own.stars}</sup>' * bool(own.stars)}</td>"

    def rows(own: list[Row]) -> list[str]:
        return [
            f"<tr><td {left}>{_html_text(row.label)}</td>{''.join(map(cell, row.cells))}</tr>"
            for row in own
        ]

    names = "".join(f'<th scope="col" {centre}>{_html_text(name)}</th>' for name in layout.names)
    lines = ["<table>", *[f"<caption>{_html_text(layout.title)}</caption>"] * bool(layout.title)]
    lines.append(f"<thead><tr><th></th>{names}</tr></thead>")
    for block in layout.blocks:
        heading = f'<tr><th scope="rowgroup" {across}>{_html_text(block.heading)}</th></tr>'
        lines += ["<tbody>", heading, *rows(block.rows), "</tbody>"]
    if layout.foot:
        lines += ['<tbody style="border-top:1px solid">', *rows(layout.foot), "</tbody>"]
    if layout.notes:
        notes = (f"<tr><td {across}>{_html_text(note)}</td></tr>" for note in layout.notes)
        lines += ["<tfoot>", *notes, "</tfoot>"]
    return "\n".join([*lines, "</table>"])


def _markdown_text(text: str) -> str:
    # Dialects differ in what a backslash escapes, and all of them read a character's number.
    def escaped(found: re.Match[str]) -> str:
        return f"\\{found[0]}" if found[0] in "*_[]" else f"&#{ord(found[0])};"

    return re.sub(r"[*_\[\]\\`|<>&$~^{}#@]|:(?=//|\w+:)|(?<=www)\.", escaped, text)


def _markdown_paragraph(text: str) -> str:
    """One that cannot be taken for an item of a list."""
    return re.sub(r"^(\d*)([-+.):])", lambda m: f"{m[1]}&#{ord(m[2])};", _markdown_text(text))


def as_markdown(layout: TableContent) -> str:
    def texts(row: Row) -> list[str]:
        return [_markdown_text(t) for t in (row.label, *(c.text + c.stars for c in row.cells))]

    def bold(text: str) -> str:
        return f"**{_markdown_text(text)}**" if text else ""

    grid = [["", *map(_markdown_text, layout.names)]]
    for block in layout.blocks:
        grid += [[bold(block.heading), *[""] * len(layout.names)], *map(texts, block.rows)]
    grid += map(texts, layout.foot)
    widths = [max(3, *map(_width, column)) for column in zip(*grid, strict=True)]
    grid.insert(1, [":".ljust(widths[0], "-"), *(f":{'-' * (w - 2)}:" for w in widths[1:])])
    lines = (f"| {' | '.join(map(_padded, row, widths))} |" for row in grid)
    title = [bold(layout.title)] * bool(layout.title)
    return "\n\n".join([*title, "\n".join(lines), *map(_markdown_paragraph, layout.notes)])


def _latex_text(text: str) -> str:
    return re.sub(r"([-',])(?=\1)", r"\1{}", text.translate(_LATEX))  # no ligatures


def as_latex(layout: TableContent) -> str:
    def cell(own: TableCell) -> str:
        text = _latex_text(own.text)
        if own.numeric:
            text = re.sub(r"-(?=\d|inf)", "$-$", text).replace("inf", r"$\infty$")
        return text + rf"\rlap{{$^{{{own.stars}}}$}}" * bool(own.stars)

    def line(row: Row, indent: str = "") -> str:
        return " & ".join([indent + _latex_text(row.label), *map(cell, row.cells)]) + r" \\"

    count = len(layout.names)
    lines = [r"\begin{table}", r"\centering"]
    lines += [rf"\caption{{{_latex_text(layout.title)}}}"] * bool(layout.title)
    lines += [rf"\begin{{tabular}}{{l{'c' * count}}}", r"\toprule"]
    lines += [line(Row("", [TableCell(name) for name in layout.names]))]
    for block in layout.blocks:
        heading = rf"\multicolumn{{{count + 1}}}{{l}}{{\textit{{{_latex_text(block.heading)}}}}} \\"
        lines += [r"\midrule", heading, *(line(row, r"\quad ") for row in block.rows)]
    lines += [*[r"\midrule"] * bool(layout.foot), *map(line, layout.foot)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if layout.notes:
        lines += [r"\par\smallskip\footnotesize", *(rf"{_latex_text(n)}\par" for n in layout.notes)]
    return "\n".join([*lines, r"\end{table}"])


class FormattedTable:
    """Printing it gives text, and a notebook shows it as HTML."""

    def __init__(self, layout: TableContent):
        self._layout = layout

    def to_text(self) -> str:
        """For a font of fixed width."""
        return as_text(self._layout)

    def to_html(self) -> str:
        """A `<table>` element."""
        return as_html(self._layout)

    def to_markdown(self) -> str:
        """A pipe table, as GitHub and Pandoc read it."""
        return as_markdown(self._layout)

    def to_latex(self) -> str:
        """A `table` environment, which needs the package booktabs."""
        return as_latex(self._layout)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
