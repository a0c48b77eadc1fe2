"""Draw one replicate's data on the device, and set that up for a sample size."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Int, PRNGKeyArray

from zijax.compilation.jit import quick_jit
from zijax.errors import DataError, ModelError, check_integer, warn
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.formula.parser import Terms
from zijax.formula.recipe import Recipe, check_calls, variables_of
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.formula.traced import as_arrays
from zijax.inference.own_family import check_families
from zijax.models.drawing import TrueTerm, draw_rows, outcomes_of
from zijax.models.rows import Rows, combine
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.memory import require_memory
from zijax.parallel.programs import Program
from zijax.parallel.seeds import key_of, replicate_key
from zijax.problem.binding import parse_parts
from zijax.problem.designs import Designs, learn_designs
from zijax.problem.response import check_trials, read_counts, response_texts
from zijax.problem.specification import Specification
from zijax.solvers.independent import dependence_of
from zijax.studies.analysis import Analysis
from zijax.studies.covariates import (
    Columns,
    CovariateFunction,
    CovariateTable,
    DesignsAndOffsets,
    Sampler,
    complete_rows,
    host_designs,
)
from zijax.studies.links import (
    RowLinks,
    pilot_context,
    without_lags,
)
from zijax.studies.truth import GridKey, TrueValues, Truth


class Data(NamedTuple):
    columns: Columns
    """The covariates and the response."""
    designs: list[DesignsAndOffsets]
    """The unscaled designs and the offsets of each recipe after the truth's."""
    eta: Predictors
    interval_key: PRNGKeyArray
    test_key: PRNGKeyArray
    """All analyses and tests resample with one key each, so adding one changes no other."""


class Generator(Module):
    model: Family
    sampler: Sampler
    curves: Program
    terms: dict[str, TrueTerm]
    """For each part that has coefficients beyond those of its columns."""
    size: int = static()
    responses: tuple[str, ...] = static()
    trials: int | str | None = static()
    links: RowLinks | None = None

    def predictors(
        self, columns: Columns, rows: DesignsAndOffsets, values: TrueValues
    ) -> Predictors:
        designs, offsets = rows
        eta: dict[str, Values] = {
            part: combine(coef[: len(designs[part])], designs[part])
            for part, coef in values.coef.items()
        }
        eta |= self.curves(columns, values)
        length = next(iter(designs.values())).shape[-1]
        if wrong := [p for p, v in eta.items() if jnp.shape(v) not in ((), (length,))]:
            raise ModelError(f"The curve of {wrong[0]!r} must give one number for each row.")
        eta = {part: values + offsets.get(part, 0) for part, values in eta.items()}
        for part, term in self.terms.items():
            eta[part] += term(values.coef[part], values.coef, designs, eta)
        if self.model.has_trials:
            trials = columns[self.trials] if isinstance(self.trials, str) else self.trials or 1
            eta["trials"] = jnp.asarray(trials, float)
        return {name: jnp.broadcast_to(jnp.asarray(v, float), (length,)) for name, v in eta.items()}

    def __call__(self, values: TrueValues, key: PRNGKeyArray, index: Int[Array, ""]) -> Data:
        keys = jax.random.split(replicate_key(key, index), 3)
        columns, (own, *others) = self.sampler.draw(keys[0], self.sampler.store)
        y, eta = self._draw(columns, own, values, keys[1])
        y = jnp.where(jnp.isnan(sum(eta.values())), jnp.nan, y)
        outcomes = outcomes_of(y, eta.get("trials"), len(self.responses))
        columns = columns | dict(zip(self.responses, outcomes, strict=True))
        return Data(columns, others, eta, *jax.random.split(keys[2]))

    def _draw(
        self, columns: Columns, designs: DesignsAndOffsets, values: TrueValues, key: PRNGKeyArray
    ) -> tuple[Values, Predictors]:
        if (links := self.links) is None:
            eta = self.predictors(columns, designs, values)
            return self.model.sample(key, eta), eta
        lags = links.lags
        lagged = None if lags is None else lags.lagged(columns)

        def predictors(own: Columns) -> Predictors:
            assert lags is not None
            return self.predictors(own, lags.designs(own), values)

        if lags is not None and lagged is not None:
            columns, designs = lagged.columns, lags.designs(lagged.columns)
        context, sound = links.context(columns, designs[0])
        bare = dict.fromkeys(self.model.parts, jnp.empty((0, self.size)))
        eta = self.predictors(columns, designs, values)
        rows = Rows(
            None,
            jnp.ones(self.size),
            {**bare, **(own := dependence_of(self.model).own_designs(self.size))},
            dict(eta),
            context=context,
        )
        coef = jnp.concatenate([jnp.empty(0), *(values.coef[part] for part in own)])
        y, at = draw_rows(dependence_of(self.model), rows, coef, key, lagged, predictors)
        return jnp.where(sound, y, jnp.nan), at


