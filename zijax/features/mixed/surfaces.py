"""The Matérn fields of a fit, as functions of place."""

from dataclasses import dataclass

import numpy as np

from zijax.compilation.host import host
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.latent import Latent
from zijax.features.mixed.structures.matern import Matern
from zijax.formula.columns import Numbers, ranks
from zijax.formula.recipe import Cases
from zijax.formula.table import Table
from zijax.inference.fitted import Fitted
from zijax.inference.joint_target import padded
from zijax.inference.surface import Places, Surface


@dataclass(frozen=True)
class KrigedField:
    fitted: Fitted
    block: int
    effect: int
    named: NamedBlock
    structure: Matern

    @property
    def part(self) -> str:
        return self.named.effects[self.effect].part

    @property
    def coordinates(self) -> tuple[str, ...]:
        return self.structure.coordinates(self.named.factor)

    @property
    def time(self) -> str | None:
        return self.structure.time

    def read(self, table: Table) -> tuple[Cases, Places]:
        cases = Cases.of(table, factor := self.named.factor)
        self.structure.check_rows(factor, cases, fitting=False)
        return cases, np.array([cases.columns[name] for name in factor], float)

    def at(self, positions: Places) -> tuple[Numbers, Numbers]:
        """From copies of a row that lie there and have no weight."""
        problem, k, count = self.fitted.problem, self.block, positions.shape[1]
        rows = problem.rows.select(np.r_[np.arange(problem.size), np.zeros(count, int)])
        codes, places = [*rows.context.codes], [*rows.context.positions]
        places[k] = whole = np.hstack([np.asarray(places[k])[:, : problem.size], positions])
        codes[k] = ranks(*whole)
        context = rows.context._replace(codes=(*codes,), positions=(*places,))
        rows = rows.replace(
            weights=rows.weights * (np.arange(rows.size) < problem.size), context=context
        )
        model = problem.specification.model_for(problem.recipe, context)
        assert isinstance(model, Latent)
        with host():
            found = model.group_effects(padded(rows).prepared_for(model), self.fitted.maximum.coef)
        modes, errors = (np.asarray(own)[self.effect, codes[k][-count:]] for own in found[k])
        return modes, errors


def kriged_fields(fitted: Fitted, blocks: list[NamedBlock]) -> list[Surface]:
    return [
        KrigedField(fitted, k, index, named, named.covariance)
        for k, named in enumerate(blocks)
        for index in range(len(named.effects))
        if isinstance(named.covariance, Matern)
    ]
