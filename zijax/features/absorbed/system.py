"""Linear equations in the fixed effects, whose matrix is their information.

The factor with the most effects is eliminated level by level. Conjugate gradients solve for the
others, with the inverse of each level's own block as the preconditioner. Where that is slow because
the levels form a chain, the Cholesky factor of their band takes its place.
"""

from collections.abc import Mapping
from itertools import combinations, combinations_with_replacement, product

import numpy as np
from jaxtyping import Float

from zijax.features.absorbed.band import Band
from zijax.features.absorbed.design import AbsorbedFactor, ByLevel, EffectDesign, Effects
from zijax.formula.columns import Numbers
from zijax.numerics.threads import on_cores

Weights = Mapping[tuple[str, str], Numbers]
"""Each row's information on two predictors, in both orders. A pair that is left out has none."""
Blocks = Float[np.ndarray, "levels columns columns"]

_LONGEST_STEP = 3.0
_SINGULAR = 1e-10
_SLOW = 200
_MOST_ITERATIONS = 20_000


def own_blocks(factor: AbsorbedFactor, weights: Weights) -> Blocks:
    width = len(factor.parts)
    blocks = np.zeros((factor.levels, width, width))
    for i, j in combinations_with_replacement(range(width), 2):
        if (own := weights.get((factor.parts[i], factor.parts[j]))) is not None:
            blocks[:, i, j] = blocks[:, j, i] = factor.sums(factor.times(i, factor.times(j, own)))
    return blocks


def _made_positive(blocks: Blocks, gradient: Float[np.ndarray, "levels columns"]) -> list[Blocks]:
    """With their pseudo-inverses. A level that would step far, or downhill, gets more curvature."""
    pull = np.abs(gradient) / _LONGEST_STEP
    sizes = np.maximum(np.abs(np.diagonal(blocks, axis1=1, axis2=2)), pull)
    units = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=sizes > 1e-100)
    if blocks.shape[1] == 1:
        return [sizes[..., None], units[..., None] ** 2]
    scaled, places = blocks * units[:, None] * units[..., None], np.arange(blocks.shape[1])
    scaled[:, places, places] = units > 0
    curvatures, axes = np.linalg.eigh(scaled)
    directions, is_regular = axes * units[..., None], np.abs(curvatures) > _SINGULAR
    pull = np.abs(np.einsum("lc,lcd->ld", gradient, directions)) * np.abs(directions).max(axis=1)
    curvatures = np.maximum(np.abs(curvatures), is_regular * pull / _LONGEST_STEP)
    inverses = np.divide(1, curvatures, out=np.zeros_like(pull), where=is_regular)
    axes = axes * np.sqrt(sizes)[..., None]
    return [axes * curvatures[:, None] @ axes.mT, directions * inverses[:, None] @ directions.mT]


def flat_direction(design: EffectDesign, weights: Weights) -> Effects:
    """Within each level, a direction that Newton's step leaves out for lack of curvature."""
    found = np.zeros(design.size)
    for factor, own in zip(design.factors, design.by_factor(found), strict=True):
        if len(factor.parts) == 1:
            continue
        blocks = own_blocks(factor, weights)
        sizes = np.abs(np.diagonal(blocks, axis1=1, axis2=2))
        units = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=sizes > 1e-100)
        curvatures, axes = np.linalg.eigh(blocks * units[:, None] * units[..., None])
        flat = np.einsum("lcd,ld->cl", axes, 1.0 * (np.abs(curvatures) <= _SINGULAR)) * units.T
        np.divide(flat, np.abs(flat).max(axis=0), out=own, where=flat != 0)
    return found


def _times(blocks: Blocks, vectors: ByLevel) -> ByLevel:
    if blocks.shape[1] == 1:
        return blocks[:, 0] * vectors
    return np.einsum("lij,jle->ile", blocks, vectors)


def _products(first: list[ByLevel], second: list[ByLevel]) -> Float[np.ndarray, " each"]:
    return np.sum([np.einsum("cle,cle->e", a, b) for a, b in zip(first, second, strict=True)], 0)


