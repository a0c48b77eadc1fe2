"""The points at which a curve or a surface is reported."""

from collections.abc import Mapping, Sequence, Sized

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import ModelError
from zijax.formula.inputs import NumbersLike
from zijax.formula.table import read_numbers
from zijax.inference.inputs import At
from zijax.numerics.types import Array
from zijax.parallel.memory import require_memory

Points = Float[np.ndarray, "covariates points"]
PointsLike = NumbersLike | Sequence[Sequence[float]] | pd.DataFrame
"""Numbers for one covariate; for several, a tuple or a row for each point."""


def axis_count(given: object) -> int:
    """`np.ndim` of a user's argument. A range may be huge, so it is not made into an array."""
    if isinstance(given, range):
        return 1
    ndim = getattr(given, "ndim", None)
    return np.asarray(given).ndim if ndim is None else ndim


def point_count(at: At | PointsLike) -> int:
    return len(at) if isinstance(at, Sized) and axis_count(at) else 1


def read_points(given: PointsLike, what: str, covariates: int) -> Points:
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


def points_at(at: PointsLike, names: list[str], width: int, by_position: bool = False) -> Points:
    """For a curve of `width` coefficients.

    With `by_position`, a frame that lacks the names is read as an array is.
    """
    if isinstance(at, pd.DataFrame) and set(names) <= set(at.columns):
        at = at[names if names[1:] else names[0]]
    elif isinstance(at, pd.DataFrame) and not by_position:
        raise ModelError(f"As a frame, at= needs the columns {names}, with the values of those.")
    count = point_count(at)
    require_memory(32 * count * width, f"A curve at {count:,} points", "Pass fewer as at=.")
    return read_points(at, "at", len(names))


def by_points(points: Points, names: list[str], columns: Mapping[str, Array]) -> pd.DataFrame:
    index = pd.MultiIndex.from_arrays(list(points), names=names)
    return pd.DataFrame(columns, index if names[1:] else index.get_level_values(0))
