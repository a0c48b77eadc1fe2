"""A sample of many rows, which gives a start, and the checks that it stands for them."""

import jax
import numpy as np

from zijax.compilation.host import host
from zijax.families import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import aligned_empty, spread_rows
from zijax.numerics.threads import LONG_COLUMN, on_cores

_RUN = 16
"""A sample takes runs of so many rows, which memory yields almost as soon as one."""
_FEWEST_TELLING = 64


def sampled(rows: Rows, size: int, count: int) -> Rows:
    """`count` of the first `size` rows."""
    runs = np.arange(size // _RUN)[spread_rows(size // _RUN, count // _RUN)]

    def take(pair: tuple[np.ndarray, np.ndarray]) -> None:
        whole, part = (line[: len(line) // _RUN * _RUN].reshape(-1, _RUN) for line in pair)
        np.take(whole, runs, axis=0, out=part, mode="clip")

    def taken(array: np.ndarray) -> np.ndarray:
        sample = aligned_empty(*array.shape[:-1], _RUN * len(runs), dtype=array.dtype)
        lines = [own.reshape(-1, own.shape[-1]) for own in (array, sample)]
        on_cores(take, zip(*lines, strict=True), sample.size > 2 * LONG_COLUMN)
        return sample

    return jax.tree.map(taken, rows)


def is_typical(sample: Rows, rows: Rows) -> bool:
    """Whether it shows the scales of the weights and of the response, which set the tolerances."""
    counted = np.atleast_2d(sample.response)[0][sample.weights > 0]
    if len(counted) < _FEWEST_TELLING:
        return False
    is_heavy = (most := np.max(sample.weights)) >= 1 or 4 * most >= min(1, np.max(rows.weights))
    return bool(is_heavy and np.sum(counted != np.median(counted)) >= _FEWEST_TELLING)


def suits_all_rows(model: Family, start: Coefficients, sample: Rows, rows: Rows) -> bool:
    """A wild covariate outside the sample can put its row too far out for a solver to return."""
    with host():
        within, overall = (
            [np.ptp(eta) for eta in own.replace(offsets={}).predictors(model, start).values()]
            for own in (sample, rows)
        )
    return bool(np.all(np.array(overall) <= 2 * np.array(within) + 10))
