"""Learn a design whose wide terms stay sparse. Its fit is that of the dense columns.

The solver gets plain indicators whatever the contrasts, and slopes that are centred and scaled
within each level. A transform leads back to the coefficients that the formula names.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from zijax.compilation.host import host
from zijax.formula.coding import Layout
from zijax.formula.columns import Column, Numbers, Selection
from zijax.formula.indicators import (
    Gathered,
    Indexed,
    Places,
    factors_in,
    has_contrasts,
    places_in,
    plain_values,
)
from zijax.formula.recoding import Recoding
from zijax.formula.redundancy import (
    MOST_DENSE,
    NullSpace,
    are_linked,
    gram_of,
    in_order,
    null_space,
)
from zijax.formula.scaling import Scaling
from zijax.formula.wide import Maker, Wide, WideScaling, made, narrow_places, unscaled_makers
from zijax.models.banded import Banded
from zijax.models.rows import combine
from zijax.models.stacked import Stacked
from zijax.parallel.padding import pad_all

_REDUNDANT = 1e-7  # as for dense columns
_COLLINEAR = 1e-8
"""A column with less of its squared length to itself needs the mending that dense columns get."""
_DENSE_VALUES = 2**27
"""It gets that if the dense design has no more values than this."""
_LARGEST = 1e100
_NEARLY_CONSTANT = 1e-5
"""The range of a full column, over its size. With much less, a Gram matrix takes it for none."""


class NeedsDense(Exception):
    """Only dense columns can give this design's fit, or its error. The argument says why."""


class _Scaled(NamedTuple):
    maker: Maker
    places: Places
    transform: sparse.csc_array
    """Its columns, as combinations of the user's."""


class _Learning:
    def __init__(
        self, layout: Layout, blocks: list[int], values: Mapping[str, Column], counted: Selection
    ):
        self.layout, self.blocks, self.values, self.counted = layout, blocks, values, counted
        self.identity = sparse.eye_array(layout.width, format="csc")
        self.places = places_in(layout)

    @cached_property
    def recoding(self) -> Recoding:
        return Recoding(self.layout)

    def _gathered(self, maker: Gathered, places: Places) -> _Scaled:
        matrix = maker.matrix(self.values)[:, self.counted]
        counts = np.diff(matrix.indptr)
        largest = abs(matrix).max(axis=1).toarray().ravel()
        _require_moderate(largest)
        full = matrix[counts == matrix.shape[1]].toarray()
        ranges = np.ptp(full, axis=1) / np.abs(full).max(axis=1)
        if np.any((ranges > 1e-12) & (ranges < _NEARLY_CONSTANT)):
            raise NeedsDense("a column varies little for its distance from zero")
        squares = matrix.multiply(matrix).sum(axis=1)
        scales = np.sqrt(np.divide(counts, squares, np.ones(len(counts)), where=counts > 0))
        transform = self.identity[:, places] @ sparse.diags_array(scales)
        return _Scaled(replace(maker, scales=scales), places, transform)

    def _indexed(self, maker: Indexed, places: Places, place: int, is_centred: bool) -> _Scaled:
        block, transform = self.layout.blocks[place][1], self.identity[:, places]
        if has_contrasts(self.layout, block):
            if (whole := self.recoding.indicators(block)) is None:
                raise NeedsDense("its contrasts need an intercept")
            transform = whole[:, places - self.places[place][0]]
        if not maker.numbers:
            return _Scaled(maker, places, transform)
        values = plain_values({t: self.values[t] for t, _ in maker.factors + maker.numbers})
        with np.errstate(over="ignore", invalid="ignore"):
            cells, x = (
                maker.cells(values)[self.counted],
                np.asarray(maker.product(values))[self.counted],
            )
        counts = np.maximum(np.bincount(cells, minlength=len(maker.scales)), 1)

        def mean(numbers: Numbers) -> Numbers:
            return np.bincount(cells, numbers, len(counts)) / counts

        _require_moderate(mean(np.abs(x)))
        levels = self.recoding.indicators(factors_in(self.layout, block)) if is_centred else None
        centres = np.zeros(len(counts)) if levels is None else mean(x)
        spreads = np.sqrt(mean((x - centres[cells]) ** 2))
        varies = spreads > _REDUNDANT * np.abs(centres)
        scales = 1 / np.where(varies, spreads, np.where(centres != 0, np.abs(centres), 1))
        has_column = maker.scales > 0
        if levels is not None:
            transform = transform - levels @ sparse.diags_array(centres[has_column])
        maker = replace(maker, scales=scales * (has_column & varies), centres=centres)
        return _Scaled(maker, places, transform @ sparse.diags_array(scales[has_column]))

    def scaled(self, is_centred: bool) -> list[_Scaled]:
        return [
            self._gathered(maker, places)
            if isinstance(maker, Gathered)
            else self._indexed(maker, places, place or 0, is_centred)
            for maker, places, place in unscaled_makers(self.layout, self.blocks)
        ]

    @cached_property
    def contrasts(self) -> np.ndarray:
        """Which of the user's columns the solver has as indicators, although they are not."""
        found = np.zeros(self.layout.width, bool)
        for place in self.blocks:
            found[self.places[place]] = has_contrasts(self.layout, self.layout.blocks[place][1])
        return found


def _require_moderate(sizes: Numbers) -> None:
    if not np.all((sizes == 0) | ((sizes > 1 / _LARGEST) & (sizes < _LARGEST))):
        raise NeedsDense("its values are too large or too small")