class EffectSystem:
    def __init__(self, design: EffectDesign, weights: Weights, gradient: Effects | None = None):
        """With a `gradient`, the matrix is changed where Newton's step for it would be too long."""
        factors, self.design = design.factors, design
        self.band: Band | None = None
        self.largest = int(np.argmax([factor.size for factor in factors]))
        self.others = [place for place in range(len(factors)) if place != self.largest]
        slopes = design.by_factor(np.zeros(design.size) if gradient is None else gradient)
        self.blocks, self.inverses = zip(
            *(
                _made_positive(own_blocks(factor, weights), own.T)
                for factor, own in zip(factors, slopes, strict=True)
            ),
            strict=True,
        )
        # Each row is an entry of these matrices. To sort and merge them would take longer.
        self.links: list[list[tuple]] = [[] for _ in factors]
        for (f, one), (g, other) in combinations(enumerate(factors), 2):
            for (i, a), (j, b) in product(enumerate(one.parts), enumerate(other.parts)):
                if (a, b) in weights:
                    entries = one.times(i, other.times(j, weights[a, b]))
                    link, transposed = design.links(f, g, entries)
                    self.links[f].append((i, g, j, link))
                    self.links[g].append((j, f, i, transposed))

    def _from_others(self, place: int, vectors: Mapping[int, ByLevel], like: ByLevel) -> ByLevel:
        """What the other factors' vectors contribute to the equations of this one."""
        found = np.zeros_like(like)
        products = [
            (link, vectors[other][its, :, k], found[column, :, k])
            for column, other, its, link in self.links[place]
            if other in vectors
            for k in range(found.shape[-1])
        ]
        terms = on_cores(lambda own: own[0] @ own[1], products, self.design.is_long)
        for (*_, total), term in zip(products, terms, strict=True):
            total += term
        return found

    def times(self, effects: Float[np.ndarray, "effects each"]) -> Effects:
        found, vectors = np.empty_like(effects), dict(enumerate(self.design.by_factor(effects)))
        for f, own in enumerate(self.design.by_factor(found)):
            own[:] = _times(self.blocks[f], vectors[f]) + self._from_others(f, vectors, own)
        return found

    def _reduced_times(self, given: list[ByLevel], like: ByLevel) -> list[ByLevel]:
        vectors = dict(zip(self.others, given, strict=True))
        pushed = self._from_others(self.largest, vectors, like)
        vectors[self.largest] = -_times(self.inverses[self.largest], pushed)
        return [
            _times(self.blocks[f], vectors[f]) + self._from_others(f, vectors, vectors[f])
            for f in self.others
        ]

    def _by_level(self, vectors: list[ByLevel]) -> list[ByLevel]:
        return [_times(self.inverses[f], v) for f, v in zip(self.others, vectors, strict=True)]

    def _band(self) -> Band | None:
        places = self.design.by_factor(np.arange(self.design.size))
        entries = [
            (blocks[:, i, j], own[i], own[j])
            for blocks, own in zip(self.blocks, places, strict=True)
            for i, j in np.ndindex(blocks.shape[1:])
        ]
        entries += [
            (link.data, own[i][link.row], places[other][j][link.col])
            for links, own in zip(self.links, places, strict=True)
            for i, other, j, link in links
        ]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return Band.of(values, rows, columns, self.design.size)

    def _preconditioned(self, vectors: list[ByLevel]) -> list[ByLevel]:
        if self.band is None:
            return self._by_level(vectors)
        right = np.zeros((self.design.size, vectors[0].shape[-1]))
        for f, own in zip(self.others, vectors, strict=True):
            self.design.by_factor(right)[f][:] = own
        found = self.design.by_factor(self.band.solve(right))
        return [found[f] for f in self.others]

    def _solve_reduced(
        self, left: list[ByLevel], like: ByLevel, least: Float[np.ndarray, " each"]
    ) -> tuple[list[ByLevel], bool]:
        found, direction = [*map(np.zeros_like, left)], self._preconditioned(left)
        size = _products(left, direction)
        is_open = _products(left, self._by_level(left)) > least
        for iteration in range(_MOST_ITERATIONS):
            if not is_open.any():
                return found, True
            if iteration == _SLOW and self.band is None and (band := self._band()):
                self.band = band
                direction = self._preconditioned(left)
                size = _products(left, direction)
            image = self._reduced_times(direction, like)
            alone = [_times(self.blocks[f], v) for f, v in zip(self.others, direction, strict=True)]
            curvature, usual = _products(direction, image), _products(direction, alone)
            # Where the function is flat or curves up, what has been found still leads uphill.
            is_curved = curvature > 1e-13 * usual
            length = np.divide(size, curvature, out=0 * size, where=is_open & is_curved)
            length[is_open & (curvature < -_SINGULAR * usual)] = iteration == 0
            found = [x + length * v for x, v in zip(found, direction, strict=True)]
            left = [r - length * v for r, v in zip(left, image, strict=True)]
            steepest, before = self._preconditioned(left), size
            size = _products(left, steepest)
            residual = size if self.band is None else _products(left, self._by_level(left))
            is_open &= is_curved & (residual > least)
            kept = np.divide(size, before, out=0 * size, where=is_open)
            direction = [z + kept * v for z, v in zip(steepest, direction, strict=True)]
        return found, False

    def solve(self, right: Effects, tolerance: float) -> Effects:
        """One of the solutions, since the effects of several factors are never unique.

        It is NaN if the residual did not fall to this share of the right side.
        """
        given = self.design.by_factor(right.reshape(len(right), -1))
        alone = [_times(inverse, own) for inverse, own in zip(self.inverses, given, strict=True)]
        first, found = given[self.largest], {self.largest: alone[self.largest]}
        if self.others:
            left = [given[f] - self._from_others(f, found, given[f]) for f in self.others]
            least = tolerance**2 * _products(given, alone)
            rest, is_solved = self._solve_reduced(left, first, least)
            if not is_solved:
                return np.full_like(right, np.nan)
            found = dict(zip(self.others, rest, strict=True))
            first = first - self._from_others(self.largest, found, first)
            found[self.largest] = _times(self.inverses[self.largest], first)
        return np.concatenate([found[f].ravel() for f in sorted(found)]).reshape(right.shape)


def least_squares(design: EffectDesign, weights: Mapping[str, Numbers]) -> EffectSystem:
    """For regressions on the effects' design, with these weights in each part."""
    return EffectSystem(design, {(part, part): own for part, own in weights.items()})
