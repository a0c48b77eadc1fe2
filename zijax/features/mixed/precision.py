"""Factorizations of the precision of latent effects, which follow its sparsity.

A vector of effects is a list with an array for each block. With `repair`, a factorization is that
of a positive definite matrix nearby, which still gives an uphill step.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zijax.compilation.host import on_host
from zijax.compilation.jit import quick_jit
from zijax.compilation.target import current_target
from zijax.numerics import linear, loops
from zijax.numerics.autoregression import recur
from zijax.numerics.groups import Codes, earlier, later, look_up, one_for_each, sum_by
from zijax.numerics.library import xp
from zijax.numerics.panels import states_by_series
from zijax.numerics.types import Array
from zijax.solvers.taylor import Stack, contract

Effects = list[Float[Array, "effects levels"]]
Curvatures = Sequence[Stack]
PINNED = 1e12
"""A prior precision that holds a standardized effect where it is."""
_LEAST_PIVOT = 1e-2


class BlockDesign(NamedTuple):
    """How a block's standardized effects enter the rows."""

    root: Float[Array, "effects standardized"]
    """Takes them to the coefficients of the slopes."""
    slopes: Float[Array, "effects rows"]
    places: list[int]
    """Of each effect's part, among the random parts."""
    codes: Codes
    prior: Float[Array, "effects effects levels"]
    """The diagonal blocks of its prior precision."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.prior.shape[1:]


def mixed(matrix: Array, vectors: Array) -> Array:
    """A small matrix times the first axis."""
    if on_host() and len(vectors) > 2:
        return (matrix @ vectors.reshape(len(vectors), -1)).reshape(-1, *vectors.shape[1:])
    return contract(matrix.T.reshape(*matrix.T.shape, *[1] * (vectors.ndim - 1)), vectors)


def summed(
    left: BlockDesign, curvatures: Curvatures, right: BlockDesign, add_up: Callable
) -> Array:
    """Z' W Z for the standardized effects: left effects, right effects, and the sums' own axes."""

    @cache
    def cell(i: int, j: int) -> Array:
        if left is right and i > j:
            return cell(j, i)
        return add_up(
            left.slopes[i] * right.slopes[j] * curvatures[left.places[i]][right.places[j]]
        )

    cells = xp.array([[cell(i, j) for i in range(len(left.root))] for j in range(len(right.root))])
    return mixed(left.root.T, mixed(right.root.T, cells).swapaxes(0, 1))


def _repaired(pivot: Array, repair: bool) -> Array:
    return xp.maximum(xp.abs(pivot), _LEAST_PIVOT) if repair else pivot


def eliminate(matrices: Array, count: int, repair: bool = False) -> tuple[Array, list, Array]:
    """`count` steps of LDL' on many small matrices: the pivots, L's columns, and what is left."""
    pivots, columns = [], []
    for _ in range(count):
        pivots.append(_repaired(matrices[0, 0], repair))
        columns.append(matrices[1:, 0] / pivots[-1])
        matrices = matrices[1:, 1:] - columns[-1][:, None] * matrices[0, 1:]
    return xp.stack(pivots), columns, matrices


def _shortened(link: BlockDesign) -> BlockDesign:
    """The same predictors from fewer slopes, if a reduced rank allows that."""
    parts, (size, rank) = sorted(set(link.places)), link.root.shape
    if len(parts) * rank >= size:
        return link
    enters = np.equal.outer(parts, link.places)[..., None]
    return link._replace(
        root=xp.concatenate([xp.eye(rank, dtype=link.root.dtype)] * len(parts)),
        slopes=xp.concatenate([mixed((own * link.root).T, link.slopes) for own in enters]),
        places=[part for part in parts for _ in range(rank)],
    )


def own_matrices(links: Sequence[BlockDesign], curvatures: Curvatures) -> Array:
    """For each level of the first block, what its rows say of all these blocks' effects."""
    links = [*map(_shortened, links)]
    whole = links[0]._replace(
        root=xp.block_diag(*(link.root for link in links)),
        slopes=xp.concatenate([link.slopes for link in links]),
        places=[place for link in links for place in link.places],
    )
    return summed(whole, curvatures, whole, lambda v: sum_by(v, whole.codes, whole.shape[1]))


