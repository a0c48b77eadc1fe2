"""The columns that each term contributes to a design."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.contrasts import KINDS, polynomials
from zijax.formula.parser import Terms
from zijax.formula.sparse import SparseColumns
from zijax.formula.syntax import parse_expression
from zijax.numerics.arrays import namespace
from zijax.numerics.threads import LONG_COLUMN, on_cores

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Coding:
    """What an expression gave on the fitted rows: `width` numeric columns, or these levels."""

    width: int = 1
    levels: tuple[str, ...] = ()
    reference: int = 0
    contrast: str = "treatment"
    scores: tuple[float, ...] = ()
    """Of the levels, for polynomials that are not equally spaced."""

    def __post_init__(self) -> None:
        is_scored = not self.scores or len(self.scores) == len(set(self.scores)) == len(self.levels)
        if self.contrast not in KINDS or not (is_scored and all(map(math.isfinite, self.scores))):
            raise ValueError("a factor's contrasts are not valid")  # as in a damaged file

    @cached_property
    def _polynomials(self) -> Numbers:
        return polynomials(self.scores or range(len(self.levels)))

    def indices(self, reduced: bool) -> list[int]:
        if not self.levels:
            return list(range(self.width))
        return [k for k in range(len(self.levels)) if not (reduced and k == self.reference)]

    def suffix(self, index: int, reduced: bool) -> str:
        if not self.levels:
            return f"[{index + 1}]" if self.width > 1 else ""
        if reduced and self.contrast == "poly":  # as in R
            return f"[.{'LQC'[index - 1]}]" if index <= 3 else f"[^{index}]"
        return f"[{self.contrast[0].upper() + '.' if reduced else ''}{self.levels[index]}]"

    def values(self, column: Column, index: int, reduced: bool) -> Numbers:
        if isinstance(column, SparseColumns):
            return column.column(index)
        if not isinstance(column, Factor):
            return column if column.ndim == 1 else column[index]
        if reduced and self.contrast == "sum":
            return (column.codes == index) - 1.0 * (column.codes == self.reference)
        if reduced and self.contrast == "helmert":
            return index * (column.codes == index) - 1.0 * (column.codes < index)
        if reduced and self.contrast == "poly":
            return namespace(column.codes).asarray(self._polynomials[index])[column.codes]
        return column.codes == index


Block = dict[str, bool]
"""A product of expressions, each with whether it leaves out its reference level."""


def _merge_once(blocks: list[Block]) -> bool:
    """A block, and the same block times a reduced factor, are that block times the whole factor."""
    for small, large in itertools.permutations(blocks, 2):
        extra = large.keys() - small.keys()
        if len(extra) == 1 and small.items() <= large.items() and large[name := extra.pop()]:
            large[name] = False
            blocks.remove(small)
            return True
    return False


@dataclass(frozen=True)
class Layout:
    """The columns of one design, which can be counted before any is built."""

    blocks: list[tuple[tuple[str, ...], Block]]
    codings: Mapping[str, Coding]

    @classmethod
    def of(cls, terms: Terms, codings: Mapping[str, Coding]) -> "Layout":
        """Code each term so that it spans what it should, less what earlier terms span."""
        spanned: set[frozenset[str]] = {frozenset()} if terms.has_other_intercept else set()
        found = []
        for term in terms.terms:
            factors = [text for text in term if codings[text].levels]
            if not factors and (key := frozenset(term)) not in spanned:  # the usual case, quickly
                spanned.add(key)
                found.append((term, dict.fromkeys(term, False)))
                continue
            blocks: list[Block] = []
            for size in range(len(factors) + 1):
                for chosen in itertools.combinations(factors, size):
                    block = {t: t in chosen for t in term if t in chosen or t not in factors}
                    if frozenset(block) not in spanned:
                        spanned.add(frozenset(block))
                        blocks.append(block)
            while _merge_once(blocks):
                pass
            found += [(term, block) for block in blocks]
        return cls(found, codings)

    def _indices(self, block: Block) -> list[list[int]]:
        return [self.codings[text].indices(reduced) for text, reduced in block.items()]

    def _is_plain(self, block: Block) -> bool:
        """Whether it is one numeric column, as thousands may be."""
        if len(block) != 1:
            return False
        coding = self.codings[next(iter(block))]
        return coding.width == 1 and not coding.levels

    @cached_property
    def width(self) -> int:
        return sum(
            self._is_plain(block) or math.prod(map(len, self._indices(block)))
            for _, block in self.blocks
        )

    @cached_property
    def _columns(self) -> list[tuple[tuple[str, ...], list[tuple[str, int, bool]]]]:
        return [*self._each_column()]

    def _each_column(self) -> Iterator[tuple[tuple[str, ...], list[tuple[str, int, bool]]]]:
        for term, block in self.blocks:
            if self._is_plain(block):
                yield term, [(text, 0, False) for text in block]
                continue
            for indices in itertools.product(*self._indices(block)[::-1]):  # the first runs fastest
                yield term, list(zip(block, indices[::-1], block.values(), strict=True))

    @property
    def names(self) -> list[str]:
        return [*self._names]

    @cached_property
    def _names(self) -> list[str]:
        return [
            ":".join(parse_expression(t).label + self.codings[t].suffix(i, r) for t, i, r in pieces)
            or INTERCEPT
            for _, pieces in self._columns
        ]

    @property
    def owners(self) -> list[tuple[str, ...]]:
        """The term that each column belongs to."""
        return [term for term, _ in self._columns]

    @property
    def terms(self) -> list[str]:
        """The label of each column's term."""
        return [
            ":".join(parse_expression(text).label for text in term) or INTERCEPT
            for term in self.owners
        ]

    def factors(self, values: Mapping[str, Column]) -> Iterator[list[Numbers]]:
        """For each column, what must be multiplied to give it."""
        for _, pieces in self._columns:
            yield [self.codings[t].values(values[t], i, r) for t, i, r in pieces]

    def fill(self, design: Numbers, values: Mapping[str, Column]) -> None:
        def fill_one(place: int) -> None:
            columns = [self.codings[t].values(values[t], i, r) for t, i, r in pieces[place]]
            design[place] = columns[0] if columns else 1
            for column in columns[1:]:
                design[place] *= column

        pieces = [own for _, own in self._columns]
        on_cores(fill_one, range(len(design)), design.shape[-1] >= LONG_COLUMN)
