"""A study's summary of one quantity, as a table for a paper."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_choice, check_integer
from zijax.results.formats import (
    FormattedTable,
    Row,
    TableCell,
    TableContent,
    TableSection,
    one_line,
)

Chosen = str | tuple[str, str]
"""An estimand's name, or the part and term of a coefficient."""

HEADINGS = {
    "sd": "SD",
    "rmse": "RMSE",
    "mean_se": "Mean SE",
    "median_se": "Median SE",
    "robust_sd": "Robust SD",
}
_COUNTS = ("failed", "boundary", "undetermined", "missing", "errors", "timeouts", "warned")
_OF_INTERVALS = {"coverage", "rejection", "width", "median_width"}


def heading_of(measure: str) -> str:
    return HEADINGS.get(measure, measure.replace("_", " ").capitalize())


def level_words(name: str, value: object) -> str:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return f"{name} = {value:.12g}" if is_number else f"{name} = {value}"


def measures_in(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if f"{name}_mcse" in table.columns and name != "truth"]


def _cell(row: pd.Series, measure: str, digits: int) -> TableCell:
    def text(number: float) -> str:
        return f"{round(number, digits) + 0.0:.{digits}f}"

    if np.isnan(value := row[measure]):
        return TableCell()
    if (error := row.get(f"{measure}_mcse")) is None:
        return TableCell(f"{value:.0f}", numeric=True)
    return TableCell(text(value) + f" ({text(error)})" * bool(np.isfinite(error)), numeric=True)


def formatted(
    table: pd.DataFrame,
    axes: list[str],
    quantity: str,
    measures: Sequence[str],
    digits: int,
    title: str,
) -> FormattedTable:
    measures, digits = (
        [measures] if isinstance(measures, str) else [*measures],
        check_integer("digits", digits, 0),
    )
    counts = [name for name in _COUNTS if name in table]
    for measure in measures or [""]:
        check_choice("measure", measure, [*measures_in(table), *counts])
    if not isinstance(title, str):
        raise ModelError(f"title must be a text, not {title!r}.")
    has_intervals = table["median_width"].notna() & bool(_OF_INTERVALS & {*measures})
    left_out = {  # no table may hide them
        "failed": table["failed"],
        "undetermined": table["undetermined"],
        "missing": table["missing"][has_intervals],
    }
    measures += [name for name, own in left_out.items() if own.any() and name not in measures]
    axes = [name + "_" * (f"{name}_" in table) for name in axes]
    varying = [name for name in axes if table[name].nunique() > 1] or ["n"]
    blocks = [
        TableSection(
            one_line(", ".join(map(level_words, varying, values))),
            [
                Row(one_line(row["analysis"]), [_cell(row, own, digits) for own in measures])
                for _, row in rows.iterrows()
            ],
        )
        for values, rows in table.groupby(varying, sort=False)
    ]
    least, most = table["replicates"].min(), table["replicates"].max()
    note = (
        f"Estimates of {quantity} in {least:,}{f' to {most:,}' * bool(most > least)} replicates of "
        "each cell. Monte Carlo standard errors are in parentheses."
    )
    names = [*map(heading_of, measures)]
    return FormattedTable(TableContent(one_line(title), names, blocks, [], [one_line(note)]))
