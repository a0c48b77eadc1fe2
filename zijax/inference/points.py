"""The points at which a curve or a surface is reported."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import ModelError
from zijax.formula.table import read_numbers
from zijax.parallel.memory import require_memory

Points = Float[np.ndarray, "covariates points"]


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


def points_at(at: Any, names: list[str], width: int, by_position: bool = False) -> Points:
    """For a curve of `width` coefficients.

    With `by_position`, a frame that lacks the names is read as an array is.
    """
    if isinstance(at, pd.DataFrame) and set(names) <= set(at.columns):
        at = at[names if names[1:] else names[0]]
    elif isinstance(at, pd.DataFrame) and not by_position:
        raise ModelError(f"As a frame, at= needs the columns {names}, with the values of those.")
    count = len(at) if isinstance(at, range) or np.ndim(at) else 1
    require_memory(32 * count * width, f"A curve at {count:,} points", "Pass fewer as at=.")
    return read_points(at, "at", len(names))


def by_points(points: Points, names: list[str], columns: Mapping[str, Any]) -> pd.DataFrame:
    index = pd.MultiIndex.from_arrays(list(points), names=names)
    return pd.DataFrame(columns, index if names[1:] else index.get_level_values(0))
