"""How alike the residuals of related rows are: in a group, at successive times, or at near places.

Each measure is set up once for the rows, and then takes the residuals of any number of data sets.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from zijax.errors import DataError
from zijax.formula.columns import ranks

Codes = Int[np.ndarray, " rows"]
Residuals = Float[np.ndarray, "sets rows"]
Measure = Callable[[Residuals], Float[np.ndarray, " sets"]]

_NEIGHBOURS = 6


def totals_by(codes: Codes, values: Residuals) -> Float[np.ndarray, "sets groups"]:
    return np.array([np.bincount(codes, own) for own in values])


def _share(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return products / np.where(squares > 0, squares, 1)


def _moran(cells: Codes, first: np.ndarray, second: np.ndarray) -> Measure:
    """Moran's I of the cells' standardized totals, over these pairs of cells."""
    roots = np.sqrt(np.bincount(cells))

    def measure(residuals: Residuals) -> np.ndarray:
        totals = totals_by(cells, residuals - residuals.mean(axis=1, keepdims=True)) / roots
        products = np.array([own[first] @ own[second] for own in totals]) / len(first)
        return _share(products, np.mean(totals**2, axis=1))

    return measure


def within_groups(groups: Codes) -> Measure:
    """The variance of the groups' totals, over what independent rows would give."""
    if not 1 <= groups.max() < len(groups) - 1:
        raise DataError("by= needs at least two groups, and a group with more than one row.")

    def measure(residuals: Residuals) -> np.ndarray:
        centred = residuals - residuals.mean(axis=1, keepdims=True)
        return _share(np.sum(totals_by(groups, centred) ** 2, axis=1), np.sum(centred**2, axis=1))

    return measure


def in_time(time: Float[np.ndarray, " rows"], series: Codes) -> Measure:
    """The correlation between each time of a series and the next one that it has."""
    cells = np.asarray(ranks(series, time))
    owners = series[np.unique(cells, return_index=True)[1]]
    if len(earlier := np.flatnonzero(owners[1:] == owners[:-1])) < 2:
        raise DataError(
            "time= needs at least two pairs of successive times, within the groups of by= if "
            "that is given."
        )
    return _moran(cells, earlier, earlier + 1)


def in_space(coordinates: list[Float[np.ndarray, " rows"]]) -> Measure:
    """The correlation between each distinct place and its nearest neighbours."""
    from scipy.spatial import KDTree

    cells = np.asarray(ranks(*coordinates))
    places = np.column_stack(coordinates)[np.unique(cells, return_index=True)[1]]
    if len(places) < 4:
        raise DataError(f"space= needs at least four distinct places, and has {len(places)}.")
    # If every place were a neighbour of every other, the measure would be a constant.
    count = min(_NEIGHBOURS, len(places) // 3)
    nearest = np.asarray(KDTree(places).query(places, count + 1)[1])[:, 1:]
    return _moran(cells, np.repeat(np.arange(len(places)), count), nearest.ravel())
