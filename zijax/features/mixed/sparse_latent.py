"""Laplace's method through one sparse factorization, for large crossed or related effects."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from zijax.compilation.callbacks import call_host
from zijax.compilation.host import host
from zijax.features.mixed.field import Arrangement, link_of
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.layout import LastLayout, SparseLayout
from zijax.features.mixed.precision import Effects
from zijax.features.mixed.relation import RelatedLevels, Relation
from zijax.features.mixed.sparse_field import SparseField
from zijax.models.rows import Coefficients, Context, Rows
from zijax.numerics.arrays import Mask, Values
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.types import Array


class SparseLatent(Latent):
    """Its arrangement only keeps the blocks in their order."""

    needs_host = True

    last: LastLayout = static(default_factory=LastLayout)
    dense: Arrangement = static(default=Arrangement(()))
    """That of the same effects in a `Latent`, which can draw them unless they are related."""

    @classmethod
    def like(cls, model: Latent) -> "SparseLatent":
        order = Arrangement((), (*range(len(model.blocks)),))
        return cls(**vars(dataclasses.replace(model, arrangement=order)), dense=model.arrangement)

    @property
    def approximation(self) -> Latent | None:
        from zijax.features.mixed.average_information import AverageInformation

        shared = {name: getattr(self, name) for name in _FIELDS if name != "estimator"}
        return AverageInformation(**shared)

    @property
    def approximation_has_its_maximum(self) -> bool:
        return self.estimator is None

    @property
    def rounding(self) -> float:
        return sum(own.covariance.rounding * own.rank * own.count for own in self.blocks)

    def layout(self, context: Context, weights: Values) -> SparseLayout:
        with host():
            return self.last.of(self.blocks, context, np.asarray(weights) > 0)

    def relation(self, rows: Rows, block: int) -> Relation | None:
        return self.layout(rows.context, rows.weights).relations.get(block)

    def units(self, rows: Rows) -> tuple[Codes, int]:
        return self.layout(rows.context, rows.weights).units

    def _field(
        self, context: Context, weights: Values, parameters: list[Array], roots: list[Array]
    ) -> SparseField:
        layout, links = self.layout(context, weights), []
        for k, (block, root) in enumerate(zip(self.blocks, roots, strict=True)):
            counted = dataclasses.replace(block, count=layout.counts[k])
            links.append(
                link_of(counted, root, context.slopes[k], layout.codes[k], self.random_parts)
            )
        related = {
            k: RelatedLevels(own, np.asarray(parameters[k])) for k, own in layout.relations.items()
        }
        return SparseField(links, layout.units, layout, related)

    def field(self, rows: Rows, coef: Coefficients) -> SparseField:
        parameters = self.parameters(coef[rows.spans(self)[PART]])
        return self._field(rows.context, rows.weights, parameters, self.roots(parameters))

    def working_bytes(self, size: int) -> int:
        """The factorization's own need is checked once its pattern is known."""
        effects = sum(block.size for block in self.blocks)
        levels = sum(block.rank * block.count for block in self.blocks)
        return (
            16 * size * (len(self.family.parts) ** 4 + 4 * effects**2) + 8 * min(levels, 4096) ** 2
        )

    def suits(self, context: Context) -> Mask:
        """A relation finds its levels anew for other rows."""
        pairs = zip(context.codes, self.blocks, strict=True)
        checks = [b.covariance.relates_levels | (xp.max(own) < b.count) for own, b in pairs]
        return xp.all(xp.stack(checks))

    def posterior_for_drawing(self, rows: Rows, coef: Coefficients) -> PyTree:
        with host():
            found = self.posterior_near(rows.prepared_for(self), coef)(coef)
            return ModeAndCurvatures(
                found.mode, np.array(found.curvatures), rows.context, rows.weights
            )

    def _drawn_shift(
        self,
        context: Context,
        weights: Values,
        parameters: list[Array],
        roots: list[Array],
        seed: Array,
        given: "ModeAndCurvatures | None",
    ) -> Float[np.ndarray, "parts rows"]:
        rng = np.random.default_rng(np.asarray(seed))
        with host():
            rows = (context, weights) if given is None else (given.context, given.weights)
            field = self._field(*rows, parameters, roots)
            effects: Effects = [rng.normal(size=link.shape) for link in field.links]
            if given is not None:
                spread = field.factor([*np.asarray(given.curvatures)]).spread(effects)
                effects = jax.tree.map(np.add, given.mode, spread)
                field = _for_rows(field, given.context, context)
            else:
                for k, prior in field.related.items():
                    effects[k] = prior.relation.spread(prior.parameters, np.asarray(effects[k]))
            return np.array(field.shift(effects))

    def before_drawing(
        self, rows: Rows, coef: Coefficients, key: PRNGKeyArray, given: PyTree
    ) -> tuple[PRNGKeyArray, PyTree]:
        """The program hands the effects' draw to the host, where the factorization is."""
        if given is None and all(b.serial or not b.covariance.relates_levels for b in self.blocks):
            plain = Latent(self.family, self.blocks, self.dense, unit=self.unit)
            return plain.before_drawing(rows, coef, key, given)
        key, own = jax.random.split(key)
        if not (given is None or isinstance(given, ModeAndCurvatures)):
            return key, given
        parameters = self.parameters(coef[rows.spans(self)[PART]])
        seed = jax.random.bits(own, (4,), jnp.uint32)
        arrays = rows.context, rows.weights, parameters, self.roots(parameters), seed, given
        like = jax.ShapeDtypeStruct((len(self.random_parts), rows.size), coef.dtype)
        return key, call_host(self._drawn_shift, like, *arrays)


def _for_rows(field: SparseField, whole: Context, some: Context) -> SparseField:
    """To `shift` some of its rows, whose levels are numbered as in the whole."""
    links = []
    for link, known, codes, slopes in zip(
        field.links, whole.codes, some.codes, some.slopes, strict=True
    ):
        levels = np.zeros(np.max(known) + 1, np.intp)
        levels[known] = link.codes
        links.append(link._replace(codes=levels[codes], slopes=slopes))
    return dataclasses.replace(field, links=links)


_FIELDS = [field.name for field in dataclasses.fields(SparseLatent)]


class ModeAndCurvatures(NamedTuple):
    """What defines the normal approximation of the effects, given the data."""

    mode: Effects
    curvatures: Float[Array, "parts parts rows"]
    context: Context
    """Of the fitted rows, and of any new ones after them."""
    weights: Values
