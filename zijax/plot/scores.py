"""Plots of how well fits predict new rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zijax.errors import ModelError, check_choice, check_integer
from zijax.formula.inputs import TableLike
from zijax.inference.inputs import NumbersOrName
from zijax.reporting.held_out import ScoredRows, held_out
from zijax.reporting.named import Name, by_name
from zijax.reporting.ordering import binned
from zijax.results.axes import BAR, COLOURS, GUIDE, axes_for, label, plain, series_styles

if TYPE_CHECKING:
    from zijax.reporting.predictive import Scored


def _bins(rows: ScoredRows, name: Hashable, kind: str, count: int) -> pd.DataFrame:
    law = rows.laws[name]
    law.law._require_one_response("This plot")
    if not np.isfinite(predicted := law.expected(kind)).all():
        raise ModelError(f"Some predictions of {name!r} are not finite, so they have no bin.")
    if kind == "prob_zero":
        return binned(predicted, rows.weights, rows.weights * (rows.y == 0), count)
    return binned(rows.rates(predicted), rows.volumes, rows.totals(rows.y), count)


def _subject(rows: ScoredRows, exposure: NumbersOrName | None) -> str:
    if exposure is not None:
        return (
            f"{rows.response} per unit of {exposure if isinstance(exposure, str) else 'exposure'}"
        )
    return rows.response + " per trial" * (
        rows.trials is not None and bool(np.any(rows.trials > 1))
    )


def calibration(
    fits: Scored | Mapping[Name, Scored] | Sequence[Scored],
    data: TableLike,
    kind: str = "mean",
    *,
    bins: int = 10,
    weights: NumbersOrName | None = None,
    exposure: NumbersOrName | None = None,
    random: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed against predicted averages, in `bins` of equal exposure, for one fit or several.

    A calibrated fit follows the diagonal. `kind` is "mean", or "prob_zero" for the share of zeros.
    The other arguments are as in `zijax.scores`.
    """
    check_choice("kind", kind, ("mean", "prob_zero"))
    if kind == "prob_zero" and exposure is not None:
        raise ModelError("exposure= applies to kind='mean', not to kind='prob_zero'.")
    count, rows = (
        check_integer("bins", bins, 2),
        held_out(by_name(fits), data, weights, exposure, random),
    )
    tables, ax = {name: _bins(rows, name, kind, count) for name in rows.laws}, axes_for(ax)
    for (name, table), style in zip(tables.items(), series_styles(), strict=False):
        ax.plot(table["predicted"], table["observed"], label=plain(name), linewidth=1.1, **style)
    shown = pd.concat(tables.values())[["predicted", "observed"]].to_numpy()
    ax.plot([shown.min(), shown.max()], [shown.min(), shown.max()], **GUIDE)
    subject = "share of zeros" if kind == "prob_zero" else _subject(rows, exposure)
    has_names = isinstance(fits, Mapping) or len(tables) > 1
    return label(ax, f"Predicted {subject}", f"Observed {subject}", legend=has_names)


def lift(
    fit: Scored,
    data: TableLike,
    *,
    bins: int = 10,
    weights: NumbersOrName | None = None,
    exposure: NumbersOrName | None = None,
    random: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The observed and predicted rates in `bins` of equal exposure, from the least predicted up.

    Both are divided by the overall observed rate. The steeper the bars rise, the better the fit
    tells the rows apart. The other arguments are as in `zijax.scores`.
    """
    count = check_integer("bins", bins, 2)
    rows = held_out({"fit": fit}, data, weights, exposure, random)
    table = _bins(rows, "fit", "mean", count)
    if not (overall := np.average(table["observed"], weights=table["exposure"])) > 0:
        raise ModelError("A lift needs responses whose mean is positive. Use calibration().")
    ax = axes_for(ax)
    ax.bar(table.index, table["observed"] / overall, 0.85, label="observed", **BAR)
    ax.plot(
        table.index,
        table["predicted"] / overall,
        "o-",
        color=COLOURS[1],
        markersize=3.5,
        label="predicted",
    )
    ax.axhline(1, **GUIDE)
    ax.set_xticks(range(1, count + 1, -(-count // 12)))
    return label(
        ax,
        f"Bin of predicted {_subject(rows, exposure)}",
        "Relative to the overall mean",
        legend=True,
    )
