"""Plots of what a model estimates."""

from collections.abc import Hashable
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zijax.errors import ModelError, check_choice, check_flag
from zijax.formula.coding import INTERCEPT
from zijax.formula.columns import level_text
from zijax.formula.inputs import ColumnLike, NumbersLike, TableLike
from zijax.formula.memory import weighted_quantiles
from zijax.inference.counterfactual import levels_of
from zijax.inference.delta import critical_value
from zijax.inference.inputs import NumbersOrName
from zijax.problem.designs import as_copies
from zijax.problem.problem import Problem
from zijax.registry import Bootstrap, Fit
from zijax.results.axes import (
    BAR,
    COLOURS,
    GUIDE,
    Style,
    axes_for,
    label,
    plain,
    rug,
    series_styles,
)
from zijax.results.fit import fitted_of, problem_of

_MOST_CURVES = 8
_KINDS = {
    "mean": "Mean of {y}",
    "variance": "Variance of {y}",
    "conditional_mean": "Mean of {y}, apart from inflation",
    "inflation": "Mixing probability",
    "prob_zero": "P({y} = 0)",
    "prob_equal": "P(equal counts)",
    "dispersion": "Dispersion parameter",
    "link": "Linear predictor",
    "pmf": "P({y} = {at})",
}


class _MarginOptions(TypedDict, total=False):
    data: TableLike | None
    at: float | None
    part: str | None
    trials: NumbersOrName | None
    weights: NumbersOrName | None
    level: float


def _line(style: Style) -> Style:
    return style | {"marker": ""}


def _dots(style: Style) -> Style:
    return style | {"linestyle": "", "markersize": 5}


def _quartiles(problem: Problem, variable: str) -> list[float]:
    """Rounded, for the legend, to a hundredth of their spread."""
    column = np.asarray(problem.columns[variable])
    quartiles = weighted_quantiles(column, as_copies(problem.weights), [0.25, 0.5, 0.75])
    spread = np.ptp(quartiles) or np.ptp(column) or 1
    return [round(q, 2 - int(np.floor(np.log10(spread)))) for q in quartiles.tolist()]


def effect(
    fit: Fit,
    variable: str,
    kind: str = "mean",
    *,
    by: str | None = None,
    values: ColumnLike | None = None,
    ax: Axes | None = None,
    **options: Unpack[_MarginOptions],
) -> Axes:
    """The average prediction as one variable moves, with pointwise intervals.

    Args:
        by: a second variable, with a curve for each of its levels or at its three quartiles.
        values: of `variable`; by default its levels, or its range.
        options: `data`, `at`, `part`, `trials`, `weights` and `level`, as in `Fit.margins`.
    """
    problem = problem_of(fit)
    levels = levels_of(problem, variable)
    column = problem.columns[variable][problem.weights > 0]
    if values is None:
        values = levels or np.linspace(np.asarray(column).min(), np.asarray(column).max(), 50)
    settings = {variable: values}
    if by is not None:
        if by == variable:
            raise ModelError("by= must be another variable.")
        groups = levels_of(problem, by) or _quartiles(problem, by)
        if len(groups) > _MOST_CURVES:
            raise ModelError(f"{by!r} has {len(groups)} levels, too many curves for one plot.")
        settings[by] = list(dict.fromkeys(groups))
    table, ax = fit.margins(settings, kind, **options), axes_for(ax)
    curves: list[tuple[Hashable, pd.DataFrame]] = (
        [(None, table)] if by is None else list(table.groupby(by, sort=False))
    )
    for number, ((group, curve), style) in enumerate(zip(curves, series_styles(), strict=False)):
        name, colour = plain(level_text(group)), style["color"]
        estimate, low, high = (curve[c].to_numpy() for c in ("estimate", "conf_low", "conf_high"))
        if levels is None:
            ax.fill_between(curve[variable], low, high, color=colour, alpha=0.18, linewidth=0)
            ax.plot(curve[variable], estimate, label=name, **_line(style))
        else:
            places = np.arange(len(curve)) + 0.1 * (number - (len(curves) - 1) / 2)
            ax.vlines(places, low, high, colour)
            ax.plot(places, estimate, label=name, **_dots(style))
            ax.set_xticks(range(len(curve)), [plain(level_text(v)) for v in curve[variable]])
            ax.set_xlim(-0.5, len(curve) - 0.5)
    if levels is None:
        seen, shown = np.asarray(column), np.asarray(values)
        rug(ax, seen[(seen >= shown.min()) & (seen <= shown.max())])
    title = _KINDS[kind].format(y=problem.specification.response, at=options.get("at"))
    title += f" ({options['part']})" if options.get("part") else ""
    return label(ax, variable, title, legend=by is not None, title=by)


