"""New rows with their responses, and what each of several fits predicts for them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import reduce
from numbers import Real
from typing import NamedTuple

import numpy as np

from zijax.errors import ModelError, NoUsableRows, warn
from zijax.formula.columns import Column, Numbers
from zijax.formula.expressions import Scope
from zijax.formula.recipe import Cases, variables_of
from zijax.formula.table import Table, as_table
from zijax.inference.inputs import Data, NumbersOrName
from zijax.inference.prediction import AtEstimate, Predictor
from zijax.inference.row_weights import weights_of
from zijax.problem.binding import read_weights
from zijax.problem.problem import Problem
from zijax.problem.response import read_response, response_texts
from zijax.problem.specification import first_answer
from zijax.reporting.predictive import Places, PredictiveLaw, predictive_law, predictor_of


class ScoredRows(NamedTuple):
    """The rows that have weight, and that are complete for every fit."""

    laws: dict[Hashable, PredictiveLaw]
    response: str
    y: Numbers
    weights: Numbers
    """How many observations each row stands for."""
    exposure: Numbers
    """As given; or else the prior weights, the trials, or 1."""
    trials: Numbers | None
    is_rate: bool
    """Whether a response is already for a unit of exposure, as it is with prior weights."""

    @property
    def volumes(self) -> Numbers:
        return self.weights * self.exposure

    def totals(self, values: Numbers) -> Numbers:
        """What responses or their means add to a sum over the observations."""
        return (self.volumes if self.is_rate else self.weights) * values

    def rates(self, values: Numbers) -> Numbers:
        """The same for a unit of exposure."""
        return self.totals(values) / self.volumes


def _predictors(fits: Mapping[Hashable, object], random: str | None) -> dict[Hashable, Predictor]:
    found = {name: predictor_of(fit) for name, fit in fits.items()}
    for name, fit in fits.items():
        if not getattr(fit, "converged", True):
            warn(f"The fit {name!r} did not converge, so its scores may be far off.")
    if random is None:
        return found
    mixed = {name: own for name, own in found.items() if own.problem.dependence.has_random_effects}
    if not mixed:
        raise ModelError("random= applies to a fit with random effects or an AR1 state.")
    for name, own in mixed.items():
        if not isinstance(own, AtEstimate):
            raise ModelError(f"random= does not apply to the posterior {name!r}. Leave it out.")
        found[name] = own._replace(random=random)
    return found


def _observed(
    problem: Problem, table: Table, weights: NumbersOrName | None, exposure: Column | None
) -> tuple[Places, dict[str, Numbers]]:
    """The rows that have a response, a weight and an exposure; and those, on the last axis."""
    specification, given = problem.specification, weights_of(problem, table, weights)
    names = variables_of(response_texts(specification), table)
    cases = Cases.of(table, names, [own for own in (given, exposure) if own is not None])
    if cases.size == 0:
        raise NoUsableRows("Every row of the data has a missing value.")
    frequencies = read_weights(cases, given, weights, whole=False)
    scope = Scope(cases.columns, problem.recipe.functions, {})
    y, known = read_response(specification, cases, scope, frequencies, whole=False)
    found = {"responses": y if problem.member is None else y[problem.member], **known}
    found["weights"] = frequencies
    if exposure is not None:
        found["exposure"] = values = cases.numbers(cases.take(exposure), "The exposure")
        cases.refuse(
            (values <= 0) & (frequencies > 0), values, "The exposure", "It must be positive."
        )
    counted = (frequencies > 0) & (known.get("trials", 1) > 0)
    places = cases.take(np.arange(table.size))[counted]
    return places, {name: values[..., counted] for name, values in found.items()}


def _require_alike(observed: Mapping[Hashable, Mapping[str, Numbers]]) -> None:
    (first_name, first), *others = observed.items()
    for name, other in others:
        for what in {**first, **other}:
            if (
                what not in first
                or what not in other
                or not np.array_equal(first[what], other[what])
            ):
                remedy = "Pass weights=." if what == "weights" else "Score them apart."
                raise ModelError(
                    f"The fits {first_name!r} and {name!r} have different {what}. {remedy}"
                )


def _prior_weights(
    predictors: Mapping[Hashable, Predictor], table: Table, rows: Places
) -> Numbers | None:
    """Of the fits that have some. The predictions have checked them, or warned that they are 1."""
    columns = {name: own.problem.specification.prior_weights for name, own in predictors.items()}
    found = {
        name: np.asarray(table.column(column)[rows])
        if column in table.names
        else np.ones(len(rows))
        for name, column in columns.items()
        if column is not None
    }
    if found:
        _require_alike({name: {"prior weights": values} for name, values in found.items()})
    return next(iter(found.values()), None)


def held_out(
    fits: Mapping[Hashable, object],
    data: Data,
    weights: NumbersOrName | None,
    exposure: NumbersOrName | None,
    random: str | None,
) -> ScoredRows:
    predictors, table = _predictors(fits, random), as_table(data)
    targets = {name: own.target(table, None, True) for name, own in predictors.items()}
    if isinstance(exposure, Real):
        exposure = np.full(table.size, exposure)
    given = None if exposure is None else table.named_or_aligned(exposure, "exposure")
    seen = {name: _observed(own.problem, table, weights, given) for name, own in predictors.items()}
    predicted = {
        name: np.flatnonzero(~np.isnan(target.spread(np.zeros(target.rows.size))))
        for name, target in targets.items()
    }
    shared = reduce(np.intersect1d, [*predicted.values(), *(own for own, _ in seen.values())])
    if not len(shared):
        raise NoUsableRows("No row of the data is complete and has weight.")
    observed = {
        name: {what: values[..., np.searchsorted(own, shared)] for what, values in found.items()}
        for name, (own, found) in seen.items()
    }
    _require_alike(observed)
    laws = {
        name: predictive_law(predictors[name], target).select(
            np.searchsorted(predicted[name], shared)
        )
        for name, target in targets.items()
    }
    first, problem = next(iter(observed.values())), next(iter(predictors.values())).problem
    trials = first.get("trials")
    if (prior := _prior_weights(predictors, table, shared)) is not None and given is not None:
        raise ModelError(
            "exposure= is for responses that are totals. With prior_weights= they are rates, and "
            "those weights are their exposure. Leave exposure= out."
        )
    sizes = first_answer([first.get("exposure"), prior, trials])
    sizes = np.ones(len(shared)) if sizes is None else sizes
    response = response_texts(problem.specification)[problem.member or 0]
    return ScoredRows(
        laws, response, first["responses"], first["weights"], sizes, trials, prior is not None
    )
