"""`Local`: its options, and the grid and bandwidths that they lead to on given data."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from zijax.errors import DataError, FormulaError, ModelError, check_choice, check_integer, warn
from zijax.features.local.bandwidth import RULES, SAMPLE_ROWS, deal, reference_bandwidth
from zijax.features.local.grid import Grid, crossed
from zijax.features.local.smoother import LocalSmoother, Search
from zijax.features.local.windows import KERNELS
from zijax.formula.columns import Numbers
from zijax.formula.memory import weighted_quantiles
from zijax.formula.parser import parse_terms
from zijax.formula.table import read_numbers
from zijax.numerics.arrays import spread_rows

Points = Float[np.ndarray, "covariates points"]

# By the number of covariates: the sizes of an axis, and the largest for a chosen bandwidth.
_SIZES = {1: ((33, 49, 65, 97, 129, 193, 257, 513), 129), 2: ((13, 17, 21, 33), 21)}
_MOST_KNOTS = 2500
_CANDIDATES = 16


def _covariates(given: tuple) -> tuple[str, ...]:
    listed = given[0] if len(given) == 1 and isinstance(given[0], list | tuple) else given
    if not listed or not all(isinstance(text, str) and text.strip("~ ") for text in listed):
        raise ModelError("Local needs one or two covariates, as in Local('x', bandwidth=0.1).")
    parsed = parse_terms(" + ".join(text.strip().removeprefix("~") for text in listed))
    terms = [term for term in parsed.terms if term]
    if parsed.offsets or not 1 <= len(terms) <= 2 or any(len(term) > 1 for term in terms):
        raise FormulaError(
            f"Local takes one or two covariates, without interactions or offsets, not {given!r}."
        )
    return tuple(term[0] for term in terms)


def read_points(given: Any, what: str, covariates: int) -> Points:
    """Numbers or, for several covariates, tuples of them."""
    if covariates == 1:
        return read_numbers(given, what)[None]
    try:
        pairs = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (covariates,) or not (pairs.size and np.isfinite(pairs).all()):
        form = "pairs, such as [(0.2, 5)]" if covariates == 2 else "triples"
        raise ModelError(f"For these covariates, {what} must be finite {form}.")
    return pairs.T


def _listed(given: Any, what: str, covariates: int, positive: bool) -> tuple | None:
    if given is None:
        return None
    points = read_points(given, what, covariates).T
    if positive and not np.all((points > 1e-100) & (points < 1e100)):
        raise ModelError(f"{what} must be positive, and of a sane size.")
    if len(np.unique(points, axis=0)) < len(points):
        raise ModelError(f"{what} repeats a value.")
    return tuple(map(tuple, points.tolist()))


@dataclass(frozen=True, init=False)
class Local:
    """A mixing probability whose log-odds are a smooth function of one or two covariates.

    Give it to `inflate=` or `hurdle=`, alone for zeros or as {k: Local(...)}.

    Args:
        covariates: numeric columns or expressions, such as "log(x)".
        bandwidth: in the covariate's units: the standard deviation of a Gaussian kernel, and half
            the width of the others; a pair for two covariates. "cv" cross-validates it, "under"
            multiplies that by n^(-2/15), and "over" doubles it.
        kernel: "gaussian", "epanechnikov" or "uniform".
        degree: of the local polynomial in the log-odds: 0, 1 or 2.
        estimator: "three_step" (Roemmele, 2019) or "profile" likelihood. The first is the default
            where it applies: at degree 0, in a family without a dispersion.
        at: the points whose log-odds stand in `fit.coef`; by default a few round values.
        grid: the number of knots along each covariate; by default, what the bandwidth needs.
        candidates: the bandwidths to cross-validate; by default 16, from narrow to global.
        folds: 5 by default.
        repeats: of the cross-validation; by default 3, or 1 above 10,000 observations.
        seed: deals the folds; 0 by default.
    """

    covariates: tuple[str, ...]
    bandwidth: str | tuple[float, ...]
    kernel: str
    degree: int
    estimator: str | None
    at: tuple[tuple[float, ...], ...] | None
    grid: int | None
    candidates: tuple[tuple[float, ...], ...] | None
    folds: int | None
    repeats: int | None
    seed: int | None

    def __init__(
        self,
        *covariates: str | Iterable[str],
        bandwidth: Any = "cv",
        kernel: str = "gaussian",
        degree: int = 1,
        estimator: str | None = None,
        at: Any = None,
        grid: int | None = None,
        candidates: Any = None,
        folds: int | None = None,
        repeats: int | None = None,
        seed: int | None = None,
    ):
        count = len(texts := _covariates(covariates))
        check_choice("kernel", kernel, KERNELS)
        if check_integer("degree", degree, 0) > 2:
            raise ModelError(f"degree must be 0, 1 or 2, not {degree}.")
        if estimator is not None:
            check_choice("estimator", estimator, ("three_step", "profile"))
        if isinstance(bandwidth, str):
            check_choice("bandwidth", bandwidth, RULES)
        else:
            if not all(option is None for option in (candidates, folds, repeats, seed)):
                raise ModelError("A given bandwidth takes no candidates, folds, repeats or seed.")
            widths = read_numbers(bandwidth, "bandwidth")
            if len(widths) not in (1, count):
                raise ModelError(
                    "Give one bandwidth for each covariate, or several as candidates=."
                )
            widths = np.resize(widths, count)
            (bandwidth,) = _listed(widths, "bandwidth", count, True)  # type: ignore[misc]
        least = {"grid": (grid, 3), "folds": (folds, 2), "repeats": (repeats, 1), "seed": (seed, 0)}
        vars(self).update(
            {k: v if v is None else check_integer(k, v, low) for k, (v, low) in least.items()},
            covariates=texts,
            bandwidth=bandwidth,
            kernel=kernel,
            degree=int(degree),
            estimator=estimator,
            at=_listed(at, "at", count, False),
            candidates=_listed(candidates, "candidates", count, True),
        )
        if (self.grid or 0) ** count > _MOST_KNOTS:
            raise ModelError(f"grid={grid} makes more than {_MOST_KNOTS:,} knots.")
        if (self.folds or 5) * (self.repeats or 3) > 500:
            raise ModelError("folds times repeats can be at most 500.")


def options_of(local: Local) -> dict[str, Any]:
    """What a file records of it."""
    return dataclasses.asdict(local)


def from_options(options: dict[str, Any]) -> Local:
    flat = {
        key: np.ravel(options[key])
        for key in ("at", "candidates")
        if options[key] is not None and len(options["covariates"]) == 1
    }
    rest: Any = {key: value for key, value in (options | flat).items() if key != "covariates"}
    return Local(*options["covariates"], **rest)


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
        axes: Any = tuple(_knots(values, count) for values, _ in distinct)
        grid = Grid(axes, spreads)  # type: ignore[arg-type]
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


def warn_outside(grid: Grid, points: Points, names: list[str]) -> None:
    for x, axis, name in zip(points, grid.axes, names, strict=True):
        if outside := np.sum(np.abs(x - np.clip(x, axis[0], axis[-1])) > 1e-9 * np.ptp(axis)):
            warn(
                f"{outside} value(s) of {name!r} lie outside the fitted {axis[0]:g} to "
                f"{axis[-1]:g}. The curve extrapolates there as a constant, as does its interval."
            )


def numbers_text(values: Any) -> str:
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
    bandwidth: Any = np.array(local.bandwidth)
    if isinstance(local.bandwidth, str):
        folds, repeats = local.folds or 5, local.repeats or (3 if size <= 10_000 else 1)
        if folds > size:
            raise ModelError(f"folds={folds} is more than the {size:g} observations.")
        dealt: Any = deal(folds, repeats, local.seed or 0)
        bandwidth = Search(candidates_of(local, grid, size), dealt, folds, local.bandwidth)  # type: ignore[arg-type]
    return LocalSmoother(
        grid, bandwidth, local.kernel, local.degree, estimator_of(local, parts), value
    )


def estimator_of(local: Local, parts: int) -> str:
    applies = local.degree == 0 and parts == 1
    if local.estimator == "three_step" and not applies:
        raise ModelError("The three-step estimator needs degree=0 and a family without dispersion.")
    return local.estimator or ("three_step" if applies else "profile")
