"""What the plots share. They change none of matplotlib's settings."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from zijax.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Okabe and Ito's colours, with markers and dashes that still differ in greyscale.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")
BAR = {"color": "0.85", "edgecolor": "0.45", "linewidth": 0.6}
GUIDE = {"color": "0.35", "linewidth": 0.8, "zorder": 1.5}


def axes_for(ax: Any, height: float = 3.5) -> Axes:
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


def series_styles() -> Iterator[dict[str, Any]]:
    for colour, marker, dash in zip(
        *map(itertools.cycle, (COLOURS, _MARKERS, _DASHES)), strict=True
    ):
        yield {"color": colour, "marker": marker, "linestyle": dash, "markersize": 4}


def plain(text: Any) -> str:
    """Users' names must not be read as mathematics, or be hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label(ax: Axes, x: Any, y: Any, legend: bool = False, title: Any = None) -> Axes:
    ax.set(xlabel=plain(x), ylabel=plain(y))
    if legend:
        heading = None if title is None else plain(title)
        crowded = len(ax.get_legend_handles_labels()[1]) > 5
        place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if crowded else {}
        ax.legend(fontsize="small", title=heading, edgecolor="none", framealpha=0.9, **place)
    return ax


def rug(ax: Axes, values: np.ndarray) -> None:
    seen, along = np.unique(values), ax.get_xaxis_transform()
    shown = seen[:: max(1, len(seen) // 1000)]
    ax.vlines(shown, 0, 0.02, "0.3", linewidth=0.5, alpha=0.6, transform=along)


def shade(ax: Axes, low: Any, high: Any, name: str, alpha: float) -> None:
    ax.fill_between(low.index, low, high, color=COLOURS[0], alpha=alpha, linewidth=0, label=name)


def contours(ax: Any, values: Any, seen: np.ndarray, name: str) -> Axes:
    """Of a Series by two covariates, over the points that were `seen`."""
    surface, ax = values.unstack(0), axes_for(ax, 4)
    filled = ax.contourf(surface.columns, surface.index, surface, 10, cmap="viridis")
    ax.plot(*seen[:, :: max(1, seen.shape[1] // 1000)], ".", color="white", markersize=1.2)
    ax.figure.colorbar(filled, ax=ax, label=plain(name))
    return label(ax, *values.index.names)
