"""Plots of a Monte Carlo study."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zijax.errors import ModelError, check_choice
from zijax.plot.estimates import histogram
from zijax.results.axes import COLOURS, GUIDE, axes_for, label, plain, series_styles
from zijax.studies.grid import GridKey, grid_label
from zijax.studies.parameters import Level
from zijax.studies.presentation import Chosen, level_words
from zijax.studies.quantities import Estimated
from zijax.studies.results import Study
from zijax.studies.tables import CellTables


def axes_of(study: Study) -> list[str]:
    if not isinstance(study, Study):
        raise ModelError("Give the result of zijax.study().")
    return [*dict(study._design["grid"]), "n"]


def in_table(axes: list[str], table: pd.DataFrame) -> list[str]:
    return [name + "_" * (f"{name}_" in table) for name in axes]


def _coefficient(table: pd.DataFrame, part: str, term: str) -> pd.DataFrame:
    check_choice("part", part, list(table["part"].unique()))
    table = table[table["part"] == part]
    check_choice("term", term, list(table["term"].unique()))
    return table[table["term"] == term]


def estimates_in_cell(
    study: Study,
    quantity: Chosen | None,
    analysis: str | None,
    n: int | None,
    at: Mapping[GridKey, Level] | None,
) -> tuple[Estimated, str]:
    """Of one analysis, by default the first; with the quantity's name."""
    axes_of(study)
    cell, (table, words) = study._record.cells[study._cell_number(n, at)], study._quantity(quantity)
    if not cell.done.any():
        raise ModelError("No replicate of this cell has finished.")
    tables, names = CellTables(study._design, cell), list(table["analysis"].unique())
    check_choice("analysis", analysis := names[0] if analysis is None else analysis, names)
    wanted = [analysis, *quantity] if isinstance(quantity, tuple) else [analysis, words]
    for own in tables.coefficients() if isinstance(quantity, tuple) else tables.estimands():
        if [*own.labels.values()] == wanted:
            return own, words
    raise ModelError(f"In this cell, {analysis!r} gave no estimate of {words}.")


def _curves(
    ax: Axes, table: pd.DataFrame, x: GridKey | None, y: str, axes: list[str], kinds: list[str]
) -> tuple[str, bool]:
    """A curve with its Monte Carlo band for each combination of what else varies."""
    axes, kinds = in_table(axes, table), [name for name in kinds if name in table]
    varying = [name for name in axes if table[name].nunique() > 1]
    x = (varying or ["n"])[0] if x is None else in_table([grid_label(x)], table)[0]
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
        words = (
            v if k in kinds else level_words(k, v) for k, v in zip(others, values, strict=True)
        )
        is_text = not pd.api.types.is_numeric_dtype(curve[x])
        curve = curve.assign(**{x: curve[x].map(plain)}) if is_text else curve.sort_values(x)
        low, high = (curve[y] + side * 1.96 * curve[f"{y}_mcse"] for side in (-1, 1))
        ax.plot(curve[x], curve[y], label=plain(", ".join(words)), linewidth=1.2, **style)
        if len(curve) > 1:
            ax.fill_between(curve[x], low, high, color=style["color"], alpha=0.15, linewidth=0)
        else:
            ax.vlines(curve[x], low, high, style["color"])
    if not is_text:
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
    study: Study,
    x: GridKey | None = None,
    *,
    test: str | None = None,
    estimand: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each test's rejection rate, or that of `test`, with 95% Monte Carlo bands.

    Args:
        x: "n" or a key of the grid; by default the first of the grid's that varies.
        estimand: instead, how often each analysis rejects this one's `null`.
    """
    axes = axes_of(study)
    if estimand is not None and test is not None:
        raise ModelError("Give test= or estimand=, and not both.")
    table = study.tests() if estimand is None else study._quantity(estimand)[0]
    if estimand is not None and (table := table.dropna(subset="rejection")).empty:
        raise ModelError(f"No analysis tests the estimand {estimand!r}. It may need null=.")
    if test is not None:
        check_choice("test", test, list(table["test"].unique()))
        table = table[table["test"] == test]
    ax = axes_for(ax)
    ax.axhline(1 - study.level, linestyle=":", **GUIDE)
    name, several = _curves(ax, table, x, "rejection", axes, ["test", "analysis"])
    ax.set_ylim(0, min(1.02, ax.get_ylim()[1]))
    return label(ax, name, f"Rejection rate at {100 * (1 - study.level):.3g}%", several)


def coverage(
    study: Study,
    part: str,
    term: str | None = None,
    x: GridKey | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A coefficient's coverage by each interval and analysis, with 95% Monte Carlo bands.

    For an estimand, give its name in place of the part and the term.
    """
    axes, words = axes_of(study), part if term is None else f"{term} ({part})"
    table = (
        study._quantity(part)[0] if term is None else _coefficient(study.intervals(), part, term)
    )
    if (table := table.dropna(subset="coverage")).empty:
        what = (
            f"estimand {part!r} has no interval or" if term is None else f"{part} term {term!r} has"
        )
        raise ModelError(f"The {what} no true value to cover.")
    ax = axes_for(ax)
    ax.axhline(study.level, linestyle=":", **GUIDE)
    name, several = _curves(ax, table, x, "coverage", axes, ["analysis", "interval"])
    return label(ax, name, f"Coverage of {words}", several)


def sampling(
    study: Study,
    part: str,
    term: str | None = None,
    *,
    analysis: str | None = None,
    n: int | None = None,
    at: Mapping[GridKey, Level] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A coefficient's estimates in one cell, beside the normal law that its errors promise.

    That law has the truth for its mean and the median standard error for its spread. For an
    estimand, give its name in place of the part and the term.
    """
    own, words = estimates_in_cell(study, part if term is None else (part, term), analysis, n, at)
    ax, truth, errors = axes_for(ax), own.truth, own.se[~np.isnan(own.se)]
    histogram(ax, own.estimate, len(own.estimate))
    if np.isfinite(truth):
        ax.axvline(truth, color=COLOURS[0], label="truth")
        if len(errors) and np.isfinite(se := np.median(errors)):
            z = np.linspace(-3.5, 3.5, 200)
            density = np.exp(-(z**2) / 2) / (se * np.sqrt(2 * np.pi))
            ax.plot(
                truth + se * z, density, "--", color=COLOURS[1], label="normal, median std. error"
            )
    return label(ax, f"Estimate of {words}", "Density", bool(np.isfinite(truth)))
