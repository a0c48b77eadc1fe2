"""The lags of a study's replicates, which are found on the device."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import ModelError
from zijax.families.support import Support
from zijax.features.series.lags import Lag
from zijax.formula.columns import Column, Factor
from zijax.formula.expressions import plain_parts
from zijax.formula.functions import FACTOR_CALLS
from zijax.formula.parser import Terms
from zijax.formula.recipe import Recipe
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.formula.traced import trace_designs, with_factors
from zijax.models.drawing import Columns, LagFiller, Lagged
from zijax.models.rows import Context
from zijax.numerics.arrays import Values
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.parallel.programs import Program
from zijax.problem.places import earlier_rows
from zijax.problem.structure import Structure, places_of


def with_pilot_lags(
    lags: Sequence[Lag], pilot: Table, responses: tuple[str, ...], support: Support
) -> Table:
    """With placeholders for the lags, which serve to learn names and scales."""
    added: dict[str, Column] = {}
    for lag in (lag for lag in lags if lag.name not in pilot.names):
        if lag.column not in responses:
            added[lag.name] = pilot.column(lag.column)[np.roll(np.arange(pilot.size), lag.distance)]
            continue
        values = [v for v in (0, 1, 2, 3, 5, 0.25, 0.5) if support.contains(v)] or [support.example]
        added[lag.name] = np.random.default_rng([lag.distance, responses.index(lag.column)]).choice(
            np.array(values, float), pilot.size
        )
    return pilot.with_columns(added)


def refuse_learning_from_lags(
    lags: Sequence[Lag], parts: Mapping[str, Terms], responses: tuple[str, ...]
) -> None:
    drawn = {lag.name for lag in lags if lag.column in responses}
    for text in (text for terms in parts.values() for text in terms.expressions):
        expression = parse_expression(text)
        plain = [piece.key for piece in plain_parts(expression, ())] == [expression.key]
        coded = FACTOR_CALLS & set(expression.calls)
        if drawn & set(expression.variables) and (coded or not plain):
            raise ModelError(
                f"{expression.label!r} must learn from responses that a study has yet to draw. Use "
                "a fixed function of the lag, or Scenario.from_fit."
            )


class ReplicateLags(LagFiller):
    program: Program
    lags: tuple[Lag, ...] = static()
    structure: Structure = static()
    given: tuple[str, ...] = static()
    """The lags that are among the covariates, as a fit's are."""
    variables: tuple[str, ...] = static()

    @classmethod
    def of(
        cls,
        lags: tuple[Lag, ...],
        structure: Structure,
        recipe: Recipe,
        pilot: Table,
        responses: tuple[str, ...],
    ) -> "ReplicateLags":
        like = {name: pilot.column(name) for name in pilot.names}
        like = {lag.name: like[lag.column] for lag in lags if lag.column in like} | like
        like = {name: column for name, column in like.items() if isinstance(column, Factor)}

        def designs(columns: Columns) -> tuple[dict[str, Array], dict[str, Values]]:
            own = {name: columns[name] for name in recipe.kinds}
            return trace_designs(recipe, with_factors(own, like), len(columns[structure.keys[-1]]))

        example = dict.fromkeys(
            [*recipe.kinds, *structure.keys], jax.ShapeDtypeStruct((2,), np.float64)
        )
        given = tuple(lag.name for lag in lags if lag.name in pilot.names)
        return cls(
            responses, Program.of(designs, example), lags, structure, given, (*recipe.kinds,)
        )

    def designs(self, columns: Columns) -> tuple[dict[str, Array], dict[str, Values]]:
        return self.program(columns)

    def _places(self, columns: Columns) -> Context:
        return places_of(self.structure, columns, len(columns[self.structure.columns[0]]))

    def lagged(self, columns: Columns) -> Lagged:
        """Before a series, a lag that the covariates do not give is zero."""
        places, columns = self._places(columns), dict(columns)
        sources: list[dict] = [{} for _ in self.responses]
        for lag in self.lags:
            rows = earlier_rows(places, lag.distance)
            columns.setdefault(lag.name, jnp.zeros(len(rows)))
            if lag.column in self.responses:
                sources[self.responses.index(lag.column)][lag.name] = rows
            elif lag.name not in self.given:
                columns[lag.name] = jnp.where(rows >= 0, columns[lag.column][rows], 0)
        return Lagged(columns, sources)

    def complete(self, columns: Columns) -> Values:
        places = self._places(columns)
        lags = (lag for lag in self.lags if lag.name not in self.given)
        found = [earlier_rows(places, lag.distance) >= 0 for lag in lags]
        return 1.0 * jnp.all(jnp.stack([places.series >= 0, *found]), axis=0)

    def for_refits(self, lagged: Lagged, columns: Columns, counted: Values) -> Lagged:
        sources = jax.tree.map(lambda rows: jnp.where(counted[rows] > 0, rows, -1), lagged.sources)
        return Lagged({name: columns[name] for name in self.variables}, sources)
