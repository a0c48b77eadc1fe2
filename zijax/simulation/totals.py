"""Totals of the data against those of simulations: of each group, and of each cell of a table."""

import numpy as np
import pandas as pd

from zijax.diagnostics.autocorrelation import totals_by
from zijax.diagnostics.frequencies import DRAWS, Frequencies, special_values
from zijax.diagnostics.groups import read_groups
from zijax.errors import ModelError, check_level
from zijax.inference.fitted import Fitted
from zijax.inference.row_groups import By
from zijax.problem.operations import Operation
from zijax.simulation.data_sets import DataSets

_REPLICATES = 999


def group_residuals(fitted: Fitted, kind: str, seed: int, random: str, by: By) -> pd.Series:
    from scipy.special import ndtri

    if kind not in ("response", "pearson", "quantile"):
        raise ModelError(
            f"With by=, kind must be 'response', 'pearson' or 'quantile', not {kind!r}."
        )
    for operation in (Operation.RESIDUALS, Operation.SIMULATION):
        fitted.problem.features.require(operation)
    groups = read_groups(fitted.problem, by)
    sets = DataSets.of(fitted, _REPLICATES, seed, random, "residual of a group")
    totals = totals_by(groups.codes[sets.copies], sets.responses)
    observed, simulated = totals[0], totals[1:]
    found = observed - simulated.mean(axis=0)
    if kind == "pearson":
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.where(found == 0, 0, found / simulated.std(axis=0, ddof=1))
    elif kind == "quantile":
        within = np.random.default_rng(seed).uniform(size=len(observed))
        rank = np.sum(simulated < observed, axis=0) + within * np.sum(totals == observed, axis=0)
        found = ndtri(rank / len(totals))
    return pd.Series(found, groups.labels, name="residual")


def with_ranges(
    fitted: Fitted, found: Frequencies, level: float, seed: int, random: str
) -> Frequencies:
    """With the central range of each cell's frequency in simulated data sets."""
    tail, table = (1 - check_level(level)) / 2, found.table
    fitted.problem.features.require(Operation.SIMULATION)
    draws = DataSets.of(fitted, _REPLICATES, seed, random, "range of frequencies", DRAWS).responses
    apart, cells = np.isin(draws[1:], special_values(fitted.problem)), []
    for low, high in zip(table["low"], table["high"], strict=True):
        inside = (draws[1:] >= low) & (draws[1:] <= high) & ((low == high) | ~apart)
        cells.append(inside.sum(axis=1))
    low, high = np.quantile(cells, [tail, 1 - tail], axis=1)
    return Frequencies.of(table.assign(conf_low=low, conf_high=high))
