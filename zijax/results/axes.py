"""What the plots share. They change none of matplotlib's settings."""

import itertools
from collections.abc import Hashable, Iterator
from functools import partial
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import pandas as pd

from zijax.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # so that annotations need no matplotlib
    Axes = object

# Okabe and Ito's colours, with markers and dashes that still differ in greyscale.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")


class BarStyle(TypedDict):
    color: str
    edgecolor: str
    linewidth: float


class GuideStyle(TypedDict):
    color: str
    linewidth: float
    zorder: float


class Style(TypedDict, total=False):
    """Of one series' line and markers."""

    color: str
    marker: str
    linestyle: str
    markersize: float


BAR: BarStyle = {"color": "0.85", "edgecolor": "0.45", "linewidth": 0.6}
GUIDE: GuideStyle = {"color": "0.35", "linewidth": 0.8, "zorder": 1.5}


def axes_for(ax: Axes | None, height: float = 3.5) -> Axes:
    try:
        from matplotlib.axes import Axes as Class
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'zijax[plot]'.") from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.2, height), layout="constrained")[1]
    elif not isinstance(ax, Class):
        raise ModelError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def series_styles() -> Iterator[Style]:
    for colour, marker, dash in zip(
        *map(itertools.cycle, (COLOURS, _MARKERS, _DASHES)), strict=True
    ):
        yield {"color": colour, "marker": marker, "linestyle": dash, "markersize": 4}


def plain(text: Hashable) -> str:
    """Users' names must not be read as mathematics, or be hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def label(ax: Axes, x: Hashable, y: Hashable, legend: bool = False, title: Hashable = None) -> Axes:
    ax.set(xlabel=plain(x), ylabel=plain(y))
    if legend:
        heading = None if title is None else plain(title)
        crowded = len(ax.get_legend_handles_labels()[1]) > 5
        add_legend = partial(
            ax.legend, fontsize="small", title=heading, edgecolor="none", framealpha=0.9
        )
        if crowded:
            add_legend(loc="upper left", bbox_to_anchor=(1, 1))
        else:
            add_legend()
    return ax


def rug(ax: Axes, values: np.ndarray) -> None:
    seen, along = np.unique(values), ax.get_xaxis_transform()
    shown = seen[:: max(1, len(seen) // 1000)]
    ax.vlines(shown, 0, 0.02, "0.3", linewidth=0.5, alpha=0.6, transform=along)


def shade(ax: Axes, low: pd.Series, high: pd.Series, name: str, alpha: float) -> None:
    ax.fill_between(low.index, low, high, color=COLOURS[0], alpha=alpha, linewidth=0, label=name)


def contours(ax: Axes | None, values: pd.Series, seen: np.ndarray, name: str) -> Axes:
    """Of a Series by two covariates, over the points that were `seen`."""
    surface, ax = values.unstack(0), axes_for(ax, 4)
    filled = ax.contourf(surface.columns, surface.index, surface, 10, cmap="viridis")
    ax.plot(*seen[:, :: max(1, seen.shape[1] // 1000)], ".", color="white", markersize=1.2)
    ax.figure.colorbar(filled, ax=ax, label=plain(name))
    return label(ax, values.index.names[0], values.index.names[1])