def coefficients(
    fit: Fit,
    part: str | None = None,
    *,
    level: float = 0.95,
    method: str = "wald",
    intercepts: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Estimates with their `Fit.confint`. An arrow is an interval with no end on that side."""
    fitted = fitted_of(fit)
    fitted.require_converged("an interval")
    check_flag("intercepts", intercepts)
    if part is not None:
        check_choice("part", part, fitted.problem.model.parts)
    table = fit.confint(level, method).assign(estimate=fit.coef.mask(fitted.undetermined))
    table = table[
        ~fitted.problem.parameters.redundant & ~fitted.problem.parameters.in_smooth
    ].reset_index()
    table = table[(table["term"] != INTERCEPT) | intercepts]
    table = table if part is None else table[table["part"] == part]
    if table.empty:
        raise ModelError("There is no coefficient to draw; try intercepts=True.")
    table = table.assign(place=-np.arange(len(table)) - 0.5 * table["part"].factorize()[0])
    ax = axes_for(ax, 1.1 + 0.3 * len(table))
    numbers = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    finite = np.append(numbers[np.isfinite(numbers)], 0)
    left, right = np.array([finite.min(), finite.max()]) + np.array([-0.1, 0.1]) * (
        np.ptp(finite) or 1
    )
    ax.axvline(0, **GUIDE)
    for (name, rows), style in zip(
        table.groupby("part", sort=False), series_styles(), strict=False
    ):
        low, high = rows["conf_low"].clip(lower=left), rows["conf_high"].clip(upper=right)
        ax.hlines(rows["place"], low, high, style["color"])
        ax.plot(rows["estimate"], rows["place"], label=name, **_dots(style))
        for column, end, arrow in (("conf_low", left, "<"), ("conf_high", right, ">")):
            places = rows["place"][np.isinf(rows[column])]
            ax.plot(np.full(len(places), end), places, arrow, color=style["color"], markersize=4)
    names = table["term"] + np.where(table["estimate"].isna(), " (undetermined)", "")
    ax.set_yticks(table["place"], list(map(plain, names)))
    ax.set_ylim(table["place"].min() - 0.6, 0.6)
    return label(ax, f"Estimate and {100 * level:g}% interval", "", table["part"].nunique() > 1)


def profile(
    fit: Fit,
    part: str,
    term: str,
    *,
    values: NumbersLike | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The profile deviance of a coefficient, beside the parabola that its Wald interval assumes."""
    fitted, critical = fitted_of(fit), critical_value(level) ** 2
    curve, ax = fit.profile(part, term, values).sort_values("value"), axes_for(ax)
    position = fitted.position(part, term)
    ax.plot(curve["value"], curve["deviance"], color=COLOURS[0], label="profile")
    if np.isfinite(se := fitted.se[position]):
        wald = ((curve["value"] - fitted.coef[position]) / se) ** 2
        ax.plot(curve["value"], wald, "--", color=COLOURS[1], linewidth=1.1, label="Wald")
    ax.axhline(critical, label=f"{100 * level:g}% limit", linestyle=":", **GUIDE)
    ax.set_ylim(min(0, curve["deviance"].min()) - 0.05 * critical, 2.5 * critical)
    return label(ax, f"{term} ({part})", "Deviance from the maximum", legend=True)


def histogram(ax: Axes, values: np.ndarray, total: int) -> None:
    """A density over the bulk of the finite values, which says how many it leaves out."""
    if not len(values := values[np.isfinite(values)]):
        raise ModelError("No replicate determined this coefficient.")
    low, high = np.quantile(values, [0.25, 0.75])
    shown = values[(values >= low - 5 * (high - low)) & (values <= high + 5 * (high - low))]
    heights, edges = np.histogram(shown, int(np.clip(len(shown) ** 0.5, 5, 45)))
    ax.bar(edges[:-1], heights / total / np.diff(edges), np.diff(edges), align="edge", **BAR)
    if hidden := total - len(shown):
        note = f"{hidden:,} of {total:,} failed, ran off or lie far out"
        ax.set_title(note, loc="right", fontsize="small", color="0.35")


def bootstrap(
    replicates: Bootstrap,
    part: str,
    term: str,
    *,
    level: float = 0.95,
    method: str = "percentile",
    ax: Axes | None = None,
) -> Axes:
    """The bootstrap distribution of a coefficient, with the estimate and an interval."""
    if not isinstance(replicates, Bootstrap):
        raise ModelError("Give the result of fit.bootstrap().")
    fitted = replicates._fitted
    position, ax = fitted.position(part, term), axes_for(ax)
    draws = replicates.draws.mask(replicates.undetermined).to_numpy()[:, position]
    histogram(ax, draws, len(draws))
    ax.axvline(fitted.coef[position], color=COLOURS[0], label="estimate")
    ends = replicates.confint(level, method).to_numpy()[position]
    name, along = f"{100 * level:g}% {method}", ax.get_xaxis_transform()
    ax.vlines(ends[np.isfinite(ends)], 0, 1, COLOURS[1], "--", label=name, transform=along)
    return label(ax, f"{term} ({part})", "Density", legend=True)
