"""A fit as a report, in text and in HTML."""

import math
import textwrap
from html import escape
from typing import NamedTuple

import pandas as pd

_HEADINGS = ("", "Estimate", "Std. error", "z value", "Pr(>|z|)", "")
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_WIDTH = 88


class Section(NamedTuple):
    heading: str
    rows: list[tuple[str, ...]]
    footer: str = ""
    headings: tuple[str, ...] = _HEADINGS


SectionsByPart = dict[str, list[Section]]


class Report(NamedTuple):
    head: list[str]
    sections: list[Section]
    foot: list[str]


def cell_text(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "-"
    fixed = value == 0 or 1e-3 <= abs(value) < 1e6
    return f"{value:.{digits + (abs(value) < 0.01 and digits > 2)}f}" if fixed else f"{value:.2e}"


def _p_value(value: float) -> str:
    return "-" if math.isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.3g}"


def test_cells(statistic: float, p: float) -> tuple[str, str, str]:
    return cell_text(statistic, 2), _p_value(p), next((s for bound, s in _STARS if p < bound), "")


def coefficient_rows(tidy: pd.DataFrame) -> list[tuple[str, ...]]:
    columns = (tidy[name] for name in ("term", "estimate", "std_error", "statistic", "p_value"))
    return [
        (term, cell_text(estimate), cell_text(error), *test_cells(statistic, p))
        for term, estimate, error, statistic, p in zip(*columns, strict=True)
    ]


def interval_section(heading: str, labels: list[str], table: pd.DataFrame, footer: str) -> Section:
    numbers = table[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()
    rows = [(label, *map(cell_text, own), "") for label, own in zip(labels, numbers, strict=True)]
    return Section(heading, rows, footer, ("", "Estimate", "Std. error", "2.5%", "97.5%", ""))


def _text(head: list[str], sections: list[Section], foot: list[str]) -> str:
    everything = [row for section in sections for row in (section.headings, *section.rows)]
    widths = [max(map(len, column)) for column in zip(*everything, strict=True)]

    def line(row: tuple[str, ...]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(row[1:-1], widths[1:-1], strict=True))
        return f"{'  '.join([row[0].ljust(widths[0]), *numbers])} {row[-1]}".rstrip()

    def wrapped(lines: list[str]) -> str:
        return "\n".join(
            textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for text in lines
        )

    tables = [
        "\n".join(
            [wrapped([s.heading]), *map(line, [s.headings, *s.rows]), wrapped([s.footer])]
        ).rstrip()
        for s in sections
    ]
    return "\n\n".join([wrapped(head), *tables, wrapped(foot)])


def _html(head: list[str], sections: list[Section], foot: list[str]) -> str:
    top = sections[0].headings

    def row(cells: tuple[str, ...], tag: str) -> str:
        sides = ["left", *["right"] * (len(cells) - 2), "left"]
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
        )

    def across(text: str, tag: str) -> str:
        return (
            f'<tr><{tag} colspan="{len(top)}" style="text-align:left">{escape(text)}</{tag}></tr>'
        )

    body = [
        across(s.heading, "th")
        + (row(s.headings, "th") if s.headings != top else "")
        + "".join(row(cells, "td") for cells in s.rows)
        + (across(s.footer, "td") if s.footer else "")
        for s in sections
    ]
    return (
        f"<div><p><b>{escape(head[0])}</b><br>{'<br>'.join(map(escape, head[1:]))}</p>"
        f"<table><thead>{row(top, 'th')}</thead><tbody>{''.join(body)}</tbody></table>"
        f"<p>{'<br>'.join(map(escape, foot))}</p></div>"
    )


class Summary(str):
    """The text of a report. A notebook shows it as a table."""

    _markup: str
    _report: Report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._markup


def render(head: list[str], sections: list[Section], foot: list[str]) -> Summary:
    summary = Summary(_text(head, sections, foot))
    summary._markup = _html(head, sections, foot)
    summary._report = Report(head, sections, foot)
    return summary
