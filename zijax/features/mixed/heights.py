"""The sum over the quadrature nodes in a fused program, in a form that is cheap to differentiate.

Autodiff takes the Hessian a column at a time. If each column went over every row at every node,
that would take several times as long as the densities do. So the rows' derivatives are summed over
each group once, and the columns go over the groups.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from zijax.features.mixed.effects import Block
from zijax.features.mixed.expansion import Expansion, NormalApproximation
from zijax.features.mixed.nodes import Placement
from zijax.features.mixed.precision import mixed
from zijax.models.dependent import ByUnit
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import dense
from zijax.numerics.groups import look_up, sum_by
from zijax.numerics.types import Array
from zijax.solvers.taylor import Taylor

AtNodes = Float[Array, "effects nodes groups"]


def has_large_groups(rows: Rows, block: Block) -> bool:
    """Whether the groups' sums take less room than the rows' own derivatives."""
    return (1 + block.size) * rows.width * block.count <= 4 * rows.size


def _effects_at(placed: Placement, points: np.ndarray) -> AtNodes:
    return jax.vmap(lambda point: placed.at(point)[0], out_axes=1)(points)


def sum_over_nodes(
    rows: Rows,
    expansion: Expansion,
    posterior: Callable[[Coefficients], NormalApproximation],
    rule: tuple[np.ndarray, np.ndarray],
    at_nodes: Taylor,
    coef: Coefficients,
) -> Callable[[Coefficients], ByUnit]:
    """Each group's log-likelihood, exact up to its second derivatives at `coef`."""
    parts, centre, (points, log_weights) = expansion.parts, posterior(coef), rule
    (link,) = centre.field.links
    designs = [rows.designs[part] for part in parts]
    columns = [(a, jnp.ones((1, 1)) if x is None else dense(x)) for a, x in enumerate(designs)]
    width, size = sum(len(x) for _, x in columns), len(link.root)
    places = [parts.index(expansion.random[place]) for place in link.places]
    slopes = list(zip(places, link.slopes[:, None], strict=True))
    columns += slopes

    def by_group(local: Taylor) -> Float[Array, "sums groups"]:
        first = [local.first[a] * x for a, x in columns]
        across = [local.second[a][b] * z * x for b, z in slopes for a, x in columns]
        terms = jnp.concatenate([local.value[None], *first, *across])
        return sum_by(terms, link.codes, link.shape[1])

    sums = lax.map(by_group, at_nodes).swapaxes(0, 1)
    value, first, across = sums[0], sums[1 : 1 + width + size], sums[1 + width + size :]
    across = across.reshape(size, width + size, *value.shape)

    def heights(value: Array, effects: AtNodes) -> Float[Array, "nodes groups"]:
        return value - jnp.sum(effects**2, axis=0) / 2 + log_weights[:, None]

    # Only the mean over the nodes of the curvature in the coefficients enters the sum's Hessian.
    shares = jax.nn.softmax(heights(value, _effects_at(Placement.of(centre), points)), axis=0)
    by_row, zero = look_up(shares, link.codes), jnp.zeros_like(rows.weights)
    mean_second = jax.tree.map(lambda second: jnp.sum(by_row * second, axis=0), at_nodes.second)
    bend = Taylor(zero, [zero] * len(parts), mean_second)

    def by_unit(coef: Coefficients) -> ByUnit:
        found = posterior(coef)
        effects = _effects_at(placed := Placement.of(found), points)
        own, fixed = (
            moved - lax.stop_gradient(moved)
            for moved in (mixed(found.field.links[0].root, effects), coef[:width, None, None])
        )
        slopes = first[width:] + jnp.sum(across[:, :width] * fixed, axis=1)
        slopes += jnp.sum(across[:, width:] * own, axis=1) / 2
        moved = value + jnp.sum(first[:width] * fixed, axis=0) + jnp.sum(slopes * own, axis=0)
        total = jax.nn.logsumexp(heights(moved, effects), axis=0) - placed.factor.log_sizes[0] / 2
        return total + sum_by(bend.at(parts, found.eta), link.codes, link.shape[1])

    return by_unit
