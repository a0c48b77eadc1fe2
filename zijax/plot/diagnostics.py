"""Plots of how well a model fits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zijax.diagnostics.frequencies import expected_by, frequency_table, read_edges, special_values
from zijax.diagnostics.residuals import quantile_residuals_of_copies
from zijax.errors import ModelError, check_level
from zijax.formula.inputs import NumbersLike
from zijax.hypotheses.nesting import require_same_rows
from zijax.inference.target import read_random
from zijax.parallel.seeds import resolve_seed
from zijax.registry import Fit
from zijax.results.axes import BAR, COLOURS, GUIDE, Style, axes_for, label, plain, series_styles
from zijax.results.comparison import Name, named_fits
from zijax.results.fit import fitted_of, problem_of, single_count_of
from zijax.results.row_results import RowResults

_MOST_POINTS = 4000


def _name_cells(ax: Axes, table: pd.DataFrame, discrete: bool) -> None:
    names, last = list(table.index), len(table) - 1
    short = discrete and max(map(len, names)) <= 4
    step = next(s for s in (1, 2, 5, 10, 20, 50, 10**2, 10**3, 10**4) if last / s <= 14)
    # The last label is the widest, and half of it reaches towards the one before.
    room = max(0.7 * step, last * (len(names[-1]) + len(names[last - 1]) + 2) / 80 * short)
    shown = [*(k for k in range(0, last, step) if last - k >= room), last]
    texts = [names[k] for k in shown]
    if short:
        ax.set_xticks(shown, texts)
    else:
        ax.set_xticks(shown, texts, rotation=40, ha="right", rotation_mode="anchor")


def _trace(ax: Axes, cells: pd.DataFrame, heights: pd.Series, name: str, style: Style) -> None:
    """A line through the cells. It stops short of the pooled tail, which is not their like."""
    values = np.asarray(heights)
    joined = len(cells) - int(np.isinf(cells["high"].iloc[-1]))
    ax.plot(values[:joined], label=name, linewidth=1.1, **style)
    ax.plot(range(joined, len(cells)), values[joined:], **style)


def rootogram(
    fit: Fit,
    top: int | None = None,
    *,
    edges: NumbersLike | None = None,
    random: str | None = None,
    level: float | None = None,
    seed: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A hanging rootogram: bars of √observed hang from the curve of √expected.

    A bar that ends below zero is a value that the model expects too seldom. The other arguments are
    as in `Fit.frequencies`. With `level`, lines show the simulated range for the end of each bar.
    A posterior always has them, by default at 95%.
    """
    problem = problem_of(fit)
    if not isinstance(fit, RowResults) and not (random is None and seed is None):
        raise ModelError("random= and seed= do not apply to a posterior, which has its own draws.")
    options: dict = {"random": random, "level": level, "seed": seed}
    options = {name: value for name, value in options.items() if value is not None}
    table, ax = fit.frequencies(top, edges=edges, **options).table, axes_for(ax)
    places, observed, expected = (
        np.arange(len(table)),
        table["observed"] ** 0.5,
        table["expected"] ** 0.5,
    )
    ax.bar(places, observed, 0.85, expected - observed, label="observed", **BAR)
    _trace(ax, table, expected, "expected", {"color": COLOURS[1], "marker": "o", "markersize": 3.5})
    if "conf_low" in table:
        low, high = (expected - table[end] ** 0.5 for end in ("conf_high", "conf_low"))
        ax.vlines(places, low, high, COLOURS[1], label="where the bars should end")
    ax.axhline(0, **GUIDE)
    ax.use_sticky_edges = False
    _name_cells(ax, table, problem.model.support.discrete)
    return label(ax, problem.specification.response, "Square root of frequency", legend=True)