class Nested(NamedTuple):
    """Blocks of which each lies within the next. Eliminating them in that order fills nothing."""

    pivots: Effects
    columns: list[list[Array]]
    parents: list[Codes]

    @classmethod
    def of(cls, links: Sequence[BlockDesign], matrices: Array, repair: bool = False) -> "Nested":
        found = cls([], [], [])
        for link, outer in zip(links, [*links[1:], None], strict=True):
            size, count = link.shape
            pivots, columns, matrices = eliminate(
                xp.add_at(matrices, np.s_[:size, :size], link.prior), size, repair
            )
            found.pivots.append(pivots)
            found.columns.append(columns)
            if outer is not None:
                found.parents.append(one_for_each(outer.codes, link.codes, count))
                matrices = sum_by(matrices, found.parents[-1], outer.shape[1])
        return found

    @property
    def log_sizes(self) -> list[Array]:
        """Each level's share of the log-determinant."""
        return [xp.sum(xp.log(pivots), axis=0) for pivots in self.pivots]

    def _backwards(self, scaled: Effects) -> Effects:
        found: Effects = []
        known = scaled[-1][:0]
        for k in reversed(range(len(scaled))):
            known = look_up(known, self.parents[k]) if found else known
            for own, column in zip(scaled[k][::-1], self.columns[k][::-1], strict=True):
                known = xp.concatenate([(own - contract(column, known))[None], known])
            found.insert(0, known[: len(scaled[k])])
        return found

    def solve(self, vector: Effects) -> Effects:
        scaled: Effects = []
        left = xp.zeros((sum(map(len, vector)), *vector[0].shape[1:]), vector[0].dtype)
        for k, own in enumerate(vector):
            left = sum_by(left, self.parents[k - 1], own.shape[-1]) if k else left
            left, heads = xp.add_at(left, slice(len(own)), own), []
            for column in self.columns[k]:
                heads.append(left[0])
                left = left[1:] - column * left[0]
            scaled.append(xp.stack(heads) / self.pivots[k])
        return self._backwards(scaled)

    def solve_each(self, vectors: Effects) -> Effects:
        """Of several vectors, which lie along a middle axis."""
        pivots, columns = jax.tree.map(lambda array: array[:, None], (self.pivots, self.columns))
        return Nested(pivots, columns, self.parents).solve(vectors)

    def spread(self, noise: Effects) -> Effects:
        """From standard normal noise to a vector of this precision."""
        return self._backwards([z * xp.rsqrt(p) for z, p in zip(noise, self.pivots, strict=True)])


def _pivot(repair: bool, last: Array, now: tuple[Array, Array]) -> Array:
    return _repaired(now[0] - now[1] ** 2 / last, repair)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pivots_by_series(repair: bool, now: tuple[Array, Array]) -> Array:
    step = partial(_pivot, repair)
    return step(states_by_series(step, now, xp.ones_like(now[0]), now[1] == 0), now)


