"""The methods of a fit that need only each row's fitted law: predictions, effects and residuals."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import overload

import numpy as np
import pandas as pd

from zijax.diagnostics import frequencies, residuals
from zijax.errors import ModelError
from zijax.formula.inputs import NumbersLike, TableLike
from zijax.inference import natural, prediction
from zijax.inference.averaging import AveragingInBatches
from zijax.inference.delta import Request
from zijax.inference.effects import Averager
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import At, NumbersOrName
from zijax.inference.quantities import DeltaMethod, Vectors
from zijax.inference.row_groups import By
from zijax.inference.target import read_random
from zijax.parallel.devices import Devices, MeshLike
from zijax.parallel.seeds import resolve_seed
from zijax.results.averages import AverageResults
from zijax.streaming.sources import source_of


class RowResults(AverageResults):
    _fitted: Fitted

    def predict(
        self,
        data: TableLike | None = None,
        kind: str = "mean",
        *,
        at: At | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
        random: str | None = None,
    ) -> np.ndarray:
        """A value for each row of `data`, NaN where it has missing values, or for each row used.

        A series is predicted one step ahead. For a pair, the kinds that describe one count gain a
        last axis of two, "pmf" takes at=(a, b), and "prob_equal" is the chance of equal counts.

        Args:
            kind: "mean" or "variance" of the response; "conditional_mean", the mean given that
                the row comes from the family (truncated, in a hurdle); "inflation", the
                probability that it does not; "prob_zero"; "dispersion", such as θ or ν; "link", a
                linear predictor with its offset; or "pmf", "cdf" or "quantile", which need `at`.
            at: a number; a column name, or an array or Series with a value for each row; or a
                list of points, which gives a matrix of rows × points.
            part: which predictor "link" returns (by default the main one), or which value's
                probability "inflation" returns (by default their sum).
            trials: for a binomial family, each new row's number of trials: a number, a column
                name or an array. By default, the sum of the response's two columns.
            random: "conditional" (the default) sets random effects to their modes, and integrates
                over those of new groups; "population" integrates over all; "zero" leaves them out.
        """
        from zijax.streaming import predictions as streamed

        if (source := source_of(data)) is not None:
            read_random(self._fitted.problem, random)
            return streamed.collect(self._fitted, source, kind, at, part, trials)
        return prediction.predict(
            prediction.AtEstimate(self._fitted, random), data, kind, at, part, trials
        )

    def write_predictions(
        self,
        path: str | os.PathLike,
        data: TableLike,
        kind: str | Iterable[str] = "mean",
        *,
        keep: str | Iterable[str] = (),
        at: float | str | None = None,
        part: str | None = None,
        trials: float | str | None = None,
        mesh: MeshLike = None,
    ) -> None:
        """Stream Parquet files or a lazy frame through `predict`, into a Parquet file.

        It has a row for each row of the data, in their order, and a column for each `kind`.

        Args:
            keep: columns of the data to copy, such as an identifier.
            at: a number or a column name; so is `trials`.
            mesh: if given, `path` is a new folder, into which each process writes its share.
        """
        from zijax.streaming import predictions as streamed

        streamed.write(self._fitted, path, data, kind, keep, at, part, trials, Devices.of(mesh))

    def predict_interval(
        self,
        data: TableLike | None = None,
        kind: str = "mean",
        *,
        at: At | None = None,
        part: str | None = None,
        trials: NumbersOrName | None = None,
        level: float = 0.95,
        random: str | None = None,
    ) -> pd.DataFrame:
        """`predict`, as a frame of `estimate`, `std_error`, `conf_low` and `conf_high`.

        With kind="response" the interval is for a new response, and the estimate is its mean.
        That kind and "quantile" have no `std_error`.
        """
        from zijax.inference.prediction_intervals import predict_interval

        return predict_interval(self._fitted, data, Request(kind, part), at, trials, level, random)

    def parameters(
        self,
        data: TableLike | None = None,
        *,
        trials: NumbersOrName | None = None,
        level: float = 0.95,
        weights: NumbersOrName | None = None,
    ) -> pd.DataFrame:
        """The mixing probabilities and the dispersion on their natural scale, with intervals.

        One that depends on covariates is `averaged` over the rows used, or those of `data`.
        """
        return natural.parameters(self._fitted, data, trials, level, weights)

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
    ) -> Averager | AveragingInBatches:
        source = source_of(data)
        if source is not None or (data is None and self._fitted.problem.is_streamed):
            from zijax.streaming.averages import StreamedAverager

            return StreamedAverager(
                self._fitted, source, kind, part, at, trials, level, weights, by
            )
        return Averager.of(self._fitted, data, kind, part, at, trials, level, weights, by)

    def _coefficients(self) -> tuple[DeltaMethod, Vectors, pd.Index]:
        fitted = self._fitted
        fitted.require_converged("an interval")
        vectors = np.column_stack([fitted.coef, fitted.problem.parameters.transform])
        return DeltaMethod(fitted), vectors, fitted.index

    @overload
    def residuals(
        self, kind: str = ..., seed: int | None = ..., *, random: str | None = ..., by: None = ...
    ) -> np.ndarray: ...

    @overload
    def residuals(
        self, kind: str = ..., seed: int | None = ..., *, random: str | None = ..., by: By
    ) -> pd.Series: ...

    def residuals(
        self,
        kind: str = "pearson",
        seed: int | None = None,
        *,
        random: str | None = None,
        by: By | None = None,
    ) -> np.ndarray | pd.Series:
        """A residual for each row used, whatever its weight; for a pair, one for each count.

        Args:
            kind: "response" is y - mean; "pearson" divides that by the standard deviation;
                "quantile" is standard normal if the model is right (Dunn and Smyth, 1996);
                "deviance" is the signed root of twice the row's shortfall in log-likelihood;
                "anscombe" is on the scale that makes the family most nearly symmetric.
            seed: makes the result repeatable; only quantile residuals and `by` are random.
            random: "conditional" (the default) compares a row with its law given the random
                effects, "population" with its law over all groups, and "zero" leaves them out.
            by: a column, or a list of them. The result is then a Series with a residual for each
                group's total response, against its totals in 999 simulations.
        """
        fitted, seed = self._fitted, resolve_seed(seed)
        random = read_random(fitted.problem, random)
        if by is None and fitted.problem.is_streamed:
            from zijax.diagnostics import streamed_residuals

            return streamed_residuals.collect(fitted, kind, seed)
        if by is None:
            return residuals.residuals(fitted, kind, seed, random)
        from zijax.simulation.totals import group_residuals

        return group_residuals(fitted, kind, seed, random, by)

    def write_residuals(
        self,
        path: str | os.PathLike,
        kind: str | Iterable[str] = "pearson",
        seed: int | None = None,
        *,
        keep: str | Iterable[str] = (),
        mesh: MeshLike = None,
    ) -> None:
        """Write the `residuals` of a streamed fit to a Parquet file, without holding them.

        It has a column for each `kind`, and a row for each row of the data, in their order. A row
        that the fit did not use has nulls.

        Args:
            keep: columns of the data to copy, such as an identifier.
            mesh: if given, `path` is a new folder, into which each process writes its share.
        """
        from zijax.diagnostics import streamed_residuals

        devices = Devices.of(mesh)
        seed = devices.gather(resolve_seed(seed))[0]
        streamed_residuals.write(self._fitted, path, kind, seed, keep, devices)

    def frequencies(
        self,
        top: int | None = None,
        *,
        edges: NumbersLike | None = None,
        pool: bool = True,
        random: str | None = None,
        level: float | None = None,
        seed: int | None = None,
    ) -> frequencies.Frequencies:
        """Observed against expected frequencies, with their absolute error and Pearson's χ².

        Args:
            top: the count at which the tail begins; by default the last with five observations
                from it upwards. Amounts, and counts that range beyond 100, are binned.
            edges: instead, the upper end of each bin before the tail.
            pool: if False, the last cell is `top` alone, or the last bin, and the tail is dropped.
            random: as in `residuals`.
            level: adds `conf_low` and `conf_high`, the central range of each frequency in 999
                simulations, which `seed` makes repeatable.
        """
        fitted, random = self._fitted, read_random(self._fitted.problem, random)
        if level is None and seed is not None:
            raise ModelError("seed= applies only with level=.")
        if level is not None and fitted.problem.is_streamed:
            fitted.problem.require_rows("level=", "Leave it out.")
        found = frequencies.frequencies(fitted, top, edges, pool, random)
        if level is None:
            return found
        from zijax.simulation.totals import with_ranges

        return with_ranges(fitted, found, level, resolve_seed(seed), random)

    def inflated_values(self, level: float = 0.95) -> pd.DataFrame:
        """The commonest counts, those that look most inflated first.

        A count is `inflated` if it is more frequent than expected, and more so than its neighbours
        on each side are. `p_value` allows for looking at every count (Holm, 1979).
        """
        return frequencies.inflated_values(self._fitted, level)
