"""Plots of a Monte Carlo study."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zijax.errors import ModelError, check_choice
from zijax.plot.estimates import histogram
from zijax.results.axes import COLOURS, GUIDE, axes_for, label, plain, series_styles
from zijax.studies.results import Study
from zijax.studies.tables import CellTables, grid_label
from zijax.studies.truth import GridKey


def _axes_of(study: Study) -> list[str]:
    if not isinstance(study, Study):
        raise ModelError("Give the result of zijax.study().")
    return [*dict(study._design["grid"]), "n"]


def _coefficient(table: pd.DataFrame, part: str, term: str) -> pd.DataFrame:
    check_choice("part", part, list(table["part"].unique()))
    table = table[table["part"] == part]
    check_choice("term", term, list(table["term"].unique()))
    return table[table["term"] == term]


def _curves(
    ax: Axes, table: pd.DataFrame, x: GridKey | None, y: str, axes: list[str], kinds: list[str]
) -> tuple[str, bool]:
    """A curve with its Monte Carlo band for each combination of what else varies."""
    varying = [name for name in axes if table[name].nunique() > 1]
    x = (varying or ["n"])[0] if x is None else grid_label(x)
    check_choice("x", x, axes)
    others = [name for name in (*kinds, *axes) if name != x and table[name].nunique() > 1]
    groups: list[tuple[tuple, pd.DataFrame]] = (
        list(table.groupby(others, sort=False)) if others else [((), table)]
    )
    styles = list(islice(series_styles(), len(groups)))
    firsts = list(dict.fromkeys(values[:1] for values, _ in groups))
    rests = list(dict.fromkeys(values[1:] for values, _ in groups))
    for values, curve in groups:
        style = styles[firsts.index(values[:1])]
        if others[1:]:  # the colour tells the first factor, and the line the rest
            style = styles[rests.index(values[1:])] | {"color": style["color"]}
        words = (v if k in kinds else f"{k} = {v:g}" for k, v in zip(others, values, strict=True))
        curve = curve.sort_values(x)
        low, high = (curve[y] + side * 1.96 * curve[f"{y}_mcse"] for side in (-1, 1))
        ax.plot(curve[x], curve[y], label=plain(", ".join(words)), linewidth=1.2, **style)
        if len(curve) > 1:
            ax.fill_between(curve[x], low, high, color=style["color"], alpha=0.15, linewidth=0)
        else:
            ax.vlines(curve[x], low, high, style["color"])
    ax.locator_params("x", nbins=7)
    if x == "n":
        sizes = np.unique(table[x])
        if sizes[-1] >= 8 * sizes[0]:
            ax.set_xscale("log")
        if len(sizes) <= 8:
            ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
            ax.minorticks_off()
    return ("Sample size" if x == "n" else x), bool(others)


def power(
    study: Study, x: GridKey | None = None, *, test: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each test's rejection rate, or that of `test`, with 95% Monte Carlo bands.

    Args:
        x: "n" or a key of the grid; by default the first of the grid's that varies.
    """
    axes, table = _axes_of(study), study.tests()
    if test is not None:
        check_choice("test", test, list(table["test"].unique()))
        table = table[table["test"] == test]
    ax = axes_for(ax)
    ax.axhline(1 - study.level, linestyle=":", **GUIDE)
    name, several = _curves(ax, table, x, "rejection", axes, ["test"])
    ax.set_ylim(0, min(1.02, ax.get_ylim()[1]))
    return label(ax, name, f"Rejection rate at {100 * (1 - study.level):.3g}%", several)


def coverage(
    study: Study, part: str, term: str, x: GridKey | None = None, *, ax: Axes | None = None
) -> Axes:
    """A coefficient's coverage by each interval and analysis, with 95% Monte Carlo bands."""
    axes = _axes_of(study)
    table = _coefficient(study.intervals(), part, term).dropna(subset="coverage")
    if table.empty:
        raise ModelError(f"The {part} term {term!r} has no true value to cover.")
    ax = axes_for(ax)
    ax.axhline(study.level, linestyle=":", **GUIDE)
    name, several = _curves(ax, table, x, "coverage", axes, ["analysis", "interval"])
    return label(ax, name, f"Coverage of {term} ({part})", several)


def sampling(
    study: Study,
    part: str,
    term: str,
    *,
    analysis: str | None = None,
    n: int | None = None,
    at: Mapping[GridKey, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A coefficient's estimates in one cell, beside the normal law that its errors promise.

    That law has the truth for its mean and the median standard error for its spread.
    """
    _axes_of(study)
    cell = study._record.cells[study._cell_number(n, at)]
    if not cell.done.any():
        raise ModelError("No replicate of this cell has finished.")
    table = pd.DataFrame(list(CellTables(study._design, cell).each_estimate("wald")))
    analysis = table["analysis"].iloc[0] if analysis is None else analysis
    check_choice("analysis", analysis, list(table["analysis"].unique()))
    row = _coefficient(table[table["analysis"] == analysis], part, term).iloc[0]
    ax, truth = axes_for(ax), row["truth"]
    histogram(ax, row["estimate"], len(row["estimate"]))
    if np.isfinite(truth):
        ax.axvline(truth, color=COLOURS[0], label="truth")
        if np.isfinite(se := np.nanmedian(row["std_error"])):
            z = np.linspace(-3.5, 3.5, 200)
            density = np.exp(-(z**2) / 2) / (se * np.sqrt(2 * np.pi))
            ax.plot(
                truth + se * z, density, "--", color=COLOURS[1], label="normal, median std. error"
            )
    return label(ax, f"Estimate of {term} ({part})", "Density", bool(np.isfinite(truth)))
