"""A scenario whose responses are drawn from a zijax model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np

from zijax.compilation.jit import quick_jit
from zijax.compilation.users_code import digests_of, holds_users_code
from zijax.compilation.users_faults import place_of
from zijax.errors import DataError, ModelError
from zijax.families.support import Support
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Recipe
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.formula.traced import as_arrays
from zijax.inference.own_family import check_families
from zijax.numerics.arrays import Predictors
from zijax.parallel.memory import require_memory
from zijax.parallel.padding import pad_all, padded_size
from zijax.parallel.programs import Program, fingerprint
from zijax.problem.designs import Designs
from zijax.problem.response import check_trials, read_counts, response_texts
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.solvers.independent import dependence_of
from zijax.studies.analysis import Analysis, describe
from zijax.studies.covariates import CovariateTable, complete_rows, host_designs
from zijax.studies.generation import DesignCoding, ModelGenerator, TruePredictors
from zijax.studies.grid import Point
from zijax.studies.links import RowLinks, pilot_context, without_lags
from zijax.studies.parameters import Level, as_stored
from zijax.studies.rowwise import is_rowwise
from zijax.studies.setting import Mechanism, Setting
from zijax.studies.sources import PILOT_ROWS, CellRequest, Columns, ColumnSource, columns_of
from zijax.studies.truth import TrueValues, Truth

_predictors = quick_jit(TruePredictors.__call__)


@dataclass(frozen=True)
class TrueModel(Mechanism):
    model: Analysis
    truth: Truth
    source: ColumnSource
    trials: int | str | None
    drawn: Specification
    """That of `model`, with what only the truth knows."""

    @property
    def default_analysis(self) -> Analysis:  # type: ignore[override]
        return self.model

    @property
    def parameters(self) -> dict[str, Level]:
        return self.truth.parameters

    def with_parameters(self, added: Mapping[str, Level]) -> Self:
        return replace(self, truth=replace(self.truth, parameters={**self.parameters, **added}))

    @property
    def origin(self) -> ColumnSource:
        return self.source

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(parse_expression(t).label for t in response_texts(self.model._specification))

    @property
    def natural_size(self) -> int | None:
        return round(self.source.weights.sum()) if isinstance(self.source, CovariateTable) else None

    def describe(self) -> Stored:
        return describe(self.model) | {"trials": self.trials}

    def bound(self, request: CellRequest, point: Point) -> "ModelSetting":
        given, structure = self.source, self.model._specification.structure
        require_memory(200 * request.n, f"A data set of {request.n:,} rows", "Ask for a smaller n.")
        if (
            isinstance(given, CovariateTable)
            and structure.time
            and structure.group not in given.renewed  # or each copy is another series
            and (given.redraw or request.n != len(given.weights))
        ):
            raise ModelError(
                "A table of series cannot be repeated or resampled, since its times would repeat. "
                "Leave out n= and redraw=, or draw the covariates by a function."
            )
        is_plain = not (
            self.drawn.features or self.model._functions or holds_users_code(self.drawn.law)
        )
        source = given.at(request if is_plain else replace(request, capacity=0))
        pilot = source.pilot()
        if given.is_function and (both := set(self.responses) & set(pilot.table.names)):
            raise ModelError(f"{min(both)!r} is the response, so it cannot be a covariate too.")
        # A table may be the data of an earlier fit, whose response is now drawn anew.
        columns = {k: v for k, v in columns_of(pilot.table).items() if k not in self.responses}
        table = Table.of_columns(columns, pilot.table.size)
        return ModelSetting(request, point, source, source.size, table, pilot.weights, self)


def _typical_values(support: Support) -> Numbers:
    others = (1.0, 2.0) if support.discrete else (-0.37, 0.37, 1.37)
    return np.array([support.example, *support.added, *filter(support.contains, others)], float)


@dataclass(frozen=True)
class ModelSetting(Setting):
    true_model: TrueModel

    @property
    def _specification(self) -> Specification:
        return self.true_model.model._specification

    @property
    def has_fixed_rows(self) -> bool:
        return self.size == self.request.n

    @property
    def reserved(self) -> list[str]:
        trials = self.true_model.trials
        return [*super().reserved, *([trials] if isinstance(trials, str) else [])]

    @property
    def drawn_words(self) -> str:
        return repr(self._specification.response)

    @property
    def whole_columns(self) -> Sequence[str]:
        return self.true_model.responses * self._specification.law.support.discrete

    def responses_of(self, analysis: Analysis) -> tuple[str, ...]:
        return self.true_model.responses

    def support_for(self, analysis: Analysis) -> Support:
        return self.true_model.drawn.law.support

    def typical_columns(self) -> dict[str, Numbers]:
        """With one response of each kind that the truth can give."""
        law, trials = self._specification.law, self.true_model.trials or 1
        columns = as_arrays(columns_of(self.pilot))
        drawn = [np.resize(_typical_values(one.support), self.pilot.size) for one in law._marginals]
        if law.has_trials:
            counts = columns[trials] if isinstance(trials, str) else trials
            drawn = [y := np.minimum(drawn[0], counts), counts - y]
        return columns | dict(zip(self.true_model.responses, drawn, strict=False))

    @cached_property
    def designs(self) -> Designs:
        """Those of the true model."""
        designs, trials = self.learn_analysis(self.true_model.model), self.true_model.trials
        if offset := [
            p for p in self.true_model.truth.probabilities if designs.recipe.parts[p].offsets
        ]:
            raise ModelError(f"The {offset[0]} part has an offset, so give it coef or a curve.")
        if self._specification.family.has_trials:
            cases = complete_rows(self.pilot, [trials] if isinstance(trials, str) else [])
            given = cases.columns[trials] if isinstance(trials, str) else trials or 1
            check_trials(self._specification, read_counts(given, "trials", cases), cases)
        return designs

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """Of the true model's coefficients."""
        return self.true_model.drawn.with_names(self.designs.names, self.designs.recipe)

    def values(self, changes: Point) -> TrueValues:
        return self.true_model.truth.values(self.names, self.point | changes)

    def true_values(self) -> Stored:
        values = self.true_model.truth.values(self.names, {})
        return {
            "coef": {part: own.tolist() for part, own in sorted(values.coef.items())},
            "parameters": as_stored(self.true_model.parameters),
            "probabilities": {part: float(own) for part, own in values.probabilities.items()},
        }

    def named_coefficients(self, changes: Point) -> dict[tuple[str, str], float]:
        return {
            (part, term): float(value)
            for part, own in self.values(changes).coef.items()
            for term, value in zip(self.names[part], own, strict=True)
        }

    def _curves(self, columns: Columns, values: TrueValues) -> Predictors:
        hidden = (*self.true_model.responses, *self.request.constants)
        covariates = {k: v for k, v in columns.items() if k not in hidden}
        return self.true_model.truth.curves_at(self._specification, covariates, values)

    def _curve_example(self, rows: int) -> tuple[Columns, TrueValues]:
        column = jax.ShapeDtypeStruct((rows,), np.float64)
        return dict.fromkeys(self.pilot.names, column), self.values({})  # type: ignore[arg-type]

    @cached_property
    def _functions(self) -> dict[str, object]:
        truth = self.true_model.truth
        return {k: v for k, v in (truth.curves | truth.probabilities).items() if callable(v)}

    @cached_property
    def _has_rowwise_curves(self) -> bool:
        sizes = self.size, max(self.source.capacity, self.size + 1)
        return not self._functions or is_rowwise(
            lambda rows: (self._curves, self._curve_example(rows)), *sizes
        )

    @property
    def capacity(self) -> int:
        return self.source.capacity if self._has_rowwise_curves else self.size

    @cached_property
    def predictors(self) -> TruePredictors:
        true_model, specification, recipe = (
            self.true_model,
            self._specification,
            self.designs.recipe,
        )
        terms = {
            part: term
            for feature in specification.features
            for part, term in feature.true_terms(recipe).items()
            if part in true_model.truth.coef
        }
        context = pilot_context(specification, self.pilot, self.designs.slopes, self.size)
        model = true_model.drawn.model_for(recipe, context)
        links = RowLinks.of(specification, model, recipe, self.pilot, true_model.responses)
        rows = self.capacity if self._functions else 2
        curves = Program.of(self._curves, *self._curve_example(rows))
        coding = DesignCoding(recipe, self.like)
        return TruePredictors(model, curves, terms, true_model.trials, links, coding)

    def generator(self, recipes: list[Recipe], rows: int) -> ModelGenerator:
        own = [without_lags(one, self.pilot) for one in (self.designs.recipe, *recipes)]
        sampler, count = self.source.sampler(rows, own), self.count_in(rows)
        return ModelGenerator(self.predictors, sampler, self.true_model.responses, count)

    def digest(self) -> str:
        truth, own = self.predictors, []
        if self._functions:
            own.append(Program.of(self._curves, *self._curve_example(self.size)))
        if self.true_model.model._functions:
            own.append(self.generator([], self.size).sampler.store)
        with jax.enable_x64(True):
            families = digests_of(truth.model)
        return self.source.digest + fingerprint((own, truth.model, truth.links)) + "".join(families)

    def signature(self, changes: Point) -> list[Numbers]:
        return [*self.typical_columns().values(), *self.true_predictors(changes, {}).values()]

    def true_predictors(self, changes: Point, held: Mapping[str, float]) -> dict[str, Numbers]:
        """On the pilot rows, where a mistake in the truth shows before any replicate is run.

        The covariates in `held` are set to those values.
        """
        size, given = self.pilot.size, columns_of(self.pilot_for(self.true_model.model))
        given |= {name: np.full(size, value) for name, value in held.items()}
        rows = as_arrays(given), host_designs(self.designs.recipe, Table.of_columns(given, size))
        if self._has_rowwise_curves:
            rows = pad_all(rows, padded_size(max(size, 2 * PILOT_ROWS)))  # one shape for every n
        with jax.enable_x64(True):
            found = jax.device_get(_predictors(self.predictors, *rows, self.values(changes)))
        eta = {part: values[:size] for part, values in found.items()}
        if wrong := [part for part, values in eta.items() if not np.isfinite(values).all()]:
            where = f" at {dict(changes)}" if changes else ""
            function = self._functions.get(wrong[0])
            raise DataError(
                f"The true {wrong[0]} part is not finite in some rows{where}. "
                + (f"See its function ({place_of(function)}). " if function else "")
                + "Curves must be finite, and probabilities at least 0 with a sum of at most 1."
            )
        if not held:
            check_families(self._specification, eta)
        with jax.enable_x64(True):
            dependence_of(self.predictors.model).check_predictors(eta)
        return eta
