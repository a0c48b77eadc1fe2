"""From a structure and some rows to their context, and to the model that fits its shape."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from zijax.errors import DataError, ModelError
from zijax.families import Family
from zijax.features.mixed.effects import Block
from zijax.features.mixed.field import Arrangement
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.terms import Effect, effect_label, effects_of, groupings, slopes_name
from zijax.formula.columns import require_exact
from zijax.formula.recipe import Cases, Recipe
from zijax.numerics.arrays import namespace
from zijax.parallel.memory import require_memory
from zijax.problem.dependence import AR1, GEE, INGARCH, MarkovSwitching, Structure
from zijax.problem.places import (
    check_times,
    earlier_rows,
    places_of,
    ranks,
    refuse_gaps,
    refuse_repeats,
)

_DEFAULT_NODES = {1: 15, 2: 9, 3: 5, 4: 3}
"""By the number of effects. Beyond, Laplace."""


class Named(NamedTuple):
    """A block as the user knows it."""

    label: str
    factor: tuple[str, ...]
    effects: list[Effect]
    serial: bool = False

    def block(self, count: int = 0) -> Block:
        parts, _, sets = zip(*self.effects, strict=True)
        return Block(parts, sets, count, self.serial)

    def name_of(self, kind: str, *effects: int) -> str:
        return f"{kind}({', '.join(self.effects[k].label for k in effects)} | {self.label})"

    @property
    def names(self) -> list[str]:
        block = self.block()
        first = {own: block.sets.index(own) for own in block.sets}
        return [
            *(self.name_of("log_sd", k) for k in range(block.size)),
            *(
                self.name_of("atanh_cor" if i == first[block.sets[i]] else "atanh_partial", i, j)
                for i, j in block.pairs
            ),
            *[self.name_of("atanh_rho", 0)] * self.serial,
        ]


def named_blocks(structure: Structure, recipe: Recipe) -> list[Named]:
    terms = structure.random
    columns = {name: recipe.layouts[name].names for name in map(slopes_name, range(len(terms)))}
    found = [Named(g.label, g.factor, effects_of(g, terms, columns)) for g in groupings(terms)]
    if isinstance(state := structure.dependence, AR1):
        effect = Effect(state.part, effect_label(state.part, "state"), 0)
        found.append(Named(":".join(structure.keys), (*structure.keys,), [effect], True))
    return found


def with_components(names: dict[str, list[str]], structure: Structure, recipe: Recipe) -> dict:
    own = [name for named in named_blocks(structure, recipe) for name in named.names]
    return names | ({PART: own} if own else {})


def own_designs(model: Family, size: int) -> dict[str, Any]:
    """Variance components enter no predictor, so their columns are zero."""
    if not isinstance(model, Latent):
        return {}
    return {PART: np.zeros((sum(block.width for block in model.blocks), size))}


def context_of(
    structure: Structure, columns: Mapping[str, Any], slopes: Mapping[str, Any], size: int
) -> dict[str, Any]:
    """On the host or on the device. `slopes` are the designs of the random terms."""
    context = places_of(structure, columns, size)
    blocks = [
        ([columns[name] for name in one.factor], [slopes[slopes_name(k)] for k in one.terms])
        for one in groupings(structure.random)
    ]
    if isinstance(structure.dependence, AR1):
        blocks.append(([context["series"], context["time"]], [np.ones((1, size))]))
    for k, (factor, designs) in enumerate(blocks):
        context[f"codes {k}"] = ranks(*factor)
        context[f"slopes {k}"] = namespace(*designs).concatenate(designs)
    return context


def check_rows(structure: Structure, cases: Cases, fitting: bool = True) -> None:
    """Refuse labels and times that this structure cannot follow."""
    for name in structure.label_columns:
        require_exact(cases.columns[name], f"The group {name!r}")
    check_times(structure, cases)
    if structure.time is None or isinstance(dependence := structure.dependence, AR1 | None):
        return
    refuse_repeats(structure, cases)
    if isinstance(dependence, INGARCH | MarkovSwitching):
        refuse_gaps(structure, cases.columns, cases.size)
    places = places_of(structure, cases.columns, cases.size)
    given = isinstance(dependence, GEE) and (dependence.working != "ar1" or dependence.correlation)
    if fitting and not given and np.all(earlier_rows(places, 1) < 0):
        raise DataError(
            f"No two rows of a series are one apart in {structure.time!r}, so they show nothing of "
            "how one time follows another. Count the times in steps of 1."
        )


def lies_within(inner: Any, outer: Any) -> bool:
    """Whether rows of one inner level always share their outer level."""
    owners = np.zeros(inner.max() + 1, outer.dtype)
    owners[inner] = outer
    return np.array_equal(owners[inner], outer)


def _arranged(blocks: tuple[Block, ...], codes: list[np.ndarray]) -> Arrangement:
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


def shaped(model: Family, structure: Structure, recipe: Recipe, context: Mapping) -> Family:
    """With the blocks of these rows, if it has random effects."""
    if not isinstance(model, Latent):
        return model
    names = named_blocks(structure, recipe)
    codes = [np.asarray(context[f"codes {k}"]) for k in range(len(names))]
    blocks = tuple(
        named.block(_rounded_up(int(own.max()) + 1))
        for named, own in zip(names, codes, strict=True)
    )
    simple = len(blocks) == 1 and not blocks[0].serial
    nodes = structure.quadrature or (_DEFAULT_NODES.get(blocks[0].size, 1) if simple else 1)
    if nodes > 1 and not simple:
        raise ModelError(
            "Quadrature needs a single grouping factor. Nested and crossed effects and AR1 take "
            "Laplace's method: leave quadrature= out."
        )
    return dataclasses.replace(
        model, blocks=blocks, arrangement=_arranged(blocks, codes), nodes=nodes
    )


def working_bytes_of(model: Family, size: int) -> int:
    """What the integrals over the random effects of so many rows need."""
    if not isinstance(model, Latent):
        return 0
    sparse, crossing = (
        sum(model.blocks[k].size * model.blocks[k].count for k in chosen)
        for chosen in model.arrangement
    )
    parts, nodes = len(model.family.parts), math.prod([model.nodes] * model.blocks[0].size)
    return 32 * size * (parts**4 + (nodes + 4) * parts * (parts + 1) // 2) + 160 * crossing * (
        sparse + crossing
    )


def check_effects(names: list[Named], context: Mapping, weights: Any) -> None:
    """That the rows with weight can show each effect."""
    for k, named in enumerate(names):
        if len(np.unique(context[f"codes {k}"][weights > 0])) < 2:
            raise DataError(f"{named.label!r} has a single level, so its effects have no variance.")
        slopes = context[f"slopes {k}"][:, weights > 0]
        for part in dict.fromkeys(effect.part for effect in named.effects):
            own = slopes[[effect.part == part for effect in named.effects]]
            sizes = np.abs(own).max(axis=1, keepdims=True)
            if not sizes.all() or np.linalg.matrix_rank(own / sizes) < len(own):
                raise DataError(
                    f"The columns of the random effects of {named.label!r} in the {part} part are "
                    "collinear. Remove one."
                )


def require_room_to_integrate(model: Any, size: int) -> None:
    remedy = "Use a smaller quadrature=, or fewer effects."
    if model.arrangement.crossing:
        remedy = "Crossed factors need a dense matrix for all but the largest: merge levels."
    require_memory(working_bytes_of(model, size), "Integrating the effects", remedy)