def _null_space(narrow: Numbers, wide: list[Banded], makers: list[Maker]) -> NullSpace:
    """Of two huge factors, it only finds the empty columns and asks whether they are linked."""
    kinds = [frozenset(getattr(own, "factors", ())) for own in makers]
    widths = [own.width for own in wide]
    free = kinds[np.argmax(widths)] or None
    rest = [k for k, kind in enumerate(kinds) if kind != free]
    rest.sort(key=widths.__getitem__)
    totals = itertools.accumulate(widths[k] for k in rest)
    left_out = [k for k, total in zip(rest, totals, strict=True) if total > MOST_DENSE]
    plain = [k for k, own in enumerate(makers) if kinds[k] and not getattr(own, "numbers", ())]
    for one, other in itertools.combinations(plain, 2):
        is_apart = {one, other} & {*left_out} and not kinds[one] & kinds[other]
        if is_apart and not are_linked(wide[one], wide[other]):
            raise NeedsDense("it is nested with another factor")
    owners = np.repeat(np.arange(1 + len(wide)), [len(narrow), *widths])
    is_checked = ~np.isin(owners - 1, left_out)
    checked = [own for k, own in enumerate(wide) if k not in left_out]
    vectors, least_share = null_space(gram_of(narrow, checked), owners[is_checked])
    identity = sparse.eye_array(len(owners), format="csc")
    found = [identity[:, is_checked] @ vectors]
    for k in left_out:
        used = np.bincount(wide[k].starts.ravel(), wide[k].values.ravel() != 0, widths[k])
        found.append(identity[:, np.flatnonzero(owners == k + 1)[used == 0]])
    return NullSpace(sparse.hstack(found, "csc"), least_share)


def _learned(
    learning: _Learning, narrow: Numbers, scaling: Scaling, penalized: list[int], is_centred: bool
) -> tuple[Stacked, WideScaling]:
    layout, identity, counted = learning.layout, learning.identity, learning.counted
    makers, places, transforms = map(list, zip(*learning.scaled(is_centred), strict=True))
    wide = [made(own, learning.values) for own in makers]
    free = narrow[: len(narrow) - len(penalized), counted]
    rows = Stacked(free, jax.tree.map(lambda array: array[..., counted], (*wide,)))
    vectors, least_share = _null_space(free, [*rows.wide], makers)
    may_be_dense = layout.width * narrow.shape[-1] <= _DENSE_VALUES
    if least_share < _COLLINEAR and may_be_dense:
        raise NeedsDense("it is nearly collinear with other columns")

    # From here on, each of the solver's columns stands at the place of the user's that it is from.
    others = narrow_places(layout, learning.blocks)
    dropped = others[list(scaling.redundant)]
    checked = np.concatenate([np.setdiff1d(others, [*dropped, *penalized]), *places])
    order = np.insert(checked, len(free), penalized)
    own = identity[:, others] @ sparse.csc_array(np.hstack([scaling.transform, scaling.relations]))
    kept_narrow = scaling.transform.shape[1]
    transform = sparse.hstack([own[:, :kept_narrow], *transforms, own[:, kept_narrow:]], "csc")
    transform = transform[:, np.argsort(np.r_[order, dropped])]
    vectors = sparse.hstack([identity[:, checked] @ vectors, identity[:, dropped]], "csc")
    redundant, relations = in_order(vectors)
    is_kept = np.ones(layout.width, bool)
    is_kept[redundant] = False
    if len(redundant):
        # The Gram matrix has lost half the digits, so the rows must confirm the relations.
        mix = (relations @ (1.5 + np.cos(np.arange(len(redundant)))))[checked]
        # Dense columns are judged by what is left of the redundant one, which is stricter.
        judged = mix * ~is_kept[checked] if may_be_dense else mix
        sizes = combine(np.abs(judged), jax.tree.map(np.abs, rows))
        if np.linalg.norm(combine(mix, rows)) > _REDUNDANT * np.linalg.norm(sizes):
            raise NeedsDense("it is nearly collinear with other columns")
    relations = sparse.csc_array(transform @ relations)
    if (
        transform[redundant][:, is_kept].count_nonzero()
        or relations[learning.contrasts].count_nonzero()
        or np.any((entries := relations.tocoo()).row > redundant[entries.col])
    ):
        raise NeedsDense("it has redundant columns, and contrasts or slopes that rest on those")

    makers = [own.keeping(is_kept[at]) for own, at in zip(makers, places, strict=True)]
    if not all(is_kept[at].all() for at in places):
        wide = [made(own, learning.values) for own in makers if own.width]
    is_narrow_kept = is_kept[order[:kept_narrow]]
    found = Wide(
        learning.blocks,
        scaling.transform[:, is_narrow_kept],
        tuple(own for own in makers if own.width),
        transform[:, order[is_kept[order]]],
        relations,
    )
    narrow = narrow if is_narrow_kept.all() else narrow[is_narrow_kept]
    design = Stacked(narrow, pad_all((*wide,), narrow.shape[-1]), found.factors)
    return design, WideScaling(found, tuple(redundant.tolist()))


def wide_design(
    layout: Layout,
    blocks: list[int],
    values: Mapping[str, Column],
    counted: Selection,
    narrow: Numbers,
    scaling: Scaling,
    penalized: list[int],
) -> tuple[Stacked, WideScaling]:
    """`narrow` and `scaling` are those of all but these `blocks`.

    The `penalized` columns are the last of those. A penalty determines them, so none is redundant.
    """
    learning = _Learning(layout, blocks, values, counted)
    has_slopes = any(
        0 < len(factors_in(layout, block)) < len(block)
        for _, block in map(layout.blocks.__getitem__, blocks)
    )
    with host():
        try:
            return _learned(learning, narrow, scaling, penalized, is_centred=True)
        except NeedsDense:
            if not has_slopes:
                raise
        # A slope may have been centred by an indicator that is redundant.
        return _learned(learning, narrow, scaling, penalized, is_centred=False)
