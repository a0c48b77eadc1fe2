"""The displays of Morris, White and Crowther (2019) for comparing methods in a study."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zijax.errors import ModelError, check_choice
from zijax.plot.studies import axes_of, estimates_in_cell, in_table
from zijax.results.axes import COLOURS, GUIDE, Style, axes_for, label, plain, series_styles
from zijax.studies import monte_carlo as mc
from zijax.studies.grid import GridKey
from zijax.studies.parameters import Level
from zijax.studies.presentation import Chosen, heading_of, level_words, measures_in
from zijax.studies.results import Study

_MOST_INTERVALS = 2000


def zip_plot(
    study: Study,
    quantity: Chosen | None = None,
    *,
    analysis: str | None = None,
    n: int | None = None,
    at: Mapping[GridKey, Level] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One cell's intervals, ranked by how far each is from covering the truth.

    If the intervals are right, the colour changes at their level.

    Args:
        quantity: an estimand's name or a (part, term); by default the only estimand.
        analysis: by default the first.
        n: the cell's sample size.
        at: the cell's values of the grid, as in `Study.data`.
    """
    whole, words = estimates_in_cell(study, quantity, analysis, n, at)
    own = whole.counted(False)
    if not (known := ~np.isnan(own.covers)).any():
        raise ModelError(f"A zip plot needs intervals for {words}, and its true value.")
    low, high, estimate, covers = (a[known] for a in (own.low, own.high, own.estimate, own.covers))
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = np.where(own.truth < estimate, estimate - low, high - estimate)
        order = np.lexsort((np.nan_to_num(np.abs(estimate - own.truth) / reach), -covers))
    ranks = 100 * np.arange(1, len(order) + 1) / len(order)
    step, ends = -(-len(order) // _MOST_INTERVALS), np.r_[low, high, own.truth]
    least, most = np.percentile(ends[np.isfinite(ends)], [0.05, 99.95])
    ax, shown = axes_for(ax), order[::step]
    for name, value, colour in (("covers", 1, COLOURS[0]), ("misses", 0, COLOURS[1])):
        chosen = covers[shown] == value
        left, right = (np.clip(end[shown][chosen], least, most) for end in (low, high))
        ax.hlines(ranks[::step][chosen], left, right, colour, linewidth=0.6, label=name)
    rate, error = mc.rate(covers)
    ax.axhspan(100 * (rate - 1.96 * error), 100 * (rate + 1.96 * error), color="0.5", alpha=0.3)
    ax.axhline(100 * study.level, linestyle=":", **GUIDE)
    ax.axvline(own.truth, color="black", linewidth=0.8)
    record = study._record
    if len(record.cells) > 1:
        place = record.place(record.cells[study._cell_number(n, at)])
        ax.set_title(plain(", ".join(map(level_words, place, place.values()))), fontsize="medium")
    return label(ax, f"Intervals for {words}, by {own.labels['analysis']}", "Centile of |z|", True)


def _measured(
    study: Study, measure: str, quantity: Chosen | None
) -> tuple[pd.DataFrame, list[str], str, float | None]:
    """The table, the axes that vary, the measure's name, and its ideal value if it has one."""
    axes, (table, words) = axes_of(study), study._quantity(quantity)
    check_choice("measure", measure, measures_in(table))
    if (table := table.dropna(subset=measure)).empty:
        raise ModelError(f"No analysis has a {measure} for {words}.")
    axes = in_table(["n", *axes[:-1]], table)
    varying = [name for name in axes if table[name].nunique() > 1] or ["n"]
    ideals = {"bias": 0, "median_bias": 0, "coverage": study.level, "rejection": 1 - study.level}
    return table, varying, f"{heading_of(measure)} of {words}", ideals.get(measure)


def _styles(study: Study) -> dict[str, Style]:
    """By analysis, so that each looks the same in all plots, though some lack a measure."""
    names = [own["name"] for own in study._design["analyses"]]
    return dict(zip(names, series_styles(), strict=False))


def lollipop(
    study: Study, measure: str = "bias", quantity: Chosen | None = None, *, ax: Axes | None = None
) -> Axes:
    """A measure of each analysis in each cell, with its 95% Monte Carlo interval.

    Args:
        measure: a column of the summary, such as "bias", "rmse" or "coverage".
        quantity: an estimand's name or a (part, term); by default the only estimand.
    """
    table, varying, words, ideal = _measured(study, measure, quantity)
    cells, names = table.groupby(varying, sort=False), list(table["analysis"].unique())
    ax, numbers = (
        axes_for(ax, max(2.5, 1 + 0.13 * cells.ngroups * (len(names) + 1))),
        cells.ngroup(),
    )
    for place, name in enumerate(names):
        rows, style = table[table["analysis"] == name], _styles(study)[name]
        heights = numbers[rows.index] + (place + 1) / (len(names) + 1) - 0.5
        ax.hlines(heights, ideal or 0, rows[measure], style["color"], linewidth=0.8)
        ax.plot(rows[measure], heights, label=plain(name), **(style | {"linestyle": "none"}))
        for side, mark in ((-1, "$($"), (1, "$)$")):
            ends = rows[measure] + side * 1.96 * rows[f"{measure}_mcse"]
            ax.plot(ends, heights, linestyle="none", marker=mark, color=style["color"], mew=0.2)
    ax.axvline(ideal or 0, **GUIDE)
    texts = [plain(", ".join(map(level_words, varying, values))) for values, _ in cells]
    ax.set_yticks(range(len(texts)), texts, fontsize="small")
    ax.set_ylim(len(texts) - 0.5, -0.5)
    return label(ax, words, "", True)


def nested_loop(
    study: Study, measure: str = "bias", quantity: Chosen | None = None, *, ax: Axes | None = None
) -> Axes:
    """A measure of each analysis over all the cells (Rücker and Schwarzer, 2014).

    The steps below the curves tell each cell's values of n and of the grid. The arguments are
    those of `lollipop`.
    """
    table, varying, words, ideal = _measured(study, measure, quantity)
    ranks = pd.DataFrame({name: pd.factorize(table[name])[0] for name in varying}, table.index)
    numbers, ax = ranks.groupby(varying).ngroup(), axes_for(ax, 4.5)
    edges = np.arange(numbers.max() + 2) + 0.5
    for name, rows in table.groupby("analysis", sort=False):
        style = _styles(study)[str(name)]
        values = rows[measure].set_axis(numbers[rows.index]).reindex(range(len(edges) - 1))
        colour, dashes = style["color"], style["linestyle"]
        ax.stairs(values, edges, baseline=None, color=colour, linestyle=dashes, label=plain(name))
    if ideal is not None:
        ax.axhline(ideal, linestyle=":", **GUIDE)
    (bottom, top), ticks = ax.get_ylim(), ax.get_yticks()
    band = 0.16 * (top - bottom)
    for place, name in enumerate(varying):
        steps, floor = ranks[name].groupby(numbers).first(), bottom - (place + 1) * band
        ax.stairs(
            floor + 0.4 * band * steps / max(1, steps.max()), edges, baseline=None, color="0.4"
        )
        levels = ", ".join(level_words("", value)[3:] for value in table[name].unique())
        ax.text(edges[0], floor + 0.5 * band, plain(f"{name}: {levels}"), fontsize="x-small")
    ax.set_yticks(ticks[(bottom <= ticks) & (ticks <= top)])
    ax.set(xticks=[], ylim=(bottom - (len(varying) + 0.2) * band, top))
    return label(ax, f"{len(edges) - 1} cells", words, True)
