"""Plots of a `Local` part."""

import numpy as np
from matplotlib.axes import Axes

from zijax.errors import ModelError, check_flag
from zijax.features.local import results
from zijax.features.local.curve import curve_basis
from zijax.features.local.results import local_part
from zijax.results.axes import COLOURS, GUIDE, axes_for, contours, label, rug, shade
from zijax.results.fit import BaseFit, fitted_of


def inflation(
    fit: BaseFit, *, level: float = 0.95, band: bool = True, ax: Axes | None = None
) -> Axes:
    """The probability of a `Local` part, with pointwise intervals and the simultaneous band.

    Two covariates give filled contours of the estimate, over the data.
    """
    check_flag("band", band)
    problem = fitted_of(fit).problem
    smooth, curve = local_part(problem), results.inflation_curve(fit, level=level)
    seen, names = np.empty((len(smooth.names), 0)), smooth.names
    if not problem.withheld:
        covariates = np.asarray(curve_basis(problem.rows, smooth.part).combine(smooth.grid.points))
        seen = covariates[:, problem.rows.weights > 0]
    if names[1:]:
        if level != 0.95 or not band:
            raise ModelError("Contours show no intervals, so they take neither level= nor band=.")
        return contours(ax, curve["estimate"], seen, "Mixing probability")
    ax, shades = axes_for(ax), {"band": ("simultaneous", 0.13), "conf": ("pointwise", 0.27)}
    ax.plot(curve.index, curve["estimate"], color=COLOURS[0], label="estimate")
    for kind, (name, alpha) in list(shades.items())[not band :]:
        shade(ax, curve[f"{kind}_low"], curve[f"{kind}_high"], f"{100 * level:g}% {name}", alpha)
    rug(ax, seen[0])
    ax.set_ylim(0, 1)
    return label(ax, names[0], "Mixing probability", legend=True)


def bandwidth(fit: BaseFit, *, ax: Axes | None = None) -> Axes:
    """The cross-validation curve, with the bandwidth that was used; that of the first covariate."""
    name = local_part(fitted_of(fit).problem, "a bandwidth").names[0]
    scores, ax = results.bandwidth_scores(fit), axes_for(ax)
    ax.plot(scores.index.get_level_values(0), scores, "o-", color=COLOURS[0], markersize=4)
    used = np.ravel(results.bandwidth(fit))[0]
    ax.axvline(used, linestyle="--", label=f"used: {used:.3g}", **GUIDE)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")
    return label(ax, f"Bandwidth for {name}", "Mean held-out log-likelihood", legend=True)