@_pivots_by_series.defjvp
def _pivots_rule(repair: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A change of the pivots solves a linear recurrence."""
    pivots, step = _pivots_by_series(repair, *primals), partial(_pivot, repair)
    last = earlier(pivots, 1)
    slopes = jax.jvp(lambda last: step(last, *primals), (last,), (xp.ones_like(last),))[1]
    return pivots, recur(slopes, jax.jvp(partial(step, last), primals, tangents)[1])


@partial(quick_jit, static_argnums=2)
def _tridiagonal(diagonal: Array, beside: Array, repair: bool) -> tuple[Array, Array]:
    if not current_target().is_cpu:
        pivots = _pivots_by_series(repair, (diagonal, beside))
        return pivots, beside / earlier(pivots, 1)

    def step(last: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        pivot = _pivot(repair, last, now)
        return pivot, (pivot, now[1] / last)

    return loops.scan(step, xp.ones((), diagonal.dtype), (diagonal, beside))[1]


class Tridiagonal(NamedTuple):
    """One effect, whose levels each touch the one before."""

    pivots: Float[Array, " levels"]
    ratios: Float[Array, " levels"]

    @classmethod
    def of(cls, diagonal: Array, beside: Array, repair: bool = False) -> "Tridiagonal":
        return cls(*_tridiagonal.if_host(diagonal, beside, repair))

    @property
    def parents(self) -> list[Codes]:
        return []

    @property
    def log_sizes(self) -> list[Array]:
        return [xp.log(self.pivots)]

    def solve(self, vector: Effects) -> Effects:
        return [recur(-later(self.ratios), recur(-self.ratios, vector[0]) / self.pivots, True)]

    def solve_each(self, vectors: Effects) -> Effects:
        return self.solve(vectors)

    def spread(self, noise: Effects) -> Effects:
        return [recur(-later(self.ratios), noise[0] * xp.rsqrt(self.pivots), True)]


def _crossing(
    left: BlockDesign, curvatures: Curvatures, right: BlockDesign
) -> Float[Array, "left right"]:
    empty = xp.zeros((left.shape[1], right.shape[1]), left.root.dtype)
    found = summed(left, curvatures, right, partial(xp.add_at, empty, (left.codes, right.codes)))
    return found.swapaxes(1, 2).reshape(np.prod(left.shape), -1)


def _dense_prior(link: BlockDesign) -> Float[Array, "effects effects"]:
    identity = xp.eye(link.shape[1], dtype=link.prior.dtype)
    return (link.prior.transpose(0, 2, 1)[..., None] * identity[:, None]).reshape(
        2 * (np.prod(link.shape),)
    )


def _flat(vector: Effects) -> Array:
    return xp.concatenate([effects.ravel() for effects in vector])


def _shaped(flat: Array, like: Sequence[Array | BlockDesign]) -> Effects:
    pieces = xp.split(flat, np.cumsum([np.prod(one.shape) for one in like])[:-1])
    return [piece.reshape(one.shape) for piece, one in zip(pieces, like, strict=True)]


def _solve_lines(inner: Nested | Tridiagonal, lines: Array, links: Sequence[BlockDesign]) -> Array:
    """Each line is a flat vector of these blocks' effects."""
    pieces = xp.split(lines, np.cumsum([np.prod(link.shape) for link in links])[:-1], axis=1)
    pairs = zip(pieces, links, strict=True)
    solved = inner.solve_each([p.reshape(-1, *link.shape).swapaxes(0, 1) for p, link in pairs])
    return xp.concatenate([own.swapaxes(0, 1).reshape(len(lines), -1) for own in solved], axis=1)


class Bordered(NamedTuple):
    """Sparse blocks, and others that cross them, whose Schur complement is dense."""

    inner: Nested | Tridiagonal
    solved: Float[Array, "crossing inner"]
    inverse: Float[Array, "crossing crossing"]
    log_size: Float[Array, ""]

    @classmethod
    def of(
        cls,
        inner: Nested | Tridiagonal,
        own: Sequence[BlockDesign],
        others: Sequence[BlockDesign],
        curvatures: Curvatures,
        repair: bool,
    ) -> "Bordered":
        border = xp.block([[_crossing(a, curvatures, b) for b in own] for a in others])
        solved = _solve_lines(inner, border, own)
        corner = xp.block([[_crossing(a, curvatures, b) for b in others] for a in others])
        schur = corner + xp.block_diag(*map(_dense_prior, others)) - solved @ border.T
        fixed = xp.stop_gradient(schur.real)
        inverse, log_size = linear.invert_positive(fixed)
        if repair:
            inverse = loops.cond(
                xp.isnan(log_size), partial(_repaired_inverse, fixed), lambda: inverse
            )
        if on_host() and not np.iscomplexobj(schur):
            return cls(inner, solved, inverse, log_size)
        if on_host():
            change = inverse @ schur.imag
            stepped = inverse - 1j * (change @ inverse), log_size + 1j * np.trace(change)
            return cls(inner, solved, *stepped)
        # The log-determinant to second order, which keeps autodiff out of LAPACK.
        change = inverse @ (schur - fixed)
        log_size = log_size + xp.trace(change) - xp.sum(change * change.T) / 2
        return cls(inner, solved, inverse, log_size)

    @property
    def log_sizes(self) -> list[Array]:
        first, *others = self.inner.log_sizes
        return [xp.add_at(first, 0, self.log_size), *others]

    def _completed(self, inner: Effects, crossing: Array, like: Effects) -> Effects:
        return _shaped(xp.concatenate([_flat(inner) - crossing @ self.solved, crossing]), like)

    def solve(self, vector: Effects) -> Effects:
        count = len(self.inner.log_sizes)
        crossing = self.inverse @ (_flat(vector[count:]) - self.solved @ _flat(vector[:count]))
        return self._completed(self.inner.solve(vector[:count]), crossing, vector)

    def spread(self, noise: Effects) -> Effects:
        count, root = len(self.inner.log_sizes), linear.cholesky(self.inverse)
        return self._completed(self.inner.spread(noise[:count]), root @ _flat(noise[count:]), noise)


def _repaired_inverse(matrix: Array) -> Array:
    sizes, axes = linear.eigh(matrix)
    return axes / _repaired(sizes, True) @ axes.T


Factor = Nested | Tridiagonal | Bordered
