"""A plot of marginal means or of their contrasts."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from zijax.errors import ModelError
from zijax.means.contrasts import member_names
from zijax.means.grid import value_text
from zijax.means.result import Means
from zijax.results.axes import GUIDE, Style, axes_for, label, plain, series_styles

_MOST_SERIES = 8
_MOST_CONTRASTS = 60
_FEWEST_FOR_A_CURVE = 8
_DOTS: Style = {"linestyle": "", "markersize": 5}


def means(result: Means, *, ax: Axes | None = None) -> Axes:
    """The estimates and intervals in the table of `Fit.means`, or in that of its contrasts.

    Means stand over their first variable, with a series for each combination of the others. A
    covariate with many values gives curves. Contrasts are listed downwards, with a series for each
    `by` group, and ratios have a log axis. What has no interval is marked as not estimable.
    """
    if not isinstance(result, Means):
        raise ModelError("Give the result of fit.means(), or of one of its contrasts.")
    own = result._contents
    levels = own.compared | own.by
    along = own.compared if own.is_contrast else dict(list(levels.items())[:1])
    others = {name: values for name, values in levels.items() if name not in along}
    series = member_names(others) or [""]
    if len(series) > _MOST_SERIES:
        raise ModelError(f"{len(series)} series are too many for one plot. Choose some with at=.")
    table = result.table[["estimate", "conf_low", "conf_high"]]
    numbers = table.to_numpy().reshape(len(series), -1, 3).transpose(0, 2, 1)
    count, title = numbers.shape[2], textwrap.fill(result._title, 48)
    values = next(iter(along.values()), [""])
    is_curve = count >= _FEWEST_FOR_A_CURVE and not isinstance(values[0], str)
    if own.is_contrast and count > _MOST_CONTRASTS:
        raise ModelError(f"{count} contrasts are too many for one plot. Choose some with at=.")
    ax = axes_for(ax, 1.3 + count * (0.15 + 0.1 * len(series)) if own.is_contrast else 3.5)

    for k, (name, style) in enumerate(zip(map(plain, series), series_styles(), strict=False)):
        (estimate, low, high), colour = numbers[k], style["color"]
        places = np.arange(count) + min(0.2, 0.7 / len(series)) * (k - (len(series) - 1) / 2)
        if own.is_contrast:
            ax.hlines(places, low, high, colour)
            ax.plot(estimate, places, label=name, **(style | _DOTS))
        elif is_curve:
            places, order = np.array(values), np.argsort(values)
            x = places[order]
            ax.fill_between(x, low[order], high[order], color=colour, alpha=0.18, linewidth=0)
            ax.plot(x, estimate[order], label=name, color=colour, linestyle=style["linestyle"])
        else:
            ax.vlines(places, low, high, colour)
            ax.plot(places, estimate, label=name, **(style | _DOTS))
        gaps = places[np.isnan(low)]
        for place in gaps[len(gaps) // 2 :][:1] if is_curve else gaps:
            _mark_gap(ax, place, colour, own.is_contrast)

    heading = ", ".join(others) or None
    if own.is_contrast:
        ax.axvline(own.null or 0, **GUIDE)
        if own.null:
            _use_log_axis(ax)
        ax.set_yticks(range(count), list(map(plain, member_names(along))))
        ax.set_ylim(count - 0.5, -0.5)
        return label(ax, title, "", bool(others), heading)
    if own.null is not None:
        ax.axhline(own.null, **GUIDE)
    if not is_curve:
        ax.set_xticks(range(count), [plain(value_text(value)) for value in values])
        ax.set_xlim(-0.5, count - 0.5)
    return label(ax, next(iter(along), ""), title, bool(others), heading)


def _use_log_axis(ax: Axes) -> None:
    """With plain numbers, and enough of them though ratios often span less than a decade."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 300:
        steps = (1, 2, 5) if high / low > 8 else (1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8)
        ax.xaxis.set_major_locator(LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def _mark_gap(ax: Axes, place: float, colour: str, is_row: bool) -> None:
    ax.text(
        *((0.02, place) if is_row else (place, 0.08)),
        s="not estimable",
        transform=ax.get_yaxis_transform() if is_row else ax.get_xaxis_transform(),
        rotation=0 if is_row else 90,
        rotation_mode="anchor",
        verticalalignment="center",
        fontsize="x-small",
        color=colour,
    )
