"""Run each cell until its Monte Carlo errors are small enough."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from zijax.errors import ModelError, check_choice
from zijax.results.archive import Stored
from zijax.studies.record import Cell
from zijax.studies.tables import CellTables

FIRST_ROUND = 200
_RATES = ("coverage", "rejection")
_MEASURES = ("mean", "bias", "sd", "rmse", *_RATES)


def read_goals(given: object) -> dict[str, float]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and given):
        raise ModelError("mcse must be a dict of errors by measure, such as {'coverage': 0.005}.")
    for measure, error in given.items():
        check_choice("The measure in mcse", measure, _MEASURES)
        if not (isinstance(error, Real) and 0 < float(error) < math.inf):
            raise ModelError(f"mcse[{measure!r}] must be a positive number, not {error!r}.")
    return dict(given)


def _errors(design: Stored, cell: Cell, measure: str) -> Iterator[float]:
    tables = CellTables(design, cell)
    rows = [*tables.summary(tables.main_quantities(), False)]
    if measure == "rejection" and design["tests"]:
        rows = [*tables.tests(1 - design["intervals"]["level"])]
    for row in rows:
        keys = measure, f"{measure}_mcse", "replicates", "failed"
        value, error, replicates, failed = np.array([row[key] for key in keys], float)
        if measure in _RATES:  # a rate of 0 or 1 would seem to have no error
            used = replicates - failed
            rate = (value * used + 2) / (used + 4)
            error = max(error, np.sqrt(rate * (1 - rate) / max(used, 1)))
        if np.isfinite(error):
            yield float(error)


def excess(design: Stored, cell: Cell, goals: Mapping[str, float]) -> float:
    """The largest error, as a multiple of its goal."""
    found = []
    for measure, goal in goals.items():
        if not (errors := [*_errors(design, cell, measure)]):
            raise ModelError(
                f"mcse= asks for the {measure}, which this study has for no quantity. It may lack "
                "true values or standard errors, or all its fits may have failed."
            )
        found.append(max(errors) / goal)
    return max(found)


def next_count(design: Stored, cell: Cell, goals: Mapping[str, float]) -> int:
    """It grows at most fourfold, since the errors of few replicates are rough themselves."""
    if not goals or (ratio := excess(design, cell, goals)) <= 1:
        return cell.count
    return min(cell.room, 100 * math.ceil(cell.count * min(4, 1.05 * ratio**2) / 100))
