"""The groups, times and lags of a replicate, found on the device."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from zijax.families import Family
from zijax.formula.columns import Factor, Numbers, ranks
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.table import Table
from zijax.formula.traced import with_factors
from zijax.models.drawing import Columns, LagFiller
from zijax.models.rows import Context
from zijax.numerics.arrays import Mask
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.problem.places import refuse_repeats
from zijax.problem.specification import Specification, first_answer
from zijax.problem.structure import Structure, context_of
from zijax.solvers.independent import dependence_of
from zijax.studies.covariates import complete_rows
from zijax.studies.sources import for_formulas


def without_lags(recipe: Recipe, pilot: Table) -> Recipe:
    """One that needs lags is left empty, since its designs must wait for the responses."""
    return recipe if set(recipe.kinds) <= set(pilot.names) else Recipe({}, {})


def pilot_context(
    specification: Specification, pilot: Table, slopes: Mapping[str, Numbers], size: int
) -> Context:
    """The pilot may be several samples of this size, of which the first has its times checked."""
    structure = specification.structure
    columns = complete_rows(pilot, structure.columns).columns
    first = Table.of_columns(
        {name: column[:size] for name, column in columns.items()}, min(size, pilot.size)
    )
    specification.check_rows(cases := Cases.of(first, structure.columns))
    if structure.has_unique_times:
        refuse_repeats(structure, cases)
    return context_of(structure, columns, slopes, pilot.size)


class RowLinks(Module):
    """What links the rows of a replicate."""

    model: Family
    lags: LagFiller | None
    structure: Structure = static()
    keeps_shape: bool = static(default=True)
    """Whether all replicates share the model, so that their rows must have its shape."""
    measured_levels: tuple[tuple[str, tuple[str, ...], bool], ...] = static(default=())
    """For each factor that holds times: its name, its levels, and whether those are declared."""

    @classmethod
    def of(
        cls,
        specification: Specification,
        model: Family,
        recipe: Recipe,
        pilot: Table,
        responses: tuple[str, ...],
        keeps_shape: bool = True,
    ) -> "RowLinks | None":
        if not (structure := specification.structure):
            return None
        fillers = (
            own.lag_filler(structure, recipe, pilot, responses) for own in specification.features
        )
        measured = {name: pilot.column(name) for g in structure.groupings for name in g.measured}
        levels = [(k, v.levels, v.declared) for k, v in measured.items() if isinstance(v, Factor)]
        return cls(model, first_answer(fillers), structure, keeps_shape, (*levels,))

    def context(self, columns: Columns, slopes: Mapping[str, Array]) -> tuple[Context, Mask]:
        """With whether these rows have the shape that the model was built for."""
        structure, size = self.structure, len(columns[self.structure.columns[0]])
        like = {
            name: Factor(np.zeros(0, int), own, known) for name, own, known in self.measured_levels
        }
        context = context_of(structure, with_factors(columns, like), for_formulas(slopes), size)
        checks: list[Mask] = [
            dependence_of(self.model).suits(context) if self.keeps_shape else jnp.asarray(True)
        ]
        if structure.time is not None:
            checks.append(jnp.all(context.time % 1 == 0))
        if structure.has_unique_times:
            checks.append(jnp.max(ranks(context.series, context.time)) == size - 1)
        return context, jnp.all(jnp.stack(checks))
