"""What it means to take a term out of a formula, however the factors are coded.

Under sum-to-zero contrasts a design splits into *components*. A component is a product of numeric
expressions and of the contrasts of some factors, so `0 + x:a` has the two components `x` and `x:a`.
A hypothesis about a term says that some components vanish. No row of the data is needed for that.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float

from zijax.formula.coding import Block, Layout
from zijax.formula.columns import Factor
from zijax.formula.syntax import parse_expression
from zijax.problem.problem import Problem

Term = tuple[str, ...]
Component = frozenset[str]
Equations = Float[np.ndarray, "equations coefficients"]
"""Each row is a combination of the user's coefficients that the hypothesis sets to zero."""
Item = TypeVar("Item")

_NEGLIGIBLE = 1e-7  # as for a redundant column


def key_of(term: Term) -> frozenset[str]:
    """The same for every spelling of it."""
    return frozenset(parse_expression(text).key for text in term)


def label_of(term: Term) -> str:
    return ":".join(parse_expression(text).label for text in term)


def relatives(term: Term, terms: Iterable[Term]) -> list[Term]:
    """The interactions that contain it."""
    return [other for other in terms if set(term) < set(other)]


def shared(keyed: Iterable[tuple[Hashable, Item]]) -> list[list[Item]]:
    """The items of each key that has several, as a term has that stands in several parts."""
    groups: dict[Hashable, list[Item]] = {}
    for key, item in keyed:
        groups.setdefault(key, []).append(item)
    return [group for group in groups.values() if len(group) > 1]


def _components(layout: Layout, term: Iterable[str]) -> list[Component]:
    choices = ([(), (text,)] if layout.codings[text].levels else [(text,)] for text in term)
    return [frozenset(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]


def _outside(basis: Float[np.ndarray, "size spanned"]) -> Float[np.ndarray, "rest size"]:
    """The directions at right angles to these columns, whose lengths are at most 1."""
    axes, sizes, _ = np.linalg.svd(basis)
    return axes[:, np.count_nonzero(sizes > _NEGLIGIBLE) :].T


@dataclass(frozen=True)
class Decomposition:
    """The coefficients that one part's formula would have under sum-to-zero contrasts."""

    layout: Layout
    sizes: Float[np.ndarray, " columns"]
    """Of each coefficient, for a change of about 1 in the predictor; 0 if it is redundant."""
    relations: Float[np.ndarray, "columns redundant"]
    """Changes of the coefficients that change no fitted value."""
    present: Mapping[str, Bool[np.ndarray, " levels"]]
    """For each factor, the levels that its contrasts sum to zero over."""

    @classmethod
    def of(cls, problem: Problem, part: str) -> "Decomposition":
        layout, scaling = problem.recipe.layouts[part], problem.scalings[part]
        sizes, relations = np.linalg.norm(scaling.transform, axis=1), scaling.relations
        counts = {t: len(layout.codings[t].levels) for term, _ in layout.blocks for t in term}
        every = {text: np.ones(count, bool) for text, count in counts.items() if count}
        found = cls(layout, sizes, relations, every)
        if not scaling.redundant:
            return found
        return cls(layout, sizes, relations, {text: found._with_weight(text) for text in every})

    @cached_property
    def _spanning(self) -> dict[Component, list[Term]]:
        """The terms that span each component. The first of them has its columns."""
        found: dict[Component, list[Term]] = {}
        for term, _ in self.layout.blocks:
            for component in _components(self.layout, term):
                found.setdefault(component, []).append(term)
        return found

    def _coordinates(self, text: str, reduced: bool, varies: bool) -> np.ndarray:
        """Of an expression's columns: a factor's mean, or else its deviations from that."""
        coding = self.layout.codings[text]
        if not coding.levels:
            return np.eye(coding.width)
        levels, present = Factor(np.arange(len(coding.levels)), coding.levels), self.present[text]
        values = np.array([coding.values(levels, k, reduced) for k in coding.indices(reduced)]).T
        mean = values[present].mean(axis=0, keepdims=True)
        return np.delete(values - mean, np.flatnonzero(present)[-1], axis=0) if varies else mean

    def _of_block(self, block: Block, component: Component) -> np.ndarray:
        """The component's coordinates of each of the block's columns."""
        texts = list(block)[::-1]  # the first runs fastest
        maps = [self._coordinates(text, block[text], text in component) for text in texts]
        product: np.ndarray = np.ones((1, 1))
        for own in maps:
            product = np.kron(product, own)
        # Blocks may name the same factors in different orders, and must agree on that of the rows.
        axes = [*map(texts.index, sorted(texts)), len(texts)]
        return product.reshape(*map(len, maps), -1).transpose(axes).reshape(product.shape)

    @cached_property
    def _places(self) -> dict[Component, range]:
        """Of each component, among the new coefficients."""
        codings = self.layout.codings
        widths = [math.prod(len(codings[t].indices(True)) for t in own) for own in self._spanning]
        ends = itertools.pairwise(itertools.accumulate(widths, initial=0))
        return dict(zip(self._spanning, itertools.starmap(range, ends), strict=True))

    def _recoded(self, block: Block) -> Float[np.ndarray, "columns block"]:
        """The new coefficients that give each of the block's columns."""
        pieces = {own: self._of_block(block, own) for own in _components(self.layout, block)}
        found = np.zeros((len(self.sizes), next(iter(pieces.values())).shape[1]))
        for component, piece in pieces.items():
            found[self._places[component]] = piece
        return found

    @cached_property
    def _recoding(self) -> tuple[Equations, Float[np.ndarray, " columns"]]:
        """The new coefficients by the old, in units in which one tolerance suits all; and those."""
        matrix = np.hstack([self._recoded(block) for _, block in self.layout.blocks])
        units = np.abs(matrix) @ self.sizes
        units = np.where(units > 0, units, np.abs(matrix) @ np.abs(self.relations).sum(axis=1))
        return matrix / units[:, None], units

    @cached_property
    def _arbitrary(self) -> Float[np.ndarray, "columns redundant"]:
        """An orthonormal basis of the `relations`, in the new coefficients."""
        return np.linalg.qr(self._recoding[0] @ self.relations)[0]

    def _with_weight(self, text: str) -> Bool[np.ndarray, " levels"]:
        """A level has none if its indicator is among the relations."""
        if not {frozenset(), frozenset([text])} <= self._spanning.keys():
            return self.present[text]
        indicators = self._recoded({text: False}) / self._recoding[1][:, None]
        left = indicators - self._arbitrary @ (self._arbitrary.T @ indicators)
        return np.linalg.norm(left, axis=0) > _NEGLIGIBLE * np.linalg.norm(indicators, axis=0)

    def _vanishing(self, components: Collection[Component]) -> Equations:
        """As much of that hypothesis as the data can estimate."""
        matrix = self._recoding[0]
        chosen = sorted(j for component in components for j in self._places[component])
        if not (self.relations.size and chosen):
            return matrix[chosen]
        return _outside(self._arbitrary[chosen]) @ matrix[chosen]

    def without(self, terms: Collection[Term]) -> Equations:
        """That the formula does not need these terms."""
        gone = set(terms)
        return self._vanishing([own for own, every in self._spanning.items() if gone >= {*every}])

    def zero_effect(self, term: Term) -> Equations:
        """That the term's coefficients are zero under sum-to-zero contrasts."""
        return self._vanishing([own for own, every in self._spanning.items() if every[0] == term])