_predictors = quick_jit(Generator.predictors)


@quick_jit
def _columns(
    generator: Generator, values: TrueValues, key: PRNGKeyArray, index: Int[Array, ""]
) -> Columns:
    return generator(values, key, index).columns


@dataclass(frozen=True)
class TrueModel:
    """A scenario's contents."""

    model: Analysis
    truth: Truth
    source: CovariateFunction | CovariateTable
    trials: int | str | None
    drawn: Specification
    """That of `model`, with what only the truth knows."""

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(parse_expression(t).label for t in response_texts(self.model._specification))

    def sizes(self, n: int | list[int] | None) -> list[int]:
        if n is None:
            if not isinstance(self.source, CovariateTable):
                raise ModelError("Give the sample size, n=.")
            return [round(self.source.weights.sum())]
        sizes = [check_integer("n", size, 2) for size in (n if isinstance(n, list) else [n])]
        if not sizes or len(set(sizes)) < len(sizes):
            raise ModelError("n must be a sample size, or a list of different ones.")
        return sizes

    def warn_of_fixed_groups(self, size: int, analyses: Iterable[Analysis] = ()) -> None:
        source = self.source
        if not isinstance(source, CovariateTable) or size <= round(source.weights.sum()):
            return
        groupings = [names for one in (self.model, *analyses) for names in one._groupings]
        if fixed := [":".join(own) for own in groupings if not set(own) & set(source.renewed)]:
            warn(
                f"n={size:,} adds rows to the same levels of {fixed[0]!r}, and no new ones, so "
                "those groups grow and their number does not. For more of them, pass "
                "new_groups=True to the scenario, or draw the labels in a function."
            )

    def at_size(self, size: int, seed: int) -> "Setting":
        given, timed = self.source, self.model._specification.structure.time
        require_memory(200 * size, f"A data set of {size:,} rows", "Ask for a smaller n.")
        if (
            isinstance(given, CovariateTable)
            and self.model._specification.structure.group in given.renewed
        ):
            timed = None  # each copy is another series
        if (
            isinstance(given, CovariateTable)
            and timed
            and (given.redraw or size != len(given.weights))
        ):
            raise ModelError(
                "A table of series cannot be repeated or resampled, since its times would repeat. "
                "Leave out n= and redraw=, or draw the covariates by a function."
            )
        source = self.source.at_size(size, seed)
        table, weights = source.pilot(size)
        if isinstance(self.source, CovariateFunction) and (
            both := set(self.responses) & set(table.names)
        ):
            raise ModelError(f"{min(both)!r} is the response, so it cannot be a covariate too.")
        if both := set(self.truth.parameters) & set(table.names):
            raise ModelError(f"{min(both)!r} is both a covariate and a parameter. Rename one.")
        # A table may be the data of an earlier fit, whose response is now drawn anew.
        columns = {name: table.column(name) for name in table.names if name not in self.responses}
        return Setting(self, size, source, Table.of_columns(columns, table.size), weights)


