"""Write the indicators of some factors' cells in terms of the columns that a design has.

Both are first written in one basis. It has a component for each set of factors: the products of
their indicators, without the reference levels, times the term's numeric columns.
"""

import itertools
import math
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from zijax.formula.coding import Block, Coding, Layout
from zijax.formula.columns import Factor
from zijax.formula.indicators import factors_in, has_contrasts
from zijax.parallel.memory import require_memory


def _coordinates(coding: Coding, reduced: bool, kind: str) -> sparse.sparray:
    """Of a factor's columns: the value at the reference level, and each other level's excess.

    The kind "own" has its contrasts, and "indicators" has none. "inverse" undoes the latter.
    """
    count, others = len(coding.levels), coding.indices(True)
    if not count:
        return sparse.eye_array(coding.width)
    if kind == "own" and reduced and coding.contrast != "treatment":
        levels = Factor(np.array([coding.reference, *others]), coding.levels)
        values = np.array([coding.values(levels, index, True) for index in others]).T
        return sparse.csr_array(np.vstack([values[0], values[1:] - values[0]]))
    if reduced:
        return sparse.eye_array(count, count - 1, k=-1)
    found, rest = np.full(count - 1, -1.0), np.arange(1, count)
    down, across = (
        np.r_[0, rest, rest],
        np.r_[coding.reference, others, [coding.reference] * len(rest)],
    )
    if kind == "inverse":
        found, down, across = (
            -found,
            np.r_[0, rest, 0 * rest],
            np.r_[coding.reference, others, others],
        )
    return sparse.csr_array((np.r_[np.ones(count), found], (down, across)), (count, count))


class Recoding:
    def __init__(self, layout: Layout):
        self._layout, self._starts, start = layout, {}, 0
        for _, block in layout.blocks:
            for component in self._components(block):
                if all(text in component for text, reduced in block.items() if reduced):
                    self._starts[component] = start
                    start += math.prod(self._shape(component))
        self._width = start

    def _components(self, block: Block) -> list[tuple[str, ...]]:
        factors = factors_in(self._layout, block)
        choices = ([(), (text,)] if text in factors else [(text,)] for text in sorted(block))
        return [tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]

    def _shape(self, component: tuple[str, ...]) -> list[int]:
        return [len(self._layout.codings[text].indices(True)) for text in component]

    def _in_basis(self, block: Block, kind: str) -> sparse.csc_array | None:
        """None if the design lacks a component that this block needs."""
        texts = sorted(block)
        maps = {t: _coordinates(self._layout.codings[t], block[t], kind) for t in block}
        places = np.full([maps[text].shape[0] for text in texts], -1)
        for own in (own for own in self._components(block) if own in self._starts):
            is_factor = (bool(self._layout.codings[text].levels) for text in texts)
            where = (
                slice(k, None) if t in own else 0 for t, k in zip(texts, is_factor, strict=True)
            )
            shape = self._shape(own)
            places[tuple(where)] = self._starts[own] + np.arange(math.prod(shape)).reshape(shape)
        product = reduce(  # the first runs fastest
            lambda found, own: sparse.kron(own, found, "coo"),
            maps.values(),
            sparse.coo_array([[1.0]]),
        )
        down = places.transpose([texts.index(text) for text in block]).ravel(order="F")[product.row]
        if np.any(down < 0):
            return None
        return sparse.csc_array(
            (product.data, (down, product.col)), (self._width, product.shape[1])
        )

    def _all_in_basis(self, kind: str) -> sparse.csc_array | None:
        blocks = [self._in_basis(block, kind) for _, block in self._layout.blocks]
        return None if any(own is None for own in blocks) else sparse.hstack(blocks, "csc")

    @cached_property
    def _inverse(self) -> sparse.csr_array:
        """From the basis to the design's columns, were they all indicators."""
        found = self._all_in_basis("inverse")
        assert found is not None
        return found.T

    @cached_property
    def _contrasts(self) -> np.ndarray:
        """Which of the columns are not."""
        layout = self._layout
        marks = [has_contrasts(layout, block) for _, block in layout.blocks]
        return np.repeat(marks, [Layout([pair], layout.codings).width for pair in layout.blocks])

    @cached_property
    def _exact_inverse(self) -> np.ndarray | None:
        what = f"The contrasts of {self._width:,} columns"
        require_memory(96 * self._width**2, what, "Use treatment contrasts, or absorb= the factor.")
        found = self._all_in_basis("own")
        return None if found is None else np.linalg.inv(found.toarray())

    def indicators(self, block: Block) -> sparse.csc_array | None:
        """The combinations of the design's columns that give this block's, without its contrasts.

        None if the design does not span them.
        """
        if (wanted := self._in_basis(block, "indicators")) is None:
            return None
        found = sparse.csr_array(self._inverse @ wanted)
        if not found[self._contrasts].count_nonzero():
            return found.tocsc()
        if self._exact_inverse is None:
            return None
        exact = self._exact_inverse @ wanted
        return sparse.csc_array(np.where(np.abs(exact) > 1e-14, exact, 0))
