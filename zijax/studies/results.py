"""The results of a study, as users see them."""

import os
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_choice, check_flag, check_integer, check_level
from zijax.solvers.status import reached_supremum
from zijax.studies.checkpoint import Checkpoint
from zijax.studies.generation import Setting
from zijax.studies.record import Cell, Record
from zijax.studies.tables import CellTables, Row, grid_label
from zijax.studies.truth import GridKey


class Study:
    """The results of `zijax.study`. Every table has `n` and a column for each axis of the grid.

    A column that ends in `_mcse` is the Monte Carlo standard error of the one that it names.
    Failed fits are counted and left out. Fits at a boundary are counted and kept; a coefficient
    that one leaves undetermined is left out of means, is infinite in medians, and has the whole
    line for its Wald and bootstrap intervals.
    """

    def __init__(
        self, record: Record, sources: list[tuple[Setting, dict[GridKey, float]]] | None = None
    ):
        self._record, self._design, self._sources = record, record.design, sources

    @property
    def seed(self) -> int:
        """Gives these replicates again, also when it was chosen at random."""
        return self._design["seed"]

    @property
    def level(self) -> float:
        """Of the intervals."""
        return self._design["intervals"]["level"]

    @property
    def complete(self) -> bool:
        """Whether every replicate asked for was run."""
        return all(cell.done.all() for cell in self._record.cells)

    def _place(self, cell: Cell) -> Row:
        return {"n": cell.size} | dict(zip(dict(self._design["grid"]), cell.point, strict=True))

    def _rows(self, rows_of: Callable[[CellTables], Iterator[Row]]) -> list[tuple[Cell, Row]]:
        if not (cells := [cell for cell in self._record.cells if cell.done.any()]):
            raise ModelError("No replicate of this study has finished.")
        return [(cell, row) for cell in cells for row in rows_of(CellTables(self._design, cell))]

    def _table(self, rows_of: Callable[[CellTables], Iterator[Row]]) -> pd.DataFrame:
        return pd.DataFrame([{**self._place(cell), **row} for cell, row in self._rows(rows_of)])

    def _method(self, interval: str | None) -> str:
        methods = self._design["intervals"]["methods"]
        check_choice("interval", methods[0] if interval is None else interval, methods)
        return interval or methods[0]

    def _require(self, what: str) -> None:
        if not self._design[what]:
            raise ModelError(f"This study has no {what}: pass {what}= to study().")

    def summary(self, interval: str | None = None, *, interior_only: bool = False) -> pd.DataFrame:
        """A row for each coefficient of each analysis in each cell.

        It has `truth`; the `mean`, `bias`, `sd`, `mean_se` and `rmse`; their robust counterparts
        `median`, `median_bias`, `robust_sd`, `median_se` and `median_error`; the interval's
        `coverage`, `rejection` (of zero), `width` and `median_width`; and the numbers of
        `replicates` that `failed`, ended at a `boundary` or left it `undetermined`.

        Args:
            interval: which of the study's methods; by default its first.
            interior_only: leave out every fit whose status is not "converged".
        """
        check_flag("interior_only", interior_only)
        method = self._method(interval)
        return self._table(lambda cell: cell.summary(method, interior_only))

    def intervals(self, *, interior_only: bool = False) -> pd.DataFrame:
        """Coverage and width by method. `missing` counts the fits that gave no interval."""
        check_flag("interior_only", interior_only)
        return self._table(lambda cell: cell.intervals(interior_only))

    def tests(self, level: float | None = None) -> pd.DataFrame:
        """How often each test had p ≤ 1 - level: its size or its power."""
        self._require("tests")
        alpha = 1 - (self.level if level is None else check_level(level))
        if alpha > 0.5:
            raise ModelError(
                f"level is one less the significance level: for {1 - alpha:.3g}, pass {alpha:.3g}."
            )
        return self._table(lambda cell: cell.tests(alpha))

    def selection(self) -> pd.DataFrame:
        """How often AIC and BIC choose each analysis, in the replicates where none failed."""
        if len(self._design["analyses"]) < 2 or not self._design["comparable"]:
            raise ModelError(
                "Choosing needs several analyses of one response, all by probabilities or all by "
                "densities, on the same rows, and none of them a GEE. With reml=True, all need it "
                "and the same main part."
            )
        return self._table(CellTables.selection)

    def statistics(self, *, interior_only: bool = False) -> pd.DataFrame:
        """The mean, standard deviation, median and robust spread of your own statistics.

        Means leave out values that are `not_finite`, such as a coefficient that ran off.
        `failed` and `boundary` count the replicates in which some analysis ended so, and
        `interior_only` leaves those out.
        """
        self._require("statistics")
        check_flag("interior_only", interior_only)
        return self._table(lambda cell: cell.statistics(interior_only))

    def replicates(self, what: str = "estimates", *, interval: str | None = None) -> pd.DataFrame:
        """Each replicate's "estimates", "fits", "tests" or "statistics", as a long frame.

        An estimate that ran off is infinite, and one that failed or is unidentified is NaN.
        """
        method = self._method(interval)
        tables: dict[str, Callable] = {
            "estimates": lambda cell: cell.each_estimate(method),
            "fits": CellTables.each_fit,
            "tests": CellTables.each_test,
            "statistics": CellTables.each_statistic,
        }
        check_choice("what", what, tables)
        if interval is not None and what != "estimates":
            raise ModelError("interval= applies to the estimates.")
        if what in ("tests", "statistics"):
            self._require(what)
        frames = [
            pd.DataFrame({**self._place(cell), "replicate": np.flatnonzero(cell.done), **row})
            for cell, row in self._rows(tables[what])
        ]
        return pd.concat(frames, ignore_index=True)

    def _cell_number(self, n: int | None, at: Mapping[GridKey, float] | None) -> int:
        if not (at is None or isinstance(at, Mapping)):
            raise ModelError("at must map the keys of the grid to values.")
        wanted = {grid_label(key): value for key, value in (at or {}).items()}
        wanted |= {} if n is None else {"n": n}
        places = [self._place(cell) for cell in self._record.cells]
        found = [k for k, place in enumerate(places) if wanted.items() <= place.items()]
        if len(found) != 1:
            axes = {"n": self._design["sample sizes"]} | dict(self._design["grid"])
            raise ModelError(f"n= and at= must pick one cell, and pick {len(found)} of {axes}.")
        return found[0]

    def data(
        self, replicate: int, n: int | None = None, at: Mapping[GridKey, float] | None = None
    ) -> pd.DataFrame:
        """Draw one replicate's data again. `n` and `at`, a value for each axis, pick the cell."""
        if self._sources is None:
            raise ModelError(
                "A checkpoint holds no code. Call study() again with it, or the scenario's "
                "simulate(n, seed, replicate)."
            )
        if check_integer("replicate", replicate, 0) >= self._record.replicates:
            raise ModelError(f"The replicates are numbered 0 to {self._record.replicates - 1}.")
        setting, changes = self._sources[self._cell_number(n, at)]
        return setting.frame(changes, self.seed, int(replicate))

    def save(self, folder: str | os.PathLike) -> None:
        """Write a checkpoint folder, which `zijax.load` opens and `study` resumes from."""
        checkpoint = Checkpoint(folder)
        checkpoint.require_part_of(self._record)
        checkpoint.begin(self._record)
        for number, cell in enumerate(self._record.cells):
            checkpoint.write(self._record, number, np.flatnonzero(cell.done))

    def _warnings(self) -> Iterator[str]:
        record = self._record
        if not self.complete:
            yield (
                f"The study was interrupted after {record.finished:,} of "
                f"{record.replicates * len(record.cells):,} replicates. The results hold those."
            )
        for k, analysis in enumerate(self._design["analyses"]):
            cells = (cell for cell in record.cells if cell.done.any())
            if failed := sum(np.sum(~reached_supremum(cell[f"status/{k}"])) for cell in cells):
                yield (
                    f"{failed:,} of {record.finished:,} fits of {analysis['name']!r} failed, and "
                    "are left out of the summaries. replicates('fits') tells which, and data() "
                    "gives their data."
                )

    def __repr__(self) -> str:
        record = self._record
        return (
            f"<Study: {len(record.cells)} cell(s), {record.finished:,} of "
            f"{record.replicates * len(record.cells):,} replicates; seed {self.seed}>"
        )