def frequencies(
    fits: Fit | Mapping[Name, Fit] | Sequence[Fit],
    top: int | None = None,
    *,
    edges: NumbersLike | None = None,
    random: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed frequencies as bars, with those that each of a dict of fits expects.

    `random` is as in `Fit.frequencies`, for those of the fits that have random effects.
    """
    named = {name: fitted_of(fit) for name, fit in named_fits(fits).items()}
    problems = {name: fitted.problem for name, fitted in named.items()}
    require_same_rows(problems)
    first = next(iter(problems.values()))
    cuts = read_edges(first, top, edges)
    alone = sorted({value for problem in problems.values() for value in special_values(problem)})
    for fitted in named.values():
        fitted.require_converged("expected frequencies")
    mixed = [own for own in problems.values() if own.dependence.has_random_effects]
    random, tables = read_random((mixed or [first])[0], random), {}
    for name, fitted in named.items():
        own = random if fitted.problem.dependence.has_random_effects else "conditional"
        tables[name] = frequency_table(fitted.problem, cuts, alone, expected_by(fitted, own))
    cells = pd.concat(tables.values()).drop_duplicates(["low", "high"]).sort_values(["low", "high"])
    ax, places = axes_for(ax), np.arange(len(cells))
    ax.bar(places, cells["observed"], 0.85, label="observed", **BAR)
    for (name, table), style in zip(tables.items(), series_styles(), strict=False):
        expected = cells[["low", "high"]].merge(table, "left", ["low", "high"])["expected"]
        _trace(ax, cells, expected.fillna(0), plain(name), style)
    _name_cells(ax, cells, first.model.support.discrete)
    return label(ax, first.specification.response, "Frequency", legend=True)


def qq(
    fit: Fit,
    seed: int | None = None,
    *,
    level: float = 0.95,
    random: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Randomized quantile residuals against normal quantiles.

    The envelope holds each ordered residual of the true model with probability `level`. It is
    pointwise, and a little wide, since a fitted model is nearer to its data than the truth is.
    With random="population" a group's residuals are correlated, and no envelope is drawn.
    """
    from scipy.special import betaincinv, ndtri

    tail = (1 - check_level(level)) / 2
    random = read_random((fitted := single_count_of(fit)).problem, random)
    ordered = np.sort(quantile_residuals_of_copies(fitted, resolve_seed(seed), random))
    size, ax = len(ordered), axes_for(ax)
    ranks = np.arange(1, size + 1)
    if size > _MOST_POINTS:  # the middle is a solid line anyway
        outer = np.minimum(ranks, size + 1 - ranks) <= _MOST_POINTS // 4
        ranks = ranks[outer | (ranks % (2 * size // _MOST_POINTS) == 0)]
    normal = ndtri((ranks - 0.375) / (size + 0.25))
    if has_envelope := random == "conditional":
        low, high = (ndtri(betaincinv(ranks, size + 1 - ranks, p)) for p in (tail, 1 - tail))
        name = f"{100 * level:g}% envelope"
        ax.fill_between(normal, low, high, color="0.85", linewidth=0, label=name)
    ax.plot(normal, normal, **GUIDE)
    ax.plot(normal, ordered[ranks - 1], "o", color=COLOURS[0], markersize=2.5, markeredgewidth=0)
    return label(ax, "Normal quantile", "Quantile residual", legend=has_envelope)


def residuals(
    fit: Fit,
    kind: str = "quantile",
    seed: int | None = None,
    *,
    random: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Residuals against fitted means, with their averages in bins of equal weight."""
    problem = single_count_of(fit).problem
    problem.law._require_one_response("A plot of residuals")
    weights = problem.weights
    counted = weights > 0
    values, means, weights = (
        fit.residuals(kind, seed, random=random)[counted],
        fit.predict(random=random)[counted],
        weights[counted],
    )
    ax, size = axes_for(ax), len(values)
    ax.scatter(
        means,
        values,
        s=9,
        color=COLOURS[0],
        alpha=float(np.clip(12 / size**0.5, 0.05, 0.7)),
        linewidths=0,
        rasterized=size > _MOST_POINTS,
    )
    ax.axhline(0, **GUIDE)
    distinct, members = np.unique(means, return_inverse=True)
    shares = np.bincount(members, weights) / weights.sum()
    bins = ((np.cumsum(shares) - shares / 2) * np.clip(size // 30, 3, 15)).astype(int)[members]
    totals = np.bincount(bins, weights)
    x, y = (
        np.bincount(bins, weights * v)[totals > 0] / totals[totals > 0] for v in (means, values)
    )
    ax.plot(x, y, "o-", color=COLOURS[1], markersize=3.5, label="binned average")
    if distinct[0] > 0 and 30 < distinct[-1] / distinct[0] < 1e6:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    return label(ax, "Fitted mean", f"{kind.capitalize()} residual", legend=True)
