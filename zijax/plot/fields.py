"""A map of a Matérn field, or of a prediction."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from zijax.errors import ModelError, check_choice, check_integer
from zijax.formula.columns import Numbers
from zijax.formula.inputs import TableLike
from zijax.formula.table import as_table
from zijax.inference.delta import critical_value
from zijax.inference.fitted import Fitted
from zijax.inference.surface import Places, Surface
from zijax.results.axes import COLOURS, axes_for, label, plain, rug
from zijax.results.fit import BaseFit, fitted_of
from zijax.results.row_results import RowResults

_GRID = {1: 300, 2: 70}
"""Points along each axis, by the number of axes."""
_FARTHEST = 0.1  # from the data, as a share of their longer side


def _chosen(fitted: Fitted, part: str | None, term: int | None) -> Surface:
    found = [surface for own in fitted.problem.features for surface in own.surfaces(fitted)]
    if not found:
        raise ModelError(
            "A map needs a matern() term. Join group_effects() to your own shapes of the areas."
        )
    parts = [own.part for own in found]
    check_choice("part", part := parts[0] if part is None else part, dict.fromkeys(parts))
    found = [own for own, its in zip(found, parts, strict=True) if its == part]
    if (index := 0 if term is None else check_integer("term", term, 0)) >= len(found):
        raise ModelError(f"The {part} part has {len(found)} field(s), so term={term} is too large.")
    return found[index]


def _grid(seen: Places) -> Places:
    from scipy.spatial import KDTree

    lines = [np.linspace(own.min(), own.max(), _GRID[len(seen)]) for own in seen]
    points = np.array(np.meshgrid(*lines)).reshape(len(seen), -1)
    gaps, spacings = (KDTree(seen.T).query(own.T, 2)[0] for own in (points, seen))
    reach = max(_FARTHEST * np.ptp(seen, axis=1).max(), 1.5 * np.median(spacings[:, 1]))
    return points[:, (gaps[:, 0] <= reach) | (len(seen) == 1)]


def _colour(
    ax: Axes, places: Places, values: Numbers, errors: Numbers | None, name: str, centred: bool
) -> None:
    """Cells if the places lie on a grid, and else dots."""
    (x, across), (y, down) = (np.unique(own, return_inverse=True) for own in places)
    top = np.abs(values).max() if centred else None
    cmap, low = ("RdBu_r", -top) if top else ("viridis", None)
    if min(len(x), len(y)) < 5 or len(x) * len(y) > 10 * len(values):
        shown: ScalarMappable = ax.scatter(
            places[0], places[1], c=values, s=14, cmap=cmap, vmin=low, vmax=top
        )
    else:
        cells = np.full((2, len(y), len(x)), np.nan)
        cells[:, down, across] = values, values if errors is None else errors
        shown = ax.pcolormesh(x, y, cells[0], cmap=cmap, vmin=low, vmax=top)
        if errors is not None and np.ptp(errors) > 0:
            lines = ax.contour(x, y, cells[1], 3, colors="0.15" if centred else "w", linewidths=0.5)
            ax.clabel(lines, fontsize="x-small")
            ax.set_title("Contours: standard error", loc="right", fontsize="small", color="0.35")
    ax.figure.colorbar(shown, ax=ax, label=plain(name))


def field(
    fit: BaseFit,
    data: TableLike | None = None,
    kind: str = "field",
    *,
    show: str = "estimate",
    part: str | None = None,
    term: int | None = None,
    time: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map over the coordinates of a `matern()` term, with the fitted places as dots.

    Over one coordinate it is a curve with a 95% band.

    Args:
        data: the places, with the covariates that `kind` needs; by default a grid near the data.
        kind: "field", whose errors take the coefficients as known, or a kind of `predict`.
        show: "estimate", on a grid with contours of its standard error, or "std_error".
        part: whose field it is; by default the first that has one.
        term: which of that part's fields, counted from 0.
        time: of a field that moves, unless `data` has it; by default the last.
    """
    check_choice("show", show, ("estimate", "std_error"))
    (fitted := fitted_of(fit)).require_converged("a map")
    drawn, problem = _chosen(fitted, part, term), fitted.problem
    names, clock = drawn.coordinates, drawn.time
    if len(names) > 2:
        raise ModelError("A map has at most two coordinates. Use predict_interval() on a slice.")
    if time is not None and (clock is None or data is not None):
        raise ModelError("time= applies to a field that moves, on the default grid.")
    seen = np.unique([np.asarray(problem.columns[name])[problem.counted] for name in names], axis=1)
    if data is None:
        data = grid = dict(zip(names, _grid(seen), strict=True))
        if clock is not None:
            last = np.max(np.asarray(problem.columns[clock])[problem.counted])
            grid[clock] = np.full(len(grid[names[0]]), last if time is None else time)
    cases, positions = drawn.read(as_table(data))
    if not cases.size or (clock is not None and np.ptp(positions[-1])):
        raise ModelError("A map needs some places, all at one time.")
    if kind == "field":
        (values, errors), name = drawn.at(positions), f"Field in the {drawn.part} part"
        ends = values + critical_value(0.95) * np.array([-errors, errors])
    else:
        assert isinstance(fit, RowResults)
        table = fit.predict_interval(data, kind)
        if "std_error" not in table:
            raise ModelError(f"A map needs a standard error, which kind={kind!r} lacks.")
        values, errors, *ends = (
            cases.take(table[column].to_numpy())
            for column in ("estimate", "std_error", "conf_low", "conf_high")
        )
        name = f"{kind.replace('_', ' ').capitalize()} of {problem.specification.response}"
    name += f", {clock} {positions[-1, 0]:g}" if clock else ""
    is_estimate, ax = show == "estimate", axes_for(ax, 4)
    values, name = (values, name) if is_estimate else (errors, f"{name}: standard error")
    if len(names) == 1:
        along = positions[0, order := np.argsort(positions[0])]
        if is_estimate:
            ax.fill_between(along, *np.array(ends)[:, order], color=COLOURS[0], alpha=0.18, lw=0)
        ax.plot(along, values[order], color=COLOURS[0])
        rug(ax, seen[0])
        return label(ax, names[0], name)
    known = np.isfinite(values)
    contoured, centred = errors[known] if is_estimate else None, is_estimate and kind == "field"
    _colour(ax, positions[:2, known], values[known], contoured, name, centred)
    ax.plot(*seen[:, :: max(1, seen.shape[1] // 1000)], ".", color="black", markersize=1.2)
    return label(ax, names[0], names[1])
