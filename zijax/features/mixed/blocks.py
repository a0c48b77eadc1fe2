"""The blocks of random effects: their names, and their shape on given rows."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from zijax.compilation.host import host
from zijax.errors import DataError, ModelError
from zijax.features.mixed.effects import Block
from zijax.features.mixed.field import Arrangement
from zijax.features.mixed.latent import Latent
from zijax.features.mixed.options import AR, AR1
from zijax.features.mixed.sparse_latent import SparseLatent
from zijax.features.mixed.structures.base import Covariance, Parameter, SeenRows
from zijax.features.mixed.structures.state import state_of
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.features.mixed.terms import Effect, RandomTerm, effects_of, groupings, slopes_name
from zijax.formula.recipe import Recipe
from zijax.models.rows import Context
from zijax.numerics.arrays import Values
from zijax.parallel.memory import require_memory
from zijax.problem.structure import effect_label, lies_within

MOST_NODES = 200
_DEFAULT_NODES = {1: 15, 2: 9, 3: 5, 4: 3}
"""By the number of effects. Beyond, Laplace."""
_MOST_DENSE_WORK = 2**25
"""Of a dense matrix for the crossed factors, which a fused program can hold too."""


class NamedBlock(NamedTuple):
    """A block as the user knows it."""

    label: str
    factor: tuple[str, ...]
    effects: list[Effect]
    covariance: Covariance

    @property
    def serial(self) -> bool:
        return self.block().serial

    def block(self, count: int = 0) -> Block:
        return Block(tuple(effect.part for effect in self.effects), self.covariance, count)

    @property
    def parameters(self) -> list[Parameter]:
        return self.covariance.parameters(len(self.effects))

    def described(self, parameter: Parameter) -> str:
        return ", ".join(self.effects[k].label for k in parameter.effects) or "all"

    @property
    def names(self) -> list[str]:
        return [f"{p.coefficient}({self.described(p)} | {self.label})" for p in self.parameters]


def named_blocks(
    terms: tuple[RandomTerm, ...], state: AR1 | AR | None, keys: tuple[str, ...], recipe: Recipe
) -> list[NamedBlock]:
    """`keys` are the columns that give the state its series and times."""
    columns = {name: recipe.layouts[name].names for name in map(slopes_name, range(len(terms)))}
    found: list[NamedBlock] = []
    for grouping, structure in groupings(terms):
        effects = effects_of(grouping, terms, columns)
        parts, labels, sets = zip(*effects, strict=True)
        own = Unstructured(sets) if structure is None else structure.for_effects(parts, labels)
        found.append(NamedBlock(grouping.label, grouping.factor, effects, own))
    if state is not None:
        effect = Effect(state.part, effect_label(state.part, "state"), 0)
        found.append(NamedBlock(":".join(keys), keys, [effect], state_of(state)))
    return [_told_apart(own, found) for own in found]


def _told_apart(named: NamedBlock, blocks: list[NamedBlock]) -> NamedBlock:
    """Its label names its structure too, if another block has the same label and effect."""

    def keys(own: NamedBlock) -> set[object]:
        return {*own.names, *((own.label, effect.label) for effect in own.effects)}

    others = {key for own in blocks if own is not named for key in keys(own)}
    if isinstance(named.covariance, Unstructured) or not others & keys(named):
        return named
    return named._replace(label=f"{named.label}, {named.covariance.name}")


def arranged(blocks: tuple[Block, ...], codes: list[np.ndarray]) -> Arrangement:
    """The longest chain of nested blocks from the largest, so that the dense rest is small."""
    order = sorted(range(len(blocks)), key=lambda k: (not blocks[k].serial, -codes[k].max()))
    sparse = order[:1]
    for k in order[1:]:
        if not blocks[order[0]].serial and lies_within(codes[sparse[-1]], codes[k]):
            sparse.append(k)
    return Arrangement((*sparse,), tuple(k for k in order if k not in sparse))


def _rounded_up(count: int) -> int:
    """To one of eight sizes for each doubling, which share their compilations."""
    step = max(8, 1 << max(0, count.bit_length() - 4))
    return -(-count // step) * step


def nodes_for(blocks: tuple[Block, ...], quadrature: int | None) -> int:
    simple = len(blocks) == 1 and not blocks[0].covariance.relates_levels
    nodes = quadrature or (_DEFAULT_NODES.get(blocks[0].rank, 1) if simple else 1)
    if nodes > 1 and not simple:
        raise ModelError(
            "Quadrature needs a single grouping factor, whose levels are independent. Nested, "
            "crossed, serial and spatial effects take Laplace's method: leave quadrature= out."
        )
    return nodes


def shaped(
    model: Latent, names: list[NamedBlock], quadrature: int | None, context: Context
) -> Latent:
    codes = [np.asarray(own) for own in context.codes]
    blocks = tuple(
        named.block(_rounded_up(int(own.max()) + 1))
        for named, own in zip(names, codes, strict=True)
    )
    nodes = nodes_for(blocks, quadrature)
    arrangement = arranged(blocks, codes)
    model = dataclasses.replace(model, blocks=blocks, arrangement=arrangement, nodes=nodes)
    sparse, crossing = model.level_counts
    is_related = any(b.covariance.relates_levels and not b.serial for b in blocks)
    if is_related or crossing**2 * (sparse + crossing) > _MOST_DENSE_WORK:
        return SparseLatent.like(model)
    return model


def check_effects(names: list[NamedBlock], context: Context, weights: Values) -> None:
    """That the rows with weight can show each effect."""
    for k, named in enumerate(names):
        if len(np.unique(context.codes[k][weights > 0])) < 2:
            raise DataError(f"{named.label!r} has a single level, so its effects have no variance.")
        slopes = context.slopes[k][:, weights > 0]
        for part in dict.fromkeys(effect.part for effect in named.effects):
            own = slopes[[effect.part == part for effect in named.effects]]
            sizes = np.abs(own).max(axis=1, keepdims=True)
            if not sizes.all() or np.linalg.matrix_rank(own / sizes) < len(own):
                raise DataError(
                    f"The columns of the random effects of {named.label!r} in the {part} part are "
                    "collinear. Remove one."
                )
        positions, labels = context.positions[k], [effect.label for effect in named.effects]
        arrays = context.codes[k], context.slopes[k], positions
        seen = jax.tree.map(lambda array: np.asarray(array)[..., weights > 0], arrays)
        with host():
            named.covariance.check_seen(SeenRows(named.label, labels, *seen))


def require_room_to_integrate(model: Latent, size: int) -> None:
    remedy = "Use a smaller quadrature=, or fewer effects."
    if model.nodes == 1:
        remedy = "Use fewer effects in each level, or fewer rows."
    require_memory(model.working_bytes(size), "Integrating the effects", remedy)
