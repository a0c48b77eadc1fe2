"""Rows in the order of their predicted rates: the Gini index, and bins of equal exposure."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from zijax.formula.columns import Numbers

_TIED = 1e-10  # a mean divided by its exposure gives the rate only up to rounding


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
