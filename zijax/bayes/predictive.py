"""The methods of a posterior that predict, average and simulate."""

import numpy as np
import pandas as pd

from zijax.bayes import per_draw
from zijax.bayes.averages import DrawAverager, Sampled
from zijax.bayes.record import PosteriorRecord
from zijax.bayes.summaries import described
from zijax.diagnostics.frequencies import Frequencies, frequency_table, read_edges, special_values
from zijax.errors import ModelError, check_integer, check_level
from zijax.formula.inputs import NumbersLike, TableLike
from zijax.inference.delta import Request
from zijax.inference.fitted import labelled
from zijax.inference.inputs import At, NumbersOrName
from zijax.inference.prediction import predict, predict_target
from zijax.inference.quantities import Vectors
from zijax.inference.row_groups import By
from zijax.parallel.seeds import resolve_seed
from zijax.problem.rows_used import copies_of
from zijax.results.averages import AverageResults
from zijax.simulation.responses import as_simulated


class Predictive(AverageResults):
    _record: PosteriorRecord
    _effects_name_their_kind = False  # a table has only one

    def _averager(
        self,
        data: TableLike | None,
        kind: str | None,
        part: str | None,
        at: float | None,
        trials: NumbersOrName | None,
        level: float,
        weights: NumbersOrName | None,
        by: By | None,
    ) -> DrawAverager:
        request = Request("mean" if kind is None else kind, part)
        return DrawAverager(self._record, data, request, at, trials, weights, by)

    def _coefficients(self) -> tuple[Sampled, Vectors, pd.Index]:
        record = self._record
        return Sampled(record.count), record.values.T, labelled(record.labels)

    @property
    def _predictor(self) -> per_draw.ByDraw:
        return per_draw.ByDraw(self._record, self._record.problem)

    def predict_draws(
        self,
        data: TableLike | None = None,
        kind: str = "mean",
        *,
        at: At | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
    ) -> np.ndarray:
        """Draws × rows of a quantity of `Fit.predict`. A new group draws its effects."""
        return predict(self._predictor, data, kind, at, part, trials)

    def predict(
        self,
        data: TableLike | None = None,
        kind: str = "mean",
        *,
        at: At | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
    ) -> np.ndarray:
        """The mean of `predict_draws`. That of "mean", "pmf" or "cdf" is the predictive law's."""
        return self.predict_draws(data, kind, at=at, part=part, trials=trials).mean(axis=0)

    def predict_interval(
        self,
        data: TableLike | None = None,
        kind: str = "mean",
        *,
        at: At | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The mean, standard deviation and central interval of `predict_draws`, for each row.

        With kind="response" they are those of a new response.
        """
        record, tail = self._record, (1 - check_level(level)) / 2
        if kind != "response":
            target, draws = predict_target(self._predictor, data, kind, at, part, trials)
            positions = None if target.cases is None else target.cases.positions
            draws = draws if positions is None else draws[:, positions]
        elif at is not None or part is not None:
            raise ModelError("kind='response' takes neither at= nor part=.")
        else:
            target = per_draw.target_for(record, data, trials, True, drawing=True)
            draws = per_draw.simulate(record, target, data is not None, record.count, record.seed)
        if draws.ndim > 2:
            raise ModelError(
                "For an interval, at= is one number or a value for each row. For each count of a "
                "pair, take quantiles of predict_draws() or simulate()."
            )
        columns = described(draws, level)
        if kind == "response":
            ends = np.quantile(draws, [tail, 1 - tail], axis=0, method="inverted_cdf")
            columns["conf_low"], columns["conf_high"] = ends
        return target.frame(record.problem, columns)

    def simulate(
        self,
        n: int | None = None,
        seed: int | None = None,
        *,
        data: TableLike | None = None,
        trials: NumbersOrName | None = None,
    ) -> np.ndarray:
        """An n × rows array from the predictive law; by default, a data set for each draw."""
        record = self._record
        count = record.count if n is None else check_integer("n", n)
        target = per_draw.target_for(record, data, trials, True, drawing=True)
        found = per_draw.simulate(record, target, data is not None, count, resolve_seed(seed))
        return as_simulated(record.problem, target, found)

    def frequencies(
        self, top: int | None = None, *, edges: NumbersLike | None = None, level: float = 0.95
    ) -> Frequencies:
        """As `Fit.frequencies`, from simulated data sets, whose central range is added to the table
        as `conf_low` and `conf_high`."""
        problem, tail = self._record.problem, (1 - check_level(level)) / 2
        cuts, alone = read_edges(problem, top, edges), special_values(problem)
        copies = copies_of(problem, "posterior frequencies", 16_000)
        count = min(self._record.count, 1000)
        # The copies of a weighted row are drawn apart, under one draw of the parameters.
        draws = per_draw.simulate(
            self._record,
            per_draw.target_for(self._record, None, None, True),
            False,
            count,
            self._record.seed,
            copies,
        )

        def expected(kind: str, points: np.ndarray) -> np.ndarray:
            compare = np.less_equal if kind == "cdf" else np.equal
            return np.array([compare(draws, point).sum() / count for point in points])

        table = frequency_table(problem, cuts, alone, expected)
        apart, cells = np.isin(draws, alone), []
        for low, high in zip(table["low"], table["high"], strict=True):
            inside = (draws >= low) & (draws <= high) & ((low == high) | ~apart)
            cells.append(inside.sum(axis=1))
        table["conf_low"], table["conf_high"] = np.quantile(cells, [tail, 1 - tail], axis=1)
        return Frequencies.of(table)
