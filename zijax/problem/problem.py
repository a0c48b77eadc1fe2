"""A model bound to data: checked, coded, scaled and padded for the solver."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from zijax.errors import ModelError
from zijax.families import Family
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.scaling import Scaling
from zijax.formula.table import Table
from zijax.models.dependent import DependenceModel
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, all_whole
from zijax.problem.parameters import ParameterMap
from zijax.problem.specification import Features, Specification, first_answer
from zijax.problem.withheld import WITHOUT_DATA, StandInColumns, Withheld, emptied, stand_in_rows
from zijax.solvers.conditioned import Conditioned
from zijax.solvers.estimate import Solver
from zijax.solvers.independent import dependence_of
from zijax.solvers.penalty import LikelihoodPenalty
from zijax.solvers.restriction import Restriction


class RowIdentity(NamedTuple):
    """How to read streamed rows again, and to know that they are the same."""

    names: list[str]
    labels: list[str]
    """Both as the reader had them."""
    digest: int
    """Of the rows in any order."""
    placed_digest: int


class Streamed(NamedTuple):
    """What a fit keeps of rows that it did not hold."""

    size: int
    table_size: int
    nobs: float
    clusters: int | None
    checksum: list[float]
    """Of the responses, weights and trials with their places."""
    identity: RowIdentity | None = None


@dataclass(frozen=True)
class Problem:
    specification: Specification
    recipe: Recipe
    rows: Rows
    """NumPy arrays, of which the first `size` rows are real. The designs are scaled."""
    size: int
    scalings: dict[str, Scaling]
    names: dict[str, list[str]]
    columns: dict[str, Column]
    """The table's columns that the terms use, on the rows used."""
    positions: Int[np.ndarray, " rows"] | None
    """Where the rows used stand in the table; None if all were used."""
    table_size: int
    clusters: Factor | None = None
    cluster_name: str | None = None
    table_index: pd.Index | None = None
    """The table's pandas index, if it had one; a saved file does not keep it."""
    streamed: Streamed | None = None
    """If so, all the above describes a sample, which has every level and every extreme."""
    history: dict[str, Column] | None = None
    """The times, groups and lagged columns of the table's rows, used or not."""
    weights_name: str | None = None
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    """What features keep of the data besides, such as a survey's design, under their own names."""
    member: int | None = None
    """If set, `law` and `response` are those of one count of the pair."""
    withheld: Withheld | None = None
    """If so, it counts as `streamed` too, but its rows are made up. See `without_rows`."""

    def without_rows(self, counts: Streamed, withheld: Withheld) -> "Problem":
        """It names what stays, so that a new field cannot carry a row along."""
        history = self.history and {name: emptied(own) for name, own in self.history.items()}
        return Problem(
            self.specification,
            self.recipe,
            stand_in_rows(self.rows, self.specification.law, withheld),
            withheld.stand_in_count,
            self.scalings,
            self.names,
            StandInColumns(self.columns, withheld),
            None,
            withheld.stand_in_count,
            cluster_name=self.cluster_name,
            streamed=counts,
            history=history,
            weights_name=self.weights_name,
            withheld=withheld,
        )

    @property
    def is_streamed(self) -> bool:
        """Whether its rows are in files or the like, and it holds a sample of them."""
        return self.streamed is not None and self.withheld is None

    def require_data(self, what: str, remedy: str = "Use the original fit for that.") -> None:
        """For what a sample of the rows will do."""
        if self.withheld is not None:
            raise ModelError(f"{what} is not available: {WITHOUT_DATA}. {remedy}")

    def require_rows(self, what: str, remedy: str | None = None) -> None:
        self.require_data(what, "Pass rows as data=, if it takes them, or use the original fit.")
        if self.streamed is not None:
            remedy = remedy or "Read a part of the data into a frame for that."
            raise ModelError(f"{what} is not available: a streamed fit holds no rows. {remedy}")

    def mean_of(self, name: str, remedy: str) -> float:
        """Of a numeric column, by the weights."""
        column = np.asarray(self.columns[name])
        if self.withheld and self.withheld.has_exact_means:
            return self.withheld.means[name]
        self.require_data(what := f"The mean of {name!r}", remedy)
        self.require_rows(what, remedy)
        return weighted_average(column, self.weights)

    @property
    def nobs(self) -> float:
        return float(self.weights.sum() if self.streamed is None else self.streamed.nobs)

    @property
    def typical(self) -> "Problem":
        """Itself, or a sample that is at hand. For the rows' types, shapes and extremes."""
        return self

    @property
    def mean_of_fractions(self) -> float | None:
        """The mean weight, if the weights cannot be numbers of copies."""
        return None if all_whole(self.weights) else float(self.weights[self.counted].mean())

    @property
    def counted(self) -> Bool[np.ndarray, " rows"]:
        """Which of the rows at hand, be they all or a sample, have weight."""
        return np.asarray(self.rows.weights[: self.size] > 0)

    @property
    def label_columns(self) -> list[str]:
        """Those that other rows must give exactly."""
        factors = [name for name, own in self.typical.columns.items() if isinstance(own, Factor)]
        return [
            *factors,
            *(n for n in self.specification.structure.label_columns if n not in self.recipe.kinds),
        ]

    @property
    def cases(self) -> Cases:
        """The columns that the fit kept, as rows to build designs from."""
        self.require_data("Work on the rows used")
        return Cases(Table.of_columns(self.columns, self.size), self.columns, None)

    @property
    def row_index(self) -> pd.Index:
        return pd.Index(
            np.arange(self.size) if self.positions is None else self.positions, name="row"
        )

    @cached_property
    def model(self) -> Family:
        return self.specification.model_for(self.recipe, self.rows.context)

    @cached_property
    def dependence(self) -> DependenceModel:
        return dependence_of(self.model)

    @property
    def linked_groups(self) -> Int[np.ndarray, " rows"] | None:
        """Each row's group of rows that depend on each other, if there are such groups."""
        self.require_data("Work on the rows used")
        groups = self.dependence.linked_groups(self.rows)
        return None if groups is None else np.asarray(groups)[: self.size]

    @cached_property
    def features(self) -> Features:
        return self.specification.features.with_those_in(self.recipe)

    @property
    def law(self) -> Family:
        """Of one row, given its predictors."""
        law = self.specification.law
        return law if self.member is None else law._marginals[self.member]

    @property
    def response(self) -> Numbers:
        self.require_rows("Work on the responses")
        y = self.rows.response[..., : self.size]
        return y if self.member is None else y[self.member]

    @property
    def weights(self) -> Numbers:
        self.require_rows("Work on the rows used")
        return np.asarray(self.rows.weights[: self.size])

    def predictors(self, rows: Rows, coef: Coefficients) -> Predictors:
        """Those of the law, but without what dependent rows add to them. It is for the host."""
        if self.dependence.is_independent:
            return self.dependence.predictors(rows, coef)
        return rows.predictors(self.model, coef)

    @cached_property
    def host_rows(self) -> Rows:
        """Without their padding, unless the model's own kernels or its estimator count on that."""
        self.require_data("Work on the rows used")
        if any(feature.needs_all_rows for feature in self.features):
            return self.rows
        return self.rows.select(slice(self.size))

    @cached_property
    def parameters(self) -> ParameterMap:
        fields = self.names, self.scalings, self.recipe, self.features, self.restriction
        return ParameterMap(self.model, self.rows.spans(self.model), *fields)

    @cached_property
    def restriction(self) -> Restriction | None:
        return first_answer(feature.restriction(self) for feature in self.features)

    @cached_property
    def likelihood_penalty(self) -> LikelihoodPenalty | None:
        return first_answer(feature.likelihood_penalty(self) for feature in self.features)

    @cached_property
    def estimator(self) -> LikelihoodPenalty | None:
        """For a fit that a penalty or a constraint keeps from the maximum of the likelihood."""
        if not self.features or self.likelihood_penalty is not None:
            return self.likelihood_penalty
        penalty = first_answer(feature.coefficient_penalty(self) for feature in self.features)
        if penalty is None and self.parameters.constraints is None:
            return None
        return Conditioned(self.parameters.region, penalty)

    def solver(self, plain: Solver | None = None, observations: float | None = None) -> Solver:
        """The plain solver with what this model needs; by default, for these rows."""
        plain = plain or Solver()
        if self.estimator is not None:
            return replace(plain, penalty=self.estimator)
        smoother = first_answer(own.smoother(self, observations) for own in self.features)
        if not (smoother or self.restriction or plain.smoother or plain.restriction):
            return plain  # copying a module is slow enough to matter to a small fit
        return replace(plain, smoother=smoother, restriction=self.restriction)


def weighted_average(values: Numbers, weights: Numbers) -> float:
    """About one of the values, so that a constant column gives exactly that."""
    values, weights = values[weights > 0], weights[weights > 0]
    return float(values[0] + np.average(values - values[0], weights=weights))


def observations_in(weights: Numbers, clustered: bool) -> float:
    """Weights count only in proportion if they are all below 1, or the rows are clustered."""
    return float(np.count_nonzero(weights) if clustered else weights.sum() / min(1, weights.max()))


def for_each_response(law: Family, compute: Callable[[int | None], Numbers]) -> Numbers:
    """Several responses are numbered, and their results stand along a last axis. One is None."""
    if not law._response_shape:
        return compute(None)
    return np.stack([compute(j) for j in range(len(law._marginals))], axis=-1)
