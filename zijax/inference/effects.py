"""Predictions averaged over rows: their levels, their slopes and their contrasts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from zijax.compilation.users_code import unchanging_code
from zijax.errors import ModelError, check_level, warn
from zijax.formula.columns import Numbers, level_text
from zijax.formula.table import read_numbers
from zijax.inference.counterfactual import (
    Perturbed,
    Population,
    jumping_term,
    levels_of,
    regressors,
    settings_of,
)
from zijax.inference.delta import (
    Bound,
    Request,
    derivatives,
    interval_columns,
    separated_rows,
    value_range,
    warn_undetermined,
)
from zijax.inference.fitted import Fitted, Vector
from zijax.inference.inputs import Data, Grid, NumbersOrName, Setting
from zijax.inference.linear_target import Target
from zijax.inference.prediction import check_request, needs_trials
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.distributions import two_sided_p


class Average(NamedTuple):
    value: float
    gradient: Vector

    def less(self, other: "Average") -> "Average":
        return Average(self.value - other.value, self.gradient - other.gradient)


@dataclass(frozen=True)
class Averager:
    """Averages of some kinds of prediction over one population."""

    fitted: Fitted
    population: Population
    requests: list[Request]
    at: Numbers | None
    level: float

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
        if at is not None and np.ndim(at):
            raise ModelError("For an average, at= is a single number.")
        points = None if at is None else np.full(population.cases.size, read_numbers(at, "at"))
        return cls(fitted, population, requests, points, check_level(level))

    def _mean(self, values: Values) -> float:
        shares = self.population.shares
        return float(np.where(shares > 0, values, 0) @ shares)

    def _gradient(
        self, target: Target, slopes: Predictors, *terms: tuple[Target, Predictors]
    ) -> Vector:
        """NaN if most of the rows are separated."""
        shares = self.population.shares
        gradient = sum(
            rows.summed_gradient(self.fitted, by_part, shares) for rows, by_part in terms
        )
        separated = self._mean(separated_rows(self.fitted, target, slopes))
        return np.where(separated >= 0.5, np.nan, gradient)

    def average(self, request: Request, target: Target) -> Average:
        value, slopes, _ = derivatives(self.fitted, target, request, self.at)
        return Average(self._mean(value), self._gradient(target, slopes, (target, slopes)))

    def difference(self, request: Request, before: Target, after: Target) -> Average:
        return self.average(request, after).less(self.average(request, before))

    def slope(self, request: Request, rates: Target | Perturbed) -> Average:
        """By the chain rule: the coefficients act through the predictors and their rates."""
        if isinstance(rates, Perturbed):
            change = self.difference(request, rates.down, rates.up)
            return Average(change.value / rates.width, change.gradient / rates.width)
        target, moves = self.population.target, rates.predictors(self.fitted)
        moves = {part: moves[part] for part in self.fitted.problem.model.parts}
        _, slopes, curvatures = derivatives(self.fitted, target, request, self.at, moves)
        assert curvatures is not None
        with np.errstate(invalid="ignore", over="ignore"):
            value = self._mean(np.asarray(sum(slopes[part] * move for part, move in moves.items())))
        return Average(value, self._gradient(target, slopes, (target, curvatures), (rates, slopes)))

    def range(self, request: Request) -> tuple[Bound, Bound]:
        trials = self.population.trials
        at = None if self.at is None else self.at[0]
        return value_range(self.fitted, request, at, None if trials is None else self._mean(trials))

    def table(self, labels: list[dict], averages: list[Average], *ends: Bound) -> pd.DataFrame:
        estimates, gradients = map(np.array, zip(*averages, strict=True))
        warn_undetermined(se := self.fitted.errors_of(gradients.T))
        return pd.DataFrame(labels).assign(
            **interval_columns(estimates, se, self.level, *ends, df=self.fitted.error_df)
        )

    def tested_table(self, labels: list[dict], averages: list[Average]) -> pd.DataFrame:
        table = self.table(labels, averages)
        # An effect that the formulas fix, such as none at all, has nothing to test.
        statistic = table["estimate"] / table["std_error"].where(table["std_error"] > 0)
        table.insert(table.shape[1] - 2, "statistic", statistic)
        table.insert(
            table.shape[1] - 2, "p_value", two_sided_p(statistic.to_numpy(), self.fitted.error_df)
        )
        return table


def _kind_text(request: Request) -> str:
    return request.kind if request.part is None else f"{request.kind} ({request.part})"


@unchanging_code()
def effects(averager: Averager, variables: str | Iterable[str] | None) -> pd.DataFrame:
    problem, population = averager.fitted.problem, averager.population
    chosen = [variables] if isinstance(variables, str) else variables
    labels, averages = [], []
    for variable in regressors(problem) if chosen is None else chosen:
        if (levels := levels_of(problem, variable)) is not None:
            first, others = population.set_to({variable: levels[0]}), levels[1:]
            reference = {request: averager.average(request, first) for request in averager.requests}
            changes: Iterable[tuple[str, Target | Perturbed]] = (
                (f"{level_text(v)} - {level_text(levels[0])}", population.set_to({variable: v}))
                for v in others
            )
        elif (term := jumping_term(problem, variable)) is None:
            reference, changes = None, [("slope", population.rates(variable))]
        else:
            why = f"{variable!r} can jump in {term!r}, so it has no slope: use contrast()."
            if variables is not None:
                raise ModelError(why)
            warn(f"Left out: {why}")
            continue
        for change, target in changes:
            for request in averager.requests:
                labels.append({"variable": variable, "change": change, "kind": _kind_text(request)})
                if reference is None:
                    averages.append(averager.slope(request, target))
                else:
                    assert isinstance(target, Target)
                    averages.append(averager.average(request, target).less(reference[request]))
    if not averages:
        raise ModelError("There is no variable whose effect could be computed.")
    return averager.tested_table(labels, averages)


def _require_settings(argument: str, settings: object) -> None:
    if not isinstance(settings, Mapping):
        raise ModelError(f"{argument} must map variables to values, not {settings!r}.")


@unchanging_code()
def contrast(averager: Averager, before: Setting, after: Setting) -> pd.DataFrame:
    _require_settings("before", before)
    _require_settings("after", after)
    targets = [averager.population.set_to(settings) for settings in (before, after)]
    return averager.tested_table(
        [{"kind": _kind_text(request)} for request in averager.requests],
        [averager.difference(request, *targets) for request in averager.requests],
    )


@unchanging_code()
def margins(averager: Averager, values: Grid | None) -> pd.DataFrame:
    settings, (request,) = settings_of(values), averager.requests
    if clash := {"estimate", "std_error", "conf_low", "conf_high"}.intersection(settings[0]):
        raise ModelError(f"The result has its own column {clash.pop()!r}: rename that variable.")
    averages = [averager.average(request, averager.population.set_to(s)) for s in settings]
    return averager.table(settings, averages, *averager.range(request))
