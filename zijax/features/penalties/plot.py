"""Plots of a penalty's path."""

import numpy as np
from matplotlib.axes import Axes

from zijax.errors import ModelError, check_choice
from zijax.features.penalties import results
from zijax.formula.blockwise import Blockwise
from zijax.formula.columns import Numbers
from zijax.results.axes import COLOURS, GUIDE, axes_for, label, plain, series_styles
from zijax.results.fit import BaseFit, fitted_of

_MOST_NAMED = 6


def _strengths(fit: BaseFit, part: str | None) -> tuple[str, np.ndarray]:
    table = results.penalty_path(fit).table
    if len(table) < 2:
        raise ModelError("This penalty's strength was given, so there is no path to draw.")
    parts = [
        name.removeprefix("strength_") for name in map(str, table) if name.startswith("strength_")
    ]
    moving = [own for own in parts if table[f"strength_{own}"].nunique() > 1]
    check_choice("part", part := part or moving[0], moving)
    return part, table[f"strength_{part}"].to_numpy()


def _spreads(transform: Numbers | Blockwise, has_intercept: bool) -> Numbers:
    """The columns' standard deviations."""
    if not isinstance(transform, Blockwise):
        return np.linalg.norm(np.linalg.pinv(transform)[int(has_intercept) :], axis=0)
    spreads = np.divide(1, transform.scales, 0 * transform.scales, where=transform.scales > 0)
    for span, block in transform.spans:
        spreads[span] = _spreads(block, False)
    return spreads


def path(fit: BaseFit, part: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A part's coefficients, times their columns' standard deviations, against its strength.

    The largest at the chosen point are named.
    """
    problem, (part, strengths) = fitted_of(fit).problem, _strengths(fit, part)
    found, scaling, ax = results.penalty_path(fit), problem.scalings[part], axes_for(ax)
    spreads = _spreads(scaling.transform, "Intercept" in problem.names[part])
    curves = (found.coef[part] * spreads).drop(columns="Intercept", errors="ignore")
    sizes = curves.iloc[found.chosen].abs()
    named = sizes[sizes > 0].nlargest(_MOST_NAMED).index
    ax.plot(strengths, curves.drop(columns=named), color="0.7", linewidth=0.8)
    for name, style in zip(named, series_styles(), strict=False):
        ax.plot(strengths, curves[name], label=plain(name), **style | {"marker": ""})
    ax.axvline(strengths[found.chosen], **GUIDE)
    ax.set_xscale("log")
    return label(ax, f"Strength on {part}", "Standardized coefficient", legend=len(named) > 0)


def tuning(fit: BaseFit, criterion: str | None = None, *, ax: Axes | None = None) -> Axes:
    """ "bic", "ebic" or "log_score" along the path; by default the last if there is one, or BIC."""
    fitted_of(fit)
    (part, strengths), found, ax = _strengths(fit, None), results.penalty_path(fit), axes_for(ax)
    known = [name for name in ("log_score", "bic", "ebic") if name in found.table]
    check_choice("criterion", criterion := criterion or known[0], known)
    values = found.table[criterion]
    ax.plot(strengths, values, color=COLOURS[0])
    if criterion == "log_score":
        errors = found.table["log_score_se"]
        ax.fill_between(
            strengths, values - errors, values + errors, color=COLOURS[0], alpha=0.18, linewidth=0
        )
    ax.axvline(strengths[found.chosen], **GUIDE)
    ax.set_xscale("log")
    return label(
        ax,
        f"Strength on {part}",
        "Held-out log score" if criterion == "log_score" else criterion.upper(),
    )
