"""Those covariances of latent effects that a factorization of their precision gives cheaply.

They are the entries of the inverse at which the precision is not zero (Takahashi, Fagan and Chen,
1973), and so those between the effects that meet in a row.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from zijax.features.mixed.precision import BlockDesign, Bordered, Factor, Nested, Tridiagonal
from zijax.numerics.autoregression import recur
from zijax.numerics.groups import earlier, later, look_up
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.taylor import contract


def _of_nested(factor: Nested) -> Float[Array, "effects effects levels"]:
    """For each level of the first block: of its own effects, and those of the levels around it."""
    known = xp.zeros((0, 0, factor.pivots[-1].shape[1]), factor.pivots[-1].dtype)
    for k in reversed(range(len(factor.pivots))):
        known = look_up(known, factor.parents[k]) if len(known) else known
        for pivot, column in zip(factor.pivots[k][::-1], factor.columns[k][::-1], strict=True):
            across = -contract(known, column) if len(column) else column
            top = xp.concatenate([(1 / pivot - contract(across, column))[None], across])
            known = xp.concatenate([top[None], xp.concatenate([across[:, None], known], axis=1)])
    return known


def _of_sparse(factor: Nested | Tridiagonal) -> Float[Array, "effects effects levels"]:
    if isinstance(factor, Nested):
        return _of_nested(factor)
    return recur(later(factor.ratios) ** 2, 1 / factor.pivots, True)[None, None]


def _places(links: Sequence[BlockDesign], codes: Sequence[Array]) -> Int[Array, "effects each"]:
    """Where the effects of these levels lie in the flat vector of all these blocks' effects."""
    places, start = [], 0
    for link, own in zip(links, codes, strict=True):
        size, count = link.shape
        places.append(start + count * np.arange(size)[:, None] + xp.clip(own, 0, count - 1))
        start += size * count
    return xp.concatenate(places)


def by_row(factor: Factor, links: Sequence[BlockDesign]) -> Float[Array, "effects effects rows"]:
    """Between all the standardized effects of each row."""
    if not isinstance(factor, Bordered):
        return look_up(_of_sparse(factor), links[0].codes)
    levels = [xp.arange(links[0].shape[1])]
    for parents in factor.inner.parents:
        levels.append(look_up(parents, levels[-1]))
    own, others = links[: len(levels)], links[len(levels) :]
    spread, places = factor.inverse @ factor.solved, _places(own, levels)
    added = xp.einsum("cil,cjl->ijl", factor.solved[:, places], spread[:, places])
    sparse = look_up(_of_sparse(factor.inner) + added, own[0].codes)
    inner, outer = look_up(places, own[0].codes), _places(others, [link.codes for link in others])
    across, dense = -spread[outer[:, None], inner], factor.inverse[outer[:, None], outer]
    top = xp.concatenate([sparse, across.swapaxes(0, 1)], axis=1)
    return xp.concatenate([top, xp.concatenate([across, dense], axis=1)])


def along_series(factor: Factor) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
    """Each state's variance, and its covariance with the state before."""
    if isinstance(factor, Bordered):
        (variances, beside), solved = along_series(factor.inner), factor.solved
        spread = factor.inverse @ solved
        added = (xp.sum(spread * other, axis=0) for other in (solved, earlier(solved)))
        return variances + next(added), beside + next(added)
    assert isinstance(factor, Tridiagonal)
    variances = _of_sparse(factor)[0, 0]
    return variances, -factor.ratios * variances
