"""Rows in the order of their predicted rates: the Gini index, and bins of equal exposure."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.formula.columns import Numbers

_TIED = 1e-10  # a mean divided by its exposure gives the rate only up to rounding
_OFFSET = 0x5555555555  # so that no bin ends at a round number, where rounding would split a tie


def _ranks(rates: Numbers) -> Int[np.ndarray, " rows"]:
    """From 0 upwards. Tied rows share one, so that their order in the data never matters."""
    order = np.argsort(rates)
    ordered, ranks = rates[order], np.zeros(len(rates), int)
    ranks[order[1:]] = np.cumsum(np.diff(ordered) > _TIED * np.abs(ordered[:-1]))
    return ranks


def _middles(ranks: Int[np.ndarray, " rows"], volumes: Numbers) -> Numbers:
    """For each row, the share of the exposure that has a lower rate, plus half of its ties'."""
    shares = np.bincount(ranks, volumes) / volumes.sum()
    return (np.cumsum(shares) - shares / 2)[ranks]


def gini(rates: Numbers, volumes: Numbers, totals: Numbers) -> float:
    """Twice the area between the diagonal and the Lorenz curve of the `totals`."""
    if not (np.isfinite(rates).all() and totals.sum() > 0):
        return np.nan
    return float(2 * totals @ _middles(_ranks(rates), volumes) / totals.sum() - 1)


def binned(rates: Numbers, volumes: Numbers, totals: Numbers, count: int) -> pd.DataFrame:
    """The `exposure`, and the `predicted` and `observed` rates. Ties can leave a bin out."""
    bins = np.minimum((_middles(_ranks(rates), volumes) * count).astype(int), count - 1)
    sums = pd.DataFrame({"exposure": volumes, "predicted": rates * volumes, "observed": totals})
    table = sums.groupby(bins + 1).sum().rename_axis("bin")
    table[["predicted", "observed"]] /= table[["exposure"]].to_numpy()
    return table


def _ordered_bits(bits: Int[np.ndarray, " rates"]) -> Int[np.ndarray, " rates"]:
    """Turns a float's bits into an integer that sorts as the float does, and back."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


@dataclass
class RateBins:
    """Sums by predicted rate. Beyond the `most` bins, rates with equal leading bits are tied.

    The bins do not depend on the order of the rows, or on how they came in batches.
    """

    most: float
    dropped_bits: int = 0
    keys: list[Int[np.ndarray, " bins"]] = field(default_factory=list)
    sums: list[Float[np.ndarray, "2 bins"]] = field(default_factory=list)
    is_finite: bool = True

    def add(self, rates: Numbers, volumes: Numbers, totals: Numbers) -> None:
        self.is_finite &= bool(np.isfinite(rates).all())
        bits = _ordered_bits((rates + 0.0).view(np.int64))
        self.keys.append((bits + _OFFSET) >> self.dropped_bits)
        self.sums.append(np.array([volumes, totals]))
        if sum(map(len, self.keys)) > 2 * self.most:
            self._merge()

    def _merge(self) -> None:
        order = np.argsort(keys := np.concatenate(self.keys))
        keys = keys[order]
        while np.count_nonzero(keys[1:] != keys[:-1]) >= self.most:
            keys >>= 1
            self.dropped_bits += 1
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        sums = np.add.reduceat(np.hstack(self.sums)[:, order], starts, axis=1)
        self.keys, self.sums = [keys[starts]], [sums]

    def gini(self) -> float:
        if not self.is_finite:
            return np.nan
        self._merge()
        rates = _ordered_bits((self.keys[0] << self.dropped_bits) - _OFFSET).view(np.float64)
        return gini(rates, *self.sums[0])
