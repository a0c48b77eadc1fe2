"""Random effects in any arrangement, whose levels may be related."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from zijax.features.mixed.field import Field, LevelPrior
from zijax.features.mixed.layout import SparseLayout
from zijax.features.mixed.precision import Curvatures, Effects, summed
from zijax.features.mixed.relation import RelatedLevels
from zijax.features.mixed.sparse_factor import ByEntry, RealFactor, SparseFactor
from zijax.numerics.groups import Codes, sum_by
from zijax.numerics.types import Array


def _positive(curvatures: Curvatures) -> Curvatures:
    """A row's matrix is kept if its diagonal dominates, and else is replaced by one that does."""
    own: np.ndarray = np.array(curvatures)
    diagonal, sizes = np.einsum("ppr->pr", own), np.abs(own).sum(axis=1)
    is_sound = np.all(2 * diagonal >= sizes, axis=0)
    return [*np.where(is_sound, own, np.eye(len(own))[..., None] * sizes)]


@dataclass(frozen=True)
class SparseField(Field[SparseFactor]):
    """Its links are in the order of the blocks."""

    layout: SparseLayout
    related: dict[int, RelatedLevels]

    @property
    def priors(self) -> Mapping[int, LevelPrior]:
        return self.related

    def owners(self) -> list[Codes]:
        return [*self.layout.owners]

    def _values(self, curvatures: Curvatures) -> ByEntry:
        entries, links = self.layout.entries, self.links
        kind = np.result_type(curvatures[0][0], *(link.root for link in links))
        values = np.zeros(len(entries.rows), kind)
        for (a, b), (codes, levels, _) in self.layout.cells.items():
            add_up = partial(sum_by, codes=codes, count=len(levels))
            sums = summed(links[a], curvatures, links[b], add_up)
            values[entries.of_cells[a, b]] = sums + links[a].prior if a == b else sums
        for k, prior in self.related.items():
            values[entries.of_relations[k]] += prior.values
        return values

    def factor(self, curvatures: Curvatures, repair: bool = False) -> SparseFactor:
        values = self._values(curvatures)
        real = RealFactor(self.layout, np.ascontiguousarray(values.real))
        found = SparseFactor(real, values.imag if np.iscomplexobj(values) else None)
        return self.factor(_positive(curvatures)) if repair and not found.is_positive else found

    def factor_near(self, known: SparseFactor, curvatures: Curvatures) -> SparseFactor:
        if not np.iscomplexobj(curvatures[0][0]):
            return known
        return SparseFactor(known.real, self._values(curvatures).imag)

    def covariances_by_row(self, factor: SparseFactor) -> Array:
        return factor.by_row()

    def by_priors(
        self, factor: SparseFactor, mode: Effects, adjoint: Effects, copies: Array
    ) -> dict[int, Array]:
        found: dict[int, Array] = {}
        for k, prior in self.related.items():
            ends = prior.relation.rows, prior.relation.columns
            (left, right), moves = ([own[k][:, end] for end in ends] for own in (mode, adjoint))
            products = factor.inverse[self.layout.entries.of_relations[k]]
            products = products + left * (right + moves[1]) + moves[0] * right
            found[k] = prior.by_parameters(products, np.asarray(copies)[self.layout.owners[k]])
        return found
