"""Related levels that move together by AR(1): the Kronecker product of two precisions."""

import numpy as np
from jaxtyping import Float, Inexact

from zijax.errors import DataError
from zijax.features.mixed.chains import Chains, Gaps
from zijax.features.mixed.relation import ByLevel, Point, Precision, Relation
from zijax.numerics.autoregression import Autoregression

Times = Float[np.ndarray, " rows"]
Scalar = Inexact[np.ndarray, ""]

_BELOW_ONE = 1 - 1e-6
"""Keeps a precision finite."""


def correlation_of(parameter: Scalar) -> Scalar:
    return _BELOW_ONE * np.tanh(parameter)


def correlation_slope(parameter: Scalar) -> Scalar:
    return _BELOW_ONE * (1 - np.tanh(parameter) ** 2)


def whole_times(times: Times) -> Times:
    """Data are checked before. This is for the later replicates of a study."""
    if np.any(times % 1):
        raise DataError(f"A field's times must be whole numbers, not {times[times % 1 != 0][0]:g}.")
    return times


def first_memory(times: Times) -> float:
    """The parameter that halves the correlation over a usual gap."""
    gaps = np.diff(np.unique(times))
    return float(np.arctanh(0.5 ** (1 / np.median(gaps) if len(gaps) else 1)))


def _links(parameters: Point, gaps: Gaps) -> Inexact[np.ndarray, " levels"]:
    return np.asarray(Autoregression.of(correlation_of(parameters[-1]), gaps.astype(int)).links)


class InTime(Relation):
    """Each level of `space` at each time that has a row. The last parameter is the memory."""

    def __init__(self, space: Relation, times: Times):
        self.space, self.time = space, Chains(np.zeros(len(times)), whole_times(times), _links)
        self.varying, self.start = (*space.varying, -1), (*space.start, first_memory(times))
        size, moments = space.count, self.time.count
        self.codes, self.count = self.time.codes * size + space.codes, moments * size
        # Between two times, both triangles of the matrix over space are distinct entries.
        every, off = np.arange(len(space.rows)), np.flatnonzero(space.rows != space.columns)
        steps = np.flatnonzero(self.time.rows != self.time.columns)
        direct = np.broadcast_arrays(np.arange(len(self.time.rows))[:, None], every)
        mirrored = np.broadcast_arrays(steps[:, None], off)
        self._when, self._where = (
            np.r_[a.ravel(), b.ravel()] for a, b in zip(direct, mirrored, strict=True)
        )
        ends = np.stack([space.rows, space.columns])[:, self._where]
        ends = np.where(np.arange(len(self._where)) < direct[0].size, ends, ends[::-1])
        self.rows = self.time.rows[self._when] * size + ends[0]
        self.columns = self.time.columns[self._when] * size + ends[1]

    def precision(self, parameters: Point) -> Precision:
        space, time = self.space.at(parameters), self.time.at(parameters)
        log_sizes = np.add.outer(time.log_sizes, space.log_sizes).ravel()
        return Precision(time.values[self._when] * space.values[self._where], log_sizes)

    def spread(self, parameters: Point, noise: Float[np.ndarray, "standardized levels"]) -> ByLevel:
        shape = len(noise), self.time.count, self.space.count
        fields = self.space.spread(parameters, noise.reshape(-1, shape[2])).reshape(shape)
        series = self.time.spread(parameters, fields.swapaxes(1, 2).reshape(-1, shape[1]))
        return series.reshape(len(noise), shape[2], -1).swapaxes(1, 2).reshape(noise.shape)
