"""How many of the fixed effects are free, and which sums of them the data determine."""

import numpy as np
from jaxtyping import Bool

from zijax.features.absorbed.design import AbsorbedFactor, EffectDesign, Effects
from zijax.features.absorbed.system import least_squares, own_blocks
from zijax.formula.columns import Numbers

_MOST_IN_A_MATRIX = 4000
_TINY = 1e-9
_LINKS = 10


def _of_part(design: EffectDesign, part: str, counted: Bool[np.ndarray, " rows"]) -> EffectDesign:
    """The largest factor comes first."""
    factors, rows = [], slice(None) if counted.all() else counted
    for codes, count, parts, slopes in design.factors:
        own = [v if v is None else v[rows] for p, v in zip(parts, slopes, strict=True) if p == part]
        factors += [AbsorbedFactor(codes[rows], count, [part] * len(own), own)] * bool(own)
    return EffectDesign(sorted(factors, key=lambda factor: -factor.size))


def _spectra(factor: AbsorbedFactor) -> tuple[Numbers, Numbers]:
    """Of each level's own cross-products. An eigenvalue that is only rounding is 0."""
    part = factor.parts[0]
    blocks = own_blocks(factor, {(part, part): np.ones(len(factor.codes))})
    sizes, axes = (blocks[:, 0], 1 + 0 * blocks) if blocks.shape[1] == 1 else np.linalg.eigh(blocks)
    return np.where(sizes > _TINY * sizes[:, -1:], sizes, 0), axes


def _connected_sets(one: AbsorbedFactor, other: AbsorbedFactor) -> int:
    """Of the levels that have rows."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def count(step: int) -> tuple[int, int]:
        ends = one.codes[::step], other.codes[::step] + one.levels
        links = coo_array((np.ones(len(ends[0]), bool), ends), (size, size))
        total, labels = connected_components(links, directed=False)
        return total, int(np.count_nonzero(np.bincount(labels[ends[0]])))

    size = one.levels + other.levels
    # A few rows for each level usually connect them all.
    step = len(one.codes) // (_LINKS * size)
    return 1 if step > 2 and count(step)[0] == 1 else count(1)[1]


def _rank_beside_first(design: EffectDesign) -> int:
    """Of the other factors' columns, less what the first factor explains of them."""
    from scipy import sparse
    from scipy.linalg.lapack import dpstrf

    first, *others = design.factors
    size, (sizes, axes) = len(first.codes), _spectra(first)

    def matrix(factor: AbsorbedFactor, values: Numbers) -> sparse.csr_array:
        return sparse.csr_array((values, factor.codes, np.arange(size + 1)), (size, factor.levels))

    def columns(factor: AbsorbedFactor) -> list[Numbers]:
        return [factor.times(k, np.ones(size)) for k in range(len(factor.parts))]

    rest = sparse.hstack([matrix(own, values) for own in others for values in columns(own)], "csr")
    gram = (rest.T @ rest).toarray()
    units = 1 / np.sqrt(np.where(np.diagonal(gram) > 0, np.diagonal(gram), 1))
    axes = axes / np.sqrt(np.where(sizes > 0, sizes, np.inf))[:, None]
    for axis in axes.T:  # the first factor's columns, made orthonormal within each level
        values = sum(own[first.codes] * x for own, x in zip(axis, columns(first), strict=True))
        shared = matrix(first, np.asarray(values)).T @ rest
        gram -= (shared.T @ shared).toarray()
    gram *= units * units[:, None]
    return int(dpstrf(gram, tol=_TINY)[2]) if gram.max() > _TINY else 0


def count_effects(design: EffectDesign, counted: Bool[np.ndarray, " rows"]) -> tuple[int, bool]:
    """The rank of their design, and whether that is exact and not only an upper bound."""
    total, is_exact = 0, True
    for own in (_of_part(design, part, counted) for part in design.parts):
        alone = [int(np.count_nonzero(_spectra(factor)[0])) for factor in own.factors]
        is_simple = len(alone) == 1 or [len(f.parts) for f in own.factors] == [1, 1]
        is_simple &= len(alone) == 1 or all(f.slopes[0] is None for f in own.factors)
        if not is_simple and own.size - own.factors[0].size <= _MOST_IN_A_MATRIX:
            total += alone[0] + _rank_beside_first(own)
            continue
        # Each connected set of two factors' levels makes one of their intercepts redundant.
        levelled = [f for f in own.factors if any(slope is None for slope in f.slopes)]
        shared = [
            max(_connected_sets(a, b) for a in levelled[:k]) for k, b in enumerate(levelled) if k
        ]
        total, is_exact = total + sum(alone) - sum(shared), is_exact and is_simple
    return total, is_exact


def unseen_direction(design: EffectDesign, free: dict[str, Bool[np.ndarray, " rows"]]) -> Effects:
    """A change of the effects that moves none of these rows, and nearly surely all others."""
    anywhere = np.random.default_rng(0).uniform(1, 2, design.size)
    weights = {part: 1.0 * own for part, own in free.items()}
    moved = {part: weights[part] * own for part, own in design.combine(anywhere).items()}
    return anywhere - least_squares(design, weights).solve(design.sums(moved), 1e-12)