@dataclass(frozen=True)
class Setting:
    """A scenario at one sample size, with the rows from which its designs are learned."""

    true_model: TrueModel
    size: int
    source: CovariateFunction | CovariateTable
    pilot: Table
    weights: Numbers

    def pilot_for(self, analysis: Analysis) -> Table:
        pilot, support = self.pilot, self.true_model.drawn.law.support
        for feature in analysis._specification.features:
            pilot = feature.pilot_table(pilot, self.true_model.responses, support)
        return pilot

    def learn(self, parts: dict[str, Terms], analysis: Analysis) -> Designs:
        texts = [text for terms in parts.values() for text in terms.expressions]
        check_calls(texts, analysis._functions)
        pilot = self.pilot_for(analysis)
        cases = complete_rows(pilot, variables_of(texts, pilot))
        known = analysis._functions, analysis._recipe
        return learn_designs(analysis._specification, parts, cases, self.weights, *known, self.size)

    def learn_analysis(self, analysis: Analysis) -> Designs:
        reserved = [
            name for name in (self.true_model.trials, analysis._cluster) if isinstance(name, str)
        ]
        parts = parse_parts(analysis._specification, self.pilot, reserved)
        for feature in analysis._specification.features if analysis._recipe is None else ():
            feature.check_study(parts, self.true_model.responses)
        return self.learn(parts, analysis)

    @cached_property
    def designs(self) -> Designs:
        """Those of the true model."""
        designs, trials = self.learn_analysis(self.true_model.model), self.true_model.trials
        if offset := [
            p for p in self.true_model.truth.probabilities if designs.recipe.parts[p].offsets
        ]:
            raise ModelError(f"The {offset[0]} part has an offset, so give it coef or a curve.")
        if self.true_model.model._specification.family.has_trials:
            cases = complete_rows(self.pilot, [trials] if isinstance(trials, str) else [])
            given = cases.columns[trials] if isinstance(trials, str) else trials or 1
            counts = read_counts(given, "trials", cases)
            check_trials(self.true_model.model._specification, counts, cases)
        return designs

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """Of the true model's coefficients."""
        return self.true_model.drawn.with_names(self.designs.names, self.designs.recipe)

    def values(self, changes: Mapping[GridKey, float]) -> TrueValues:
        return self.true_model.truth.values(self.names, changes)

    def generator(self, recipes: list[Recipe]) -> Generator:
        true_model, specification = self.true_model, self.true_model.model._specification
        recipe = self.designs.recipe
        own = [without_lags(one, self.pilot) for one in (recipe, *recipes)]
        sampler = self.source.sampler(self.size, own)
        with jax.enable_x64(True):
            columns = jax.eval_shape(sampler.draw, key_of(0), sampler.store)[0]

        def curves(columns: Columns, values: TrueValues) -> Predictors:
            covariates = {k: v for k, v in columns.items() if k not in true_model.responses}
            return true_model.truth.curves_at(specification, covariates, values)

        program = Program.of(curves, columns, self.values({}))
        terms = {
            part: term
            for feature in specification.features
            for part, term in feature.true_terms(recipe).items()
            if part in true_model.truth.coef
        }
        context = pilot_context(specification, self.pilot, self.designs.slopes, self.size)
        model = true_model.drawn.model_for(recipe, context)
        links = RowLinks.of(specification, model, recipe, self.pilot, true_model.responses)
        return Generator(
            model,
            sampler,
            program,
            terms,
            self.size,
            true_model.responses,
            true_model.trials,
            links,
        )

    def true_predictors(
        self, generator: Generator, changes: Mapping[GridKey, float], held: Mapping[str, float]
    ) -> dict[str, Numbers]:
        """On the pilot rows, where a mistake in the truth shows before any replicate is run.

        The covariates in `held` are set to those values.
        """
        pilot = self.pilot_for(self.true_model.model)
        given = {name: pilot.column(name) for name in pilot.names}
        given |= {name: np.full(self.pilot.size, value) for name, value in held.items()}
        columns = as_arrays(given)
        rows = host_designs(self.designs.recipe, Table.of_columns(given, self.pilot.size))
        with jax.enable_x64(True):
            eta = jax.device_get(_predictors(generator, columns, rows, self.values(changes)))
        if wrong := [part for part, values in eta.items() if not np.isfinite(values).all()]:
            where = f" at {dict(changes)}" if changes else ""
            raise DataError(
                f"The true {wrong[0]} part is not finite in some rows{where}. "
                "Curves must be finite, and probabilities at least 0 with a sum of at most 1."
            )
        if not held:
            check_families(self.true_model.model._specification, eta)
        with jax.enable_x64(True):
            dependence_of(generator.model).check_predictors(eta)
        return eta

    def frame(self, changes: Mapping[GridKey, float], seed: int, index: int) -> pd.DataFrame:
        generator, true_model = self.generator([]), self.true_model
        self.true_predictors(generator, changes, {})
        with jax.enable_x64(True):
            drawn = jax.device_get(_columns(generator, self.values(changes), key_of(seed), index))
        frame = {name: drawn[name] for name in true_model.responses}
        if generator.model.support.discrete and all(np.all(v < 2**63) for v in frame.values()):
            frame = {name: values.astype(np.int64) for name, values in frame.items()}
        return pd.DataFrame(
            frame | {k: self.source.readable(k, drawn[k]) for k in self.pilot.names}
        )
