"""The results of a study, as users see them."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_choice, check_flag, check_integer, check_level
from zijax.results.formats import FormattedTable
from zijax.studies.checkpoint import Checkpoint
from zijax.studies.grid import GridKey, Point, grid_label
from zijax.studies.parameters import Level
from zijax.studies.presentation import Chosen, formatted
from zijax.studies.record import Cell, Record
from zijax.studies.setting import Setting
from zijax.studies.tables import CellTables, Row


class Study:
    """The results of `zijax.study`. Every table has `n` and a column for each axis of the grid.

    A column that ends in `_mcse` is the Monte Carlo standard error of the one that it names.
    Failed fits are counted and left out. Fits at a boundary are counted and kept; a coefficient
    that one leaves undetermined is left out of means, is infinite in medians, and has the whole
    line for its Wald and bootstrap intervals.
    """

    def __init__(self, record: Record, sources: list[tuple[Setting, Point]] | None = None):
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
        return self._record.finished == self._record.wanted

    def _rows(self, rows_of: Callable[[CellTables], Iterator[Row]]) -> list[tuple[Cell, Row]]:
        if not (cells := [cell for cell in self._record.cells if cell.done.any()]):
            raise ModelError("No replicate of this study has finished.")
        return [(cell, row) for cell in cells for row in rows_of(CellTables(self._design, cell))]

    def _placed(self, cell: Cell, row: Row) -> Row:
        """An axis keeps its column, with an underscore, if the table has one of its name."""
        place = self._record.place(cell)
        return {**{key + "_" * (key in row): value for key, value in place.items()}, **row}

    def _table(self, rows_of: Callable[[CellTables], Iterator[Row]]) -> pd.DataFrame:
        return pd.DataFrame([self._placed(cell, row) for cell, row in self._rows(rows_of)])

    def _method(self, interval: str | None) -> str:
        methods = self._design["intervals"]["methods"]
        check_choice("interval", methods[0] if interval is None else interval, methods)
        return interval or methods[0]

    def _require(self, what: str) -> None:
        if not self._design.get(what):
            raise ModelError(f"This study has no {what}: pass {what}= to study().")

    def _require_analysis(self, key: str, words: str) -> None:
        if not any(analysis.get(key) for analysis in self._design["analyses"]):
            raise ModelError(f"This study has no {words}.")

    def _require_coefficients(self) -> None:
        self._require_analysis("labels", "Analysis, and so no coefficients: call estimands()")

    def summary(self, interval: str | None = None, *, interior_only: bool = False) -> pd.DataFrame:
        """A row for each coefficient of each analysis in each cell.

        It has `truth`; the `mean`, `bias`, `sd`, `mean_se` and `rmse`; their robust counterparts
        `median`, `median_bias`, `robust_sd`, `median_se` and `median_error`; the interval's
        `coverage`, `rejection` (of zero), `width` and `median_width`; and the numbers of
        `replicates` that `failed`, ended at a `boundary` or left it `undetermined`, or
        whose interval is `missing`. With a penalized analysis, `selected` says how often the
        coefficient was not zero.

        Args:
            interval: which of the study's methods; by default its first.
            interior_only: leave out every fit whose status is not "converged".
        """
        check_flag("interior_only", interior_only)
        method = self._method(interval)
        self._require_coefficients()
        return self._table(lambda cell: cell.summary(cell.coefficients(method), interior_only))

    def estimands(self, *, interior_only: bool = False) -> pd.DataFrame:
        """A row for each estimand of each analysis in each cell, with the columns of `summary`.

        `rejection` is of the estimand's `null`. `truth_mcse` is the error of an integrated truth.
        With estimators in plain Python, it counts their `errors`, `timeouts` and those `warned`.
        """
        self._require("estimands")
        check_flag("interior_only", interior_only)
        return self._table(lambda cell: cell.summary(cell.estimands(), interior_only))

    def paired(self, reference: str, *, coefficients: bool = False) -> pd.DataFrame:
        """Each analysis against the `reference`, on the `pairs` of replicates in which both worked.

        It has `bias_difference`, `mse_difference`, `coverage_difference` and
        `rejection_difference`, which are the analysis's less the reference's; and `mse_ratio` and
        `variance_ratio`, which are the analysis's over the reference's.

        Args:
            coefficients: compare those of the same name, though the study has estimands.
        """
        check_choice("reference", reference, [own["name"] for own in self._design["analyses"]])
        check_flag("coefficients", coefficients)
        of = CellTables.coefficients if coefficients else CellTables.main_quantities
        if (table := self._table(lambda cell: cell.paired(of(cell), reference))).empty:
            raise ModelError(f"No other analysis estimates what {reference!r} does.")
        return table

    def choices(self) -> pd.DataFrame:
        """How often each procedure chose each of its analyses."""
        self._require_analysis("procedure", "Procedure")
        return self._table(CellTables.choices)

    def selected(self) -> pd.DataFrame:
        """What each penalized analysis selects, intercepts aside.

        It has the mean number of coefficients `kept`; the share that is kept of the real ones,
        `true_positive`, and of those that are truly zero, `false_positive`; and how often the
        selection is `exact`.
        """
        self._require_analysis("selects", "penalized analysis")
        return self._table(CellTables.selected)

    def messages(self) -> pd.DataFrame:
        """Each "error", "timeout" and "warning" of the analyses that took a data frame."""
        columns = [
            *self._record.place(self._record.cells[0]),
            "replicate",
            "analysis",
            "kind",
            "message",
        ]
        found = self._table(CellTables.messages)
        return pd.DataFrame(columns=columns) if found.empty else found

    def _quantity(self, chosen: Chosen | None) -> tuple[pd.DataFrame, str]:
        """The summary of one estimand or coefficient, and its name."""
        names = [own["name"] for own in self._design.get("estimands", [])]
        if chosen is None and len(names) != 1:
            raise ModelError(
                f"Say which quantity: a (part, term), or one of the estimands {names}."
            )
        if isinstance(chosen, tuple) and len(chosen) == 2:
            table, keys, words = (
                self.summary(),
                dict(zip(("part", "term"), chosen, strict=True)),
                f"{chosen[1]} ({chosen[0]})",
            )
        else:
            table, keys = self.estimands(), {"estimand": (words := str(chosen or names[0]))}
        for key, value in keys.items():
            check_choice(key, value, list(table[key].unique()))
            table = table[table[key] == value]
        return table, words

    def table(
        self,
        quantity: Chosen | None = None,
        measures: Sequence[str] = ("bias", "sd", "rmse", "coverage"),
        *,
        digits: int = 3,
        title: str = "",
    ) -> FormattedTable:
        """A table with Monte Carlo errors, which has `to_latex`, `to_markdown` and `to_html`.

        Args:
            quantity: an estimand's name or a (part, term); by default the only estimand.
            measures: columns of `summary`.
            digits: after the decimal point.
        """
        table, words = self._quantity(quantity)
        axes = [*self._record.place(self._record.cells[0])]
        return formatted(table, axes, words, measures, digits, title)

    def intervals(self, *, interior_only: bool = False) -> pd.DataFrame:
        """Coverage and width by method. `missing` counts the fits that gave no interval."""
        check_flag("interior_only", interior_only)
        self._require_coefficients()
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
        if (
            sum(bool(own["labels"]) for own in self._design["analyses"]) < 2
            or not self._design["comparable"]
        ):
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
        """Each replicate's "estimates", "estimands", "fits", "tests" or "statistics", as a frame.

        An estimate that ran off is infinite, and one that failed or is unidentified is NaN.
        """
        method = self._method(interval)
        tables: dict[str, Callable] = {
            "estimates": lambda cell: cell.each_of(cell.coefficients(method)),
            "estimands": lambda cell: cell.each_of(cell.estimands()),
            "fits": CellTables.each_fit,
            "tests": CellTables.each_test,
            "statistics": CellTables.each_statistic,
        }
        check_choice("what", what, tables)
        if interval is not None and what != "estimates":
            raise ModelError("interval= applies to the estimates.")
        if what == "estimates":
            self._require_coefficients()
        elif what != "fits":
            self._require(what)
        frames = [
            pd.DataFrame(self._placed(cell, {"replicate": np.flatnonzero(cell.done), **row}))
            for cell, row in self._rows(tables[what])
        ]
        return pd.concat(frames, ignore_index=True)

    def _cell_number(self, n: int | None, at: Mapping[GridKey, Level] | None) -> int:
        if not (at is None or isinstance(at, Mapping)):
            raise ModelError("at must map the keys of the grid to values.")
        wanted = {grid_label(key): value for key, value in (at or {}).items()}
        wanted |= {} if n is None else {"n": n}
        places = [self._record.place(cell) for cell in self._record.cells]
        found = [k for k, place in enumerate(places) if wanted.items() <= place.items()]
        if len(found) != 1:
            axes = {"n": self._design["sample sizes"]} | dict(self._design["grid"])
            raise ModelError(f"n= and at= must pick one cell, and pick {len(found)} of {axes}.")
        return found[0]

    def data(
        self, replicate: int, n: int | None = None, at: Mapping[GridKey, Level] | None = None
    ) -> pd.DataFrame:
        """Draw one replicate's data again. `n` and `at`, a value for each axis, pick the cell."""
        if self._sources is None:
            raise ModelError(
                "A checkpoint holds no code. Call study() again with it, or the scenario's "
                "simulate(n, seed, replicate)."
            )
        number = self._cell_number(n, at)
        if check_integer("replicate", replicate, 0) >= (count := self._record.cells[number].count):
            raise ModelError(f"The replicates are numbered 0 to {count - 1}.")
        setting, changes = self._sources[number]
        return setting.frame(changes, self.seed, int(replicate))

    def save(self, folder: str | os.PathLike) -> None:
        """Write a checkpoint folder, which `zijax.load` opens and `study` resumes from."""
        checkpoint = Checkpoint(folder).for_shard(self._record.shard)
        checkpoint.require_part_of(self._record)
        checkpoint.begin(self._record)
        checkpoint.write_all(self._record)

    def __repr__(self) -> str:
        record = self._record
        shard = "" if record.shard is None else f"shard {record.shard[0]} of {record.shard[1]}, "
        return (
            f"<Study: {shard}{len(record.cells)} cell(s), {record.finished:,} of "
            f"{record.wanted:,} replicates; seed {self.seed}>"
        )
