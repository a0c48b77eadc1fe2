"""A quantity averaged over the reference grid, and the slopes of those averages."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError, ModelError, check_choice, held_warnings, warn
from zijax.formula.columns import Factor, Numbers
from zijax.formula.recipe import Cases
from zijax.inference.counterfactual import jumping_term
from zijax.inference.delta import derivatives, separated_rows
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_from
from zijax.means.estimates import Each, Estimates
from zijax.means.grid import ReferenceGrid
from zijax.means.quantity import Quantity
from zijax.numerics.differences import row_slopes
from zijax.problem.coded import loadings_of
from zijax.problem.problem import Problem

_BLOCK = 2**22  # numbers in a block of gradients
_Loadings = Float[np.ndarray, "rows redundant"]


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """`predict` warns that it takes a redundant term's effect for zero. Here such a mean is NaN."""
    with held_warnings() as held:
        yield
    for message in dict.fromkeys(held):
        if "was redundant in the fitted data" not in message:
            warn(message)


def _loadings(
    problem: Problem, cases: Cases, parts: Collection[str]
) -> Iterator[tuple[str, _Loadings, _Loadings]]:
    """How far the rows break each relation among a part's fitted columns, and what rounding may."""
    values = None
    for part, scaling in problem.scalings.items():
        if part in parts and scaling.redundant and scaling.grid is None:
            values = values or problem.recipe.compute(cases)[0]
            own, slack = loadings_of(problem.recipe.layouts[part], scaling, values, cases.size)
            yield part, own.T, slack.T


def _of_rows(fitted: Fitted, quantity: Quantity, cases: Cases) -> Estimates:
    problem, size = fitted.problem, cases.size
    known = {} if quantity.trials is None else {"trials": np.full(size, float(quantity.trials))}
    target = target_from(problem, cases, known, quantity.random)
    if quantity.is_linear:
        values = target.predictors(fitted)[str(quantity.request.part)]
        parts = target.law(fitted).parts
        slopes = {part: np.full(size, float(part == quantity.request.part)) for part in parts}
        at_limit = np.zeros(size, bool)
    else:
        values, found, _ = derivatives(fitted, target, quantity.request, None)
        slopes = {part: np.asarray(own) for part, own in found.items()}
        at_limit = separated_rows(fitted, target, slopes)
    with np.errstate(all="ignore"):
        gradients = target.gradients(fitted, slopes).T
        if quantity.link is not None:
            values, rates = quantity.link(values)
            gradients = gradients * rates[:, None]

    matters = {part: own != 0 for part, own in slopes.items() if own.any()}
    for part in matters.keys() & problem.parameters.restricted_widths.keys():
        matters["main"] = matters.get("main", False) | matters[part]  # it repeats the main columns
    loadings = slack = np.zeros((size, 0))
    unknown = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
    for part, own, allowed in _loadings(problem, cases, matters):
        if quantity.is_linear:
            loadings, slack = np.hstack([loadings, own]), np.hstack([slack, allowed])
        else:
            unknown |= matters[part] & (np.abs(own) > allowed).any(axis=1)
    values, gradients = np.where(unknown, 0, values), np.where(unknown[:, None], 0, gradients)
    return Estimates(values, gradients, loadings, slack, unknown, at_limit)


@_each_warning_once()
def averages(
    fitted: Fitted, quantity: Quantity, grid: ReferenceGrid, shifts: Mapping[str, Each]
) -> Estimates:
    """Before any back-transformation."""
    totals: list[Numbers] = []
    step = max(256, _BLOCK // max(1, len(fitted.covariance)))
    for rows in (slice(start, start + step) for start in range(0, len(grid.owners), step)):
        own = _of_rows(fitted, quantity, grid.cases(rows, shifts))
        arrays = own.values, own.gradients, own.loadings, own.slack, own.unknown, own.at_limit
        totals = totals or [np.zeros((grid.count, *array.shape[1:])) for array in arrays]
        owners, starts = np.unique(grid.owners[rows], return_index=True)
        for total, array in zip(totals, arrays, strict=True):
            total[owners] += np.add.reduceat((array.T * grid.shares[rows]).T, starts)
    values, gradients, loadings, slack, unknown, separated = totals
    is_empty = np.bincount(grid.owners, minlength=grid.count) == 0
    at_limit = separated > 0.5 - 1e-9  # as for an average effect
    if not quantity.is_linear:
        at_limit |= np.asarray(fitted.maximum.undetermined(gradients))
    return Estimates(values, gradients, loadings, slack, (unknown > 0) | is_empty, at_limit)


def check_trend(problem: Problem, variable: str) -> None:
    check_choice("trend", variable, problem.recipe.kinds)
    if isinstance(problem.columns[variable], Factor):
        raise ModelError(f"trend={variable!r} is a factor, so it has no slope. Compare its means.")
    if (term := jumping_term(problem, variable)) is not None:
        raise ModelError(
            f"{variable!r} can jump in {term!r}, so it has no slope. Compare its means at chosen "
            "values."
        )


def trends(fitted: Fitted, quantity: Quantity, grid: ReferenceGrid, variable: str) -> Estimates:
    """The slope of each mean as it is shown, by central differences of values and gradients."""

    def shown(shift: Each) -> Estimates:
        found, back = averages(fitted, quantity, grid, {variable: shift}), quantity.scale.back
        return found if back is None else found.mapped(fitted, *back(found.values))

    x = np.asarray(grid.column(variable))
    least = np.full(grid.count, x.max())
    np.minimum.at(least, grid.owners, x)

    def stacked(moved: Each) -> Numbers | None:
        try:
            with held_warnings():  # a step may leave a spline's range, which is no news
                found = shown(moved - least)
        except DataError:
            return None
        return np.vstack([found.values, found.gradients.T, found.loadings.T])

    centre = shown(np.zeros(grid.count))
    quartiles = np.quantile(np.unique(np.asarray(fitted.problem.columns[variable])), [0.25, 0.75])
    unit = np.ptp(quartiles) or abs(quartiles[0]) or 1.0
    if (slopes := row_slopes(stacked, least, unit)) is None:
        raise ModelError(
            f"The terms in {variable!r} have no slope at the edge of their domain. Choose another "
            "value with at=."
        )
    values, gradients, loadings = np.split(np.asarray(slopes).T, [1, 1 + len(fitted.covariance)], 1)
    # A slope that the formulas fix at zero has a gradient of zero too, and leaves only rounding.
    is_real = np.abs(gradients).max(axis=1) * unit >= 1e-6 * np.abs(centre.gradients).max(axis=1)
    is_real |= np.abs(values[:, 0]) * unit >= 1e-6 * np.abs(centre.values)
    return replace(
        centre,
        values=np.where(is_real, values[:, 0], 0),
        gradients=np.where(is_real[:, None], gradients, 0),
        loadings=loadings,
        slack=centre.slack / unit,
        noise=1e-7,
    )
