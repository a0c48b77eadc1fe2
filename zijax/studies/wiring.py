"""The groups, times and lags of a replicate, found on the device."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import ModelError
from zijax.families import Family
from zijax.features.mixed.blocks import check_rows, context_of
from zijax.features.mixed.latent import Latent
from zijax.features.series.filtered import Filtered
from zijax.formula.columns import Factor
from zijax.formula.expressions import plain_parts
from zijax.formula.functions import FACTOR_CALLS
from zijax.formula.parser import Terms
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.formula.traced import trace_designs, with_factors
from zijax.models.drawing import Columns, Lagged
from zijax.numerics.module import Module, static
from zijax.parallel.programs import Program
from zijax.problem.dependence import AR1, Structure
from zijax.problem.places import earlier_rows, places_of, ranks, refuse_repeats
from zijax.problem.specification import Specification
from zijax.studies.covariates import complete_rows


def with_pilot_lags(
    analysis: Specification, pilot: Table, responses: tuple[str, ...], truth: Specification
) -> Table:
    """With stand-ins for the lags, which serve to learn names and scales."""
    added: dict[str, Any] = {}
    for lag in (lag for lag in analysis.structure.lags if lag.name not in pilot.names):
        if lag.column not in responses:
            added[lag.name] = pilot.column(lag.column)[np.roll(np.arange(pilot.size), lag.distance)]
            continue
        support = truth.law.support
        values = [v for v in (0, 1, 2, 3, 5, 0.25, 0.5) if support.contains(v)] or [support.example]
        added[lag.name] = np.random.default_rng([lag.distance, responses.index(lag.column)]).choice(
            np.array(values, float), pilot.size
        )
    return pilot.with_columns(added)


def refuse_learning_from_lags(
    specification: Specification, parts: Mapping[str, Terms], responses: tuple[str, ...]
) -> None:
    drawn = {lag.name for lag in specification.structure.lags if lag.column in responses}
    for text in (text for terms in parts.values() for text in terms.expressions):
        expression = parse_expression(text)
        plain = [piece.key for piece in plain_parts(expression, ())] == [expression.key]
        coded = FACTOR_CALLS & set(expression.calls)
        if drawn & set(expression.variables) and (coded or not plain):
            raise ModelError(
                f"{expression.label!r} must learn from responses that a study has yet to draw. Use "
                "a fixed function of the lag, or Scenario.from_fit."
            )


def without_lags(recipe: Recipe, pilot: Table) -> Recipe:
    """One that needs lags is left empty, since its designs must wait for the responses."""
    return recipe if set(recipe.kinds) <= set(pilot.names) else Recipe({}, {})


def pilot_context(structure: Structure, pilot: Table, slopes: Any, size: int) -> dict[str, Any]:
    """The pilot may be several samples of this size, of which the first has its times checked."""
    columns = complete_rows(pilot, structure.columns).columns
    first = Table.of_columns(
        {name: column[:size] for name, column in columns.items()}, min(size, pilot.size)
    )
    check_rows(structure, cases := Cases.of(first, structure.columns))
    if structure.lags:
        refuse_repeats(structure, cases)
    return context_of(structure, columns, slopes, pilot.size)


class Wiring(Module):
    model: Family
    designs: Program | None
    """From columns with their lags to the unscaled designs and the offsets."""
    structure: Structure = static()
    responses: tuple[str, ...] = static()
    given: tuple[str, ...] = static()
    """The lags that are among the covariates, as a fit's are."""
    variables: tuple[str, ...] = static()

    @classmethod
    def of(
        cls, structure: Structure, model: Family, recipe: Recipe, pilot: Table, responses: Any
    ) -> "Wiring | None":
        if not structure:
            return None
        like = {name: pilot.column(name) for name in pilot.names}
        like = {g.name: like[g.column] for g in structure.lags if g.column in like} | like
        like = {name: column for name, column in like.items() if isinstance(column, Factor)}

        def designs(columns: Columns) -> Any:
            own = {name: columns[name] for name in recipe.kinds}
            return trace_designs(recipe, with_factors(own, like), len(columns[structure.time]))  # type: ignore[index]

        names = [*recipe.kinds, *structure.keys]
        example = dict.fromkeys(names, jax.ShapeDtypeStruct((2,), np.float64))
        given = tuple(lag.name for lag in structure.lags if lag.name in pilot.names)
        program = Program.of(designs, example) if structure.lags else None
        return cls(model, program, structure, responses, given, (*recipe.kinds,))

    def _places(self, columns: Columns) -> dict[str, Any]:
        return places_of(self.structure, columns, len(columns[self.structure.columns[0]]))

    def lagged(self, columns: Columns) -> Lagged | None:
        """Before a series, a lag that the covariates do not give is zero."""
        if not self.structure.lags:
            return None
        places, columns = self._places(columns), dict(columns)
        sources: list[dict] = [{} for _ in self.responses]
        for lag in self.structure.lags:
            rows = earlier_rows(places, lag.distance)
            columns.setdefault(lag.name, jnp.zeros(len(rows)))
            if lag.column in self.responses:
                sources[self.responses.index(lag.column)][lag.name] = rows
            elif lag.name not in self.given:
                columns[lag.name] = jnp.where(rows >= 0, columns[lag.column][rows], 0)
        return Lagged(columns, sources)

    def complete(self, columns: Columns) -> Any:
        """1 for the rows that have all their lags, and else 0."""
        places = self._places(columns)
        lags = (lag for lag in self.structure.lags if lag.name not in self.given)
        found = [earlier_rows(places, lag.distance) >= 0 for lag in lags]
        return 1.0 * jnp.all(jnp.stack([places["series"] >= 0, *found]), axis=0)

    def for_refits(self, lagged: Lagged, columns: Columns, counted: Any) -> Lagged:
        """A bootstrap keeps the responses of the rows that only start a series."""
        sources = jax.tree.map(lambda rows: jnp.where(counted[rows] > 0, rows, -1), lagged.sources)
        return Lagged({name: columns[name] for name in self.variables}, sources)

    def context(self, columns: Columns, slopes: Mapping[str, Any]) -> tuple[dict, Any]:
        """With whether these rows have the shape that the model was built for."""
        structure, model = self.structure, self.model
        size = len(columns[structure.columns[0]])
        context, checks = context_of(structure, columns, slopes, size), [jnp.asarray(True)]
        if structure.time is not None:
            series, time = context["series"], context["time"]
            checks.append(jnp.all(time % 1 == 0))
            if structure.lags or not isinstance(structure.dependence, AR1):
                checks.append(jnp.max(ranks(series, time)) == size - 1)
            if isinstance(model, Filtered):
                checks.append(jnp.sum(earlier_rows(context, 1) < 0) == jnp.max(series) + 1)
        if isinstance(model, Latent):
            codes = [context[f"codes {k}"] for k in range(len(model.blocks))]
            checks += [jnp.max(own) < b.count for own, b in zip(codes, model.blocks, strict=True)]
            chain = [codes[k] for k in model.arrangement.sparse]
            checks += [jnp.max(ranks(a, b)) == jnp.max(a) for a, b in itertools.pairwise(chain)]
        return context, jnp.all(jnp.stack(checks))
