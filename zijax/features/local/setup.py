"""The grid and the bandwidths that the options of `Local` lead to on given data."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError, ModelError
from zijax.features.local.bandwidth import RULES, SAMPLE_ROWS, fold_numbers, reference_bandwidth
from zijax.features.local.grid import Grid
from zijax.features.local.options import Local, estimator_of
from zijax.features.local.smoother import BandwidthSearch, LocalSmoother
from zijax.features.local.windows import KERNELS
from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Numbers
from zijax.formula.memory import weighted_quantiles
from zijax.formula.scaling import Scaling
from zijax.inference.points import Points
from zijax.models.stacked import dense
from zijax.numerics.arrays import crossed, spread_rows
from zijax.parallel.padding import pad, padded_size
from zijax.problem.designs import PartDesign

# By the number of covariates: the sizes of an axis, and the largest for a chosen bandwidth.
_SIZES = {1: ((33, 49, 65, 97, 129, 193, 257, 513), 129), 2: ((13, 17, 21, 33), 21)}
_CANDIDATES = 16


def _distinct(x: Numbers, weights: Numbers, name: str) -> tuple[Numbers, Numbers]:
    """The distinct values of a covariate, or of a sample with its extremes, and their weights."""
    counted = np.flatnonzero(weights)
    for rows in (counted[spread_rows(len(counted), SAMPLE_ROWS)], counted):
        values, positions = np.unique(x[rows], return_inverse=True)
        if len(values) >= 3:
            values[[0, -1]] = x[counted].min(), x[counted].max()
            return values, np.bincount(positions, weights[rows])
    raise DataError(
        f"{name!r} takes only {len(values)} value(s), too few to smooth over. Use a formula."
    )


def _spread(values: Numbers, weights: Numbers) -> float:
    """The standard deviation, or less where the quartiles say that outliers inflate it."""
    size = np.abs(values).max()
    deviation = size * np.sqrt(np.cov(values / size, aweights=weights, bias=True))
    quartiles = weighted_quantiles(values, 1e6 * weights / weights.sum(), [0.25, 0.75])
    return float(min(deviation, np.ptp(quartiles) / 1.349 or deviation))


def _knots(values: Numbers, count: int) -> Numbers:
    """Half evenly spaced and half at quantiles, so that an outlier cannot starve the bulk."""
    places = (values - values[0]) / np.ptp(values) + np.linspace(0, 1, len(values))
    return np.interp(np.linspace(0, 2, count), places, values)


def _cells(grid: Grid) -> Numbers:
    """The width of a cell in the bulk of each covariate."""
    return np.array([np.quantile(np.diff(axis), 0.4) for axis in grid.axes])


def _narrowest(local: Local, spreads: Numbers, size: float) -> Numbers:
    """The least standard deviation of a kernel that the fit will use."""
    reference = reference_bandwidth(spreads, size)
    if not isinstance(local.bandwidth, str):
        return np.minimum(KERNELS[local.kernel] * np.array(local.bandwidth), reference)
    least = reference / 3
    if local.candidates is not None:
        least = KERNELS[local.kernel] * np.min(local.candidates, axis=0)
    return np.minimum(least * min(1, RULES[local.bandwidth](size)), reference)


def _round_values(values: Numbers, weights: Numbers, most: float) -> Numbers:
    low, high = weighted_quantiles(values, 1e6 * weights / weights.sum(), [0.05, 0.95])
    low, high = (low, high) if high > low else values[[0, -1]]
    power = math.floor(math.log10((high - low) / most))
    step = next(m * 10.0**power for m in (1, 2, 5, 10) if m * 10.0**power * most >= high - low)
    return np.round(step * np.arange(math.ceil(low / step), math.floor(high / step) + 1), -power)


def learn_grid(
    local: Local, covariates: Points, weights: Numbers, names: list[str], size: float
) -> tuple[Grid, Points]:
    """The knots for a fit of `size` observations, and the points to report."""
    distinct = [_distinct(x, weights, name) for x, name in zip(covariates, names, strict=True)]
    spreads = np.array([_spread(*pair) for pair in distinct])
    if (
        names[1:]
        and abs(np.corrcoef(covariates[:, weights > 0] / spreads[:, None])[0, 1]) > 1 - 1e-9
    ):
        raise DataError(f"{names[0]!r} and {names[1]!r} are collinear. Smooth over one of them.")
    sizes, most = _SIZES[len(names)]
    most *= 2 if local.bandwidth == "under" and len(names) == 1 else 1
    free = isinstance(local.bandwidth, str) and local.candidates is None
    sizes = (local.grid,) if local.grid else tuple(s for s in sizes if s <= most or not free)
    narrowest = _narrowest(local, spreads, size)
    for count in sizes:
        axes = tuple(_knots(values, count) for values, _ in distinct)
        grid = Grid(axes, spreads)
        if np.all(_cells(grid) <= narrowest * (0.6 if free or len(names) == 2 else 0.45)):
            break
    if not all(np.all(np.diff(axis) > 0) for axis in grid.axes):
        raise DataError(
            f"The values of {names} lie too close together to smooth over. Centre them."
        )
    if not free:
        given = np.min(local.candidates or [local.bandwidth], axis=0)
        if np.any(given < (least := 0.99 * _cells(grid) / KERNELS[local.kernel])):
            raise ModelError(
                f"A bandwidth of {numbers_text(given)} is too narrow for the {count} knots along "
                f"{' and '.join(names)}. Use at least {numbers_text(1.02 * least)}, or raise grid=."
            )
    if local.at is None:
        return grid, crossed([_round_values(*pair, 9 - 2 * len(names)) for pair in distinct])
    points = np.transpose(local.at)
    for x, axis, name in zip(points, grid.axes, names, strict=True):
        if (outside := (x < axis[0]) | (x > axis[-1])).any():
            raise DataError(
                f"at= has {x[outside][0]:g}, but {name!r} runs from {axis[0]:g} to {axis[-1]:g}."
            )
    return grid, points


def numbers_text(values: Iterable[float]) -> str:
    return " and ".join(f"{value:.3g}" for value in values)


def candidates_of(local: Local, grid: Grid, size: float) -> Float[np.ndarray, "tried covariates"]:
    """The widest first."""
    if local.candidates is not None:
        return np.array(sorted(local.candidates, key=math.prod, reverse=True))
    spreads = np.asarray(grid.spreads)
    resolved = _cells(grid) / min(1, RULES[str(local.bandwidth)](size))
    least = np.minimum(np.maximum(reference_bandwidth(spreads, size) / 3, resolved), 3 * spreads)
    return np.geomspace(4 * spreads, least, _CANDIDATES) / KERNELS[local.kernel]


def smoother_of(local: Local, grid: Grid, size: float, value: float, parts: int) -> LocalSmoother:
    """For `size` observations of a family with so many `parts`, inflated at `value`."""
    bandwidth: np.ndarray | BandwidthSearch = np.array(local.bandwidth)
    if isinstance(local.bandwidth, str):
        folds, repeats = local.folds or 5, local.repeats or (3 if size <= 10_000 else 1)
        if folds > size:
            raise ModelError(f"folds={folds} is more than the {size:g} observations.")
        assigned = fold_numbers(folds, repeats, local.seed or 0)
        bandwidth = BandwidthSearch(
            candidates_of(local, grid, size), assigned, folds, local.bandwidth
        )
    return LocalSmoother(
        grid, bandwidth, local.kernel, local.degree, estimator_of(local, parts), value
    )


def local_design(
    local: Local, layout: Layout, values: Mapping[str, Column], copies: Numbers, size: float
) -> PartDesign:
    for text in local.covariates:
        if layout.codings[text].levels or layout.codings[text].width > 1:
            raise DataError(
                f"Local smooths over numbers, and {text!r} is no single numeric column."
            )
    covariates = np.empty((layout.width, len(copies)))
    layout.fill(covariates, values)
    grid, points = learn_grid(local, covariates, copies, layout.names, size)
    names = [
        ":".join(
            f"{name}[{value + 0:.15g}]" for name, value in zip(layout.names, point, strict=True)
        )
        for point in points.T
    ]
    transform = np.asarray(dense(grid.basis(points))).T
    scaling = Scaling(transform, np.zeros((layout.width, 0)), (), grid)
    return PartDesign(grid.basis(pad(covariates, padded_size(len(copies)))), scaling, names)
