"""Random effects from a user's arrays. This is the core's one way into that feature."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from zijax.compilation.host import default_bits
from zijax.core.terms import Random
from zijax.errors import ModelError, check_choice, check_integer
from zijax.families import Family
from zijax.features.mixed.blocks import MOST_NODES, arranged, nodes_for, require_room_to_integrate
from zijax.features.mixed.differentiable import DifferentiableLatent
from zijax.features.mixed.effects import Block
from zijax.features.mixed.field import Arrangement
from zijax.features.mixed.latent import Latent
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.models.drawing import draw_rows
from zijax.models.rows import Coefficients, Context, Rows
from zijax.numerics.arrays import is_traced
from zijax.numerics.types import Array
from zijax.solvers.estimate import in_own_units


def _block(term: Random, family: Family, rows: Rows) -> tuple[Block, Float[Array, "effects rows"]]:
    """With the columns that its effects multiply."""
    columns, parts = [], []
    for part, design in zip(term.parts, term.designs, strict=True):
        check_choice("part", part, family.parts)
        design = jnp.ones((rows.size, 1)) if design is None else design
        if (
            design.ndim != 2
            or not design.shape[1]
            or not len(design) == len(term.groups) == rows.size
        ):
            raise ModelError(
                f"Random effects need a group for each of the {rows.size} rows, and designs of "
                f"rows × effects. These have the shapes {term.groups.shape} and {design.shape}."
            )
        columns.append(design.T.astype(rows.weights.dtype))
        parts += [part] * design.shape[1]
    sets = {
        "within_parts": [*map(term.parts.index, parts)],
        "all": [0] * len(parts),
        "none": [*range(len(parts))],
    }
    slopes = jnp.concatenate(columns)
    slopes = jnp.where((rows.weights == 0) & ~jnp.isfinite(slopes), 0, slopes)
    return Block((*parts,), Unstructured((*sets[term.correlation],)), term.levels), slopes


def _arrangement(blocks: tuple[Block, ...], terms: list[Random]) -> Arrangement:
    if not any(is_traced(term.groups) for term in terms):
        return arranged(blocks, [np.clip(np.asarray(t.groups), 0, t.levels - 1) for t in terms])
    # Nesting cannot be seen. To take the factors as crossed gives the same numbers more slowly.
    first, *others = sorted(range(len(blocks)), key=lambda k: -blocks[k].count * blocks[k].rank)
    return Arrangement((first,), (*others,))


def with_effects(
    family: Family, rows: Rows, terms: list[Random], quadrature: int | None
) -> tuple[Latent, Rows]:
    """A row that has weight and no valid level gets a weight of NaN."""
    if quadrature is not None and check_integer("quadrature", quadrature) > MOST_NODES:
        raise ModelError(f"quadrature can be at most {MOST_NODES}, not {quadrature}.")
    blocks, slopes = zip(*(_block(term, family, rows) for term in terms), strict=True)
    model = Latent(family, blocks, _arrangement(blocks, terms), nodes_for(blocks, quadrature))
    require_room_to_integrate(model, rows.size)
    codes = [jnp.clip(term.groups, 0, term.levels - 1).astype(jnp.int32) for term in terms]
    is_known = jnp.all(jnp.array([c == t.groups for c, t in zip(codes, terms, strict=True)]), 0)
    own = {part: jnp.asarray(design) for part, design in model.own_designs(rows.size).items()}
    return model, rows.replace(
        weights=jnp.where(is_known | (rows.weights == 0), rows.weights, jnp.nan),
        designs=rows.designs | own,
        context=Context(codes=(*codes,), slopes=slopes),
    )


def _prepared(
    model: Family, rows: Rows, coef: Coefficients
) -> tuple[DifferentiableLatent, Rows, Coefficients]:
    model, rows, units = in_own_units(model, rows)
    assert isinstance(model, Latent)
    return DifferentiableLatent.like(model), rows.prepared_for(model), coef / units


def integrated(model: Family, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
    """The log-likelihood."""
    model, rows, coef = _prepared(model, rows, coef)
    return model.log_likelihood(rows, coef)


def modes(
    model: Family, rows: Rows, coef: Coefficients
) -> tuple[Float[Array, "levels effects"], ...]:
    return DifferentiableLatent.modes(*_prepared(model, rows, coef))


def draw_with_effects(
    key: PRNGKeyArray, model: Family, rows: Rows, coef: Coefficients
) -> Float[Array, " rows"]:
    assert isinstance(model, Latent)
    with default_bits():
        return jnp.where(jnp.isnan(rows.weights), jnp.nan, draw_rows(model, rows, coef, key)[0])
