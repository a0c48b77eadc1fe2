"""A fit's predictions and their slopes, averaged over rows, with their gradients."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.errors import ModelError, check_level
from zijax.formula.columns import Numbers
from zijax.inference.averaging import Predicted, PredictedSlope, RowFunction, same_point
from zijax.inference.counterfactual import Perturbed, Population
from zijax.inference.delta import Bound, Request, derivatives, separated_rows, value_range
from zijax.inference.fitted import Fitted, Vector
from zijax.inference.inputs import Data, NumbersOrName
from zijax.inference.linear_target import Target
from zijax.inference.prediction import check_request, needs_trials
from zijax.inference.quantities import DeltaMethod, Range, Vectors, labelled_table
from zijax.inference.row_groups import By, RowGroups
from zijax.numerics.arrays import Predictors
from zijax.numerics.complex_step import slopes_along

_LAST_DIGITS = 4e-15

RawMeans = Float[np.ndarray, "groups entries"]
"""Of each group: a value, its gradient, the separated share of each prediction, and a bound on
rounding. All are means over rows, so those of several batches can be averaged."""


class Average(NamedTuple):
    value: float
    gradient: Vector


class _RowValues(NamedTuple):
    """A number for each row, with its derivatives."""

    values: Numbers
    slopes: list[tuple[Target, Predictors]]
    """By the predictors of each target that it depends on."""
    separated: list[Bool[np.ndarray, " rows"]]
    """For each prediction that it rests on."""
    rounding: Numbers | float = 0
    """A bound on the rounding error of a slope, which may be all that is left of it."""


def _chained(values: Numbers, *inputs: tuple[_RowValues, Numbers | float]) -> _RowValues:
    """Values that depend on these inputs, each given with the derivative by it."""
    slopes: list[tuple[Target, Predictors]] = [
        (target, {part: rate * own for part, own in by_part.items()})
        for rows, rate in inputs
        for target, by_part in rows.slopes
    ]
    separated = [mask for rows, _ in inputs for mask in rows.separated]
    rounding = sum(np.abs(rate) * rows.rounding for rows, rate in inputs)
    return _RowValues(values, slopes, separated, rounding)


@dataclass(frozen=True)
class Averager:
    """Averages of some kinds of prediction over one population."""

    fitted: Fitted
    population: Population
    requests: list[Request]
    at: Numbers | None
    level: float
    by: By | None = None

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        data: Data | None,
        kind: str | None,
        part: str | None,
        at: float | None,
        trials: NumbersOrName | None,
        level: float,
        weights: NumbersOrName | None,
        by: By | None = None,
    ) -> "Averager":
        """A kind of None stands for the mean, overall and by part."""
        fitted.require_converged("an interval")
        problem, model = fitted.problem, fitted.problem.law
        if kind in ("cdf", "quantile"):
            raise ModelError(
                f"kind={kind!r} has no average effect here. Use kind='pmf', or "
                "predict_interval() at chosen rows."
            )
        requests = [Request("mean" if kind is None else kind, part)]
        check_request(model, requests[0].kind, at, part)
        if kind is None and model.inflation_parts:
            requests.append(Request("conditional_mean"))
            requests += [Request("inflation", own) for own in model.inflation_parts]
        population = Population.of(
            problem, data, trials, needs_trials(problem, requests[0].kind), weights
        )
        points = same_point(at, population.cases.size)
        return cls(fitted, population, requests, points, check_level(level), by)

    @cached_property
    def groups(self) -> RowGroups:
        return RowGroups.of(self.population, self.by)

    @property
    def uncertainty(self) -> DeltaMethod:
        return DeltaMethod(self.fitted)

    def rates(self, variable: str) -> Target | Perturbed:
        return self.population.rates(variable)

    def _predicted(self, request: Request, target: Target) -> _RowValues:
        values, slopes, _ = derivatives(self.fitted, target, request, self.at)
        return _RowValues(values, [(target, slopes)], [separated_rows(self.fitted, target, slopes)])

    def _slope(self, request: Request, rates: Target | Perturbed) -> _RowValues:
        """By the chain rule: the coefficients act through the predictors and their rates."""
        if isinstance(rates, Perturbed):
            down, up = (self._predicted(request, target) for target in (rates.down, rates.up))
            values = (up.values - down.values) / rates.width
            found = _chained(values, (up, 1 / rates.width), (down, -1 / rates.width))
            return found._replace(rounding=_LAST_DIGITS * np.abs(up.values) / rates.width)
        target, moves = self.population.target, rates.predictors(self.fitted)
        moves = {part: moves[part] for part in self.fitted.problem.model.parts}
        values, slopes, curvatures = derivatives(self.fitted, target, request, self.at, moves)
        assert curvatures is not None
        return _RowValues(
            np.asarray(sum(slopes[part] * move for part, move in moves.items())),
            [(target, curvatures), (rates, slopes)],
            [separated_rows(self.fitted, target, slopes)],
            _LAST_DIGITS * np.abs(values) * sum(map(np.abs, moves.values())),
        )

    def _gradients(self, target: Target, slopes: Predictors) -> Vectors:
        groups = self.groups
        if len(groups.labels) == 1:  # which needs no matrix of rows by coefficients
            return target.summed_gradient(self.fitted, slopes, groups.shares)[None]
        return groups.means(target.gradients(self.fitted, slopes)).T

    @np.errstate(all="ignore")  # rows of weight zero may be wild
    def raw_means(
        self, *inputs: Predicted | PredictedSlope, function: RowFunction | None = None
    ) -> RawMeans:
        found = [
            self._slope(*own) if isinstance(own, PredictedSlope) else self._predicted(*own)
            for own in inputs
        ]
        if function is None:
            (rows,) = found
        else:
            point, axes = np.array([own.values for own in found]), np.eye(len(found))[..., None]
            # Each step is relative, since a probability may be smaller than any fixed one.
            sizes = np.where(point == 0, 1, np.abs(point))
            rates = slopes_along(lambda moved: function(*moved), point, axes * sizes) / sizes
            rows = _chained(function(*point), *zip(found, rates, strict=True))
        gradients = np.sum([self._gradients(*own) for own in rows.slopes], axis=0)
        separated = self.groups.means(np.array(rows.separated)).T
        rounding = self.groups.means(np.broadcast_to(rows.rounding, rows.values.shape))
        return np.column_stack([self.groups.means(rows.values), gradients, separated, rounding])

    @np.errstate(all="ignore")
    def finished(self, raw: RawMeans) -> Vectors:
        """A group's gradient is NaN if most of its rows are separated."""
        width = 1 + self.fitted.maximum.coef.size
        vectors, separated, rounding = raw[:, :width].copy(), raw[:, width:-1], raw[:, -1]
        vectors[separated.max(axis=1) >= 0.5, 1:] = np.nan
        if np.any(rounding):
            # As in the marginal form, where the parts of a slope cancel exactly.
            sizes = np.maximum(np.abs(vectors[:, 0]), self.uncertainty.errors(vectors))
            vectors[sizes < rounding] = 0
        return vectors

    def means(
        self, *inputs: Predicted | PredictedSlope, function: RowFunction | None = None
    ) -> Vectors:
        return self.finished(self.raw_means(*inputs, function=function))

    def mean_trials(self) -> Numbers | None:
        trials = self.population.trials
        return None if trials is None else self.groups.means(np.asarray(trials))

    def ends(self, request: Request) -> Range:
        at = None if self.at is None else self.at[0]
        return value_range(self.fitted, request, at, self.mean_trials())

    # What follows is for a population that is not grouped.

    def average(self, request: Request, target: Target) -> Average:
        (vector,) = self.means(Predicted(request, target))
        return Average(float(vector[0]), vector[1:])

    def range(self, request: Request) -> tuple[Bound, Bound]:
        low, high = (np.asarray(end).item() for end in self.ends(request))
        return low, high

    def table(
        self,
        labels: list[dict],
        averages: list[Average],
        low: Bound = -np.inf,
        high: Bound = np.inf,
    ) -> pd.DataFrame:
        vectors = np.array([np.append(*average) for average in averages])
        return labelled_table(labels, self.uncertainty.columns(vectors, self.level, (low, high)))
