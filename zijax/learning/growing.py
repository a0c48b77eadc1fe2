"""Grow a tree whose nodes are constant fits of the model, and prune it by cost and complexity."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.jit import quick_jit
from zijax.families import Family
from zijax.formula.columns import Column, Factor, ranks
from zijax.formula.memory import weighted_quantiles
from zijax.models.rows import Rows
from zijax.numerics.types import Array
from zijax.parallel.batches import map_replicates
from zijax.parallel.padding import pad, pad_rows
from zijax.solvers.derivatives import log_likelihood
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import reached_supremum

_CUTS = 63
_ALL_SUBSETS = 7
_BATCH = 64
_PRIOR_CELLS = 32


class Split(NamedTuple):
    """The left side is below a number, or among some levels."""

    text: str
    at: float | tuple[int, ...]

    def sends_left(self, column: Column) -> np.ndarray:
        return np.isin(column.codes, self.at) if isinstance(column, Factor) else column < self.at


@dataclass
class Node:
    coef: np.ndarray
    loglik: float
    weight: float
    split: Split | None = None
    children: list["Node"] = field(default_factory=list)
    strength: float = 0.0
    """The cost of a leaf at which pruning removes this split."""

    def leaves(
        self, cost: float, values: Mapping[str, Column], rows: np.ndarray
    ) -> Iterator[tuple["Node", np.ndarray]]:
        if self.split is None or self.strength <= cost:
            yield self, rows
            return
        left = self.split.sends_left(values[self.split.text][rows])
        for child, own in zip(self.children, (rows[left], rows[~left]), strict=True):
            yield from child.leaves(cost, values, own)

    def inner(self, cost: float = -np.inf) -> Iterator["Node"]:
        if self.split is not None and self.strength > cost:
            yield self
            for child in self.children:
                yield from child.inner(cost)


class _Candidate(NamedTuple):
    loglik: float
    split: Split
    children: list[Node]


class _NodesPlan(NamedTuple):
    model: Family
    cells: Rows
    weights: Float[Array, "nodes cells"]


def _fit_node(plan: _NodesPlan, index: Int[Array, ""]) -> tuple[Array, Array]:
    """The cells' own weights are the prior's."""
    model, cells, weights = plan
    found = estimate(model, cells.replace(weights=cells.weights + weights[index]), None, Solver())
    loglik = log_likelihood(
        model, cells.replace(weights=weights[index]).prepared_for(model), found.coef
    )
    return found.coef, jnp.where(reached_supremum(found.status), loglik, -jnp.inf)


_batch = quick_jit(partial(map_replicates, _fit_node, width=1))


@dataclass(frozen=True)
class TreeBuilder:
    model: Family
    rows: Rows
    values: Mapping[str, Column]
    min_leaf: float
    max_depth: int
    shrinkage: float

    def _fits(self, cells: Rows, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        length = 4 ** max(3, -(-(cells.size - 1).bit_length() // 2))  # few sizes, few compilations
        cells, found = pad_rows(cells, length), []
        for start in range(0, len(weights), _BATCH):
            own = pad(weights[start : start + _BATCH], length, 0)
            with jax.enable_x64(True):
                plan = _NodesPlan(self.model, cells, np.resize(own, (_BATCH, length)))
                found.append(
                    [np.asarray(a)[: len(own)] for a in _batch(plan, np.arange(_BATCH), len(own))]
                )
        coef, loglik = map(np.concatenate, zip(*found, strict=True))
        return coef, loglik

    def _bins(
        self, text: str, used: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list]:
        """Each row's bin, and for each candidate the bins on its left and its split."""
        if not isinstance(column := self.values[text][used], Factor):
            distinct = np.unique(column)
            tops = distinct[:-1]
            if len(tops) > _CUTS:
                levels = weighted_quantiles(
                    column, weights / weights.min(), np.arange(1, _CUTS + 1) / (_CUTS + 1)
                )
                tops = np.unique(tops[np.searchsorted(tops, levels, "right") - 1])
            cuts = (tops + distinct[np.searchsorted(distinct, tops) + 1]) / 2
            return (
                np.searchsorted(cuts, column, "right"),
                np.tri(len(cuts), len(cuts) + 1),
                list(cuts),
            )
        levels, bins = np.unique(column.codes, return_inverse=True)
        if len(levels) <= _ALL_SUBSETS:
            sides = np.array(
                [(1, *own) for own in itertools.product((0, 1), repeat=len(levels) - 1)][:-1]
            ).reshape(-1, len(levels))
        else:  # in the order of their means, and of their shares of the least value
            y = self.rows.response[used]
            orders = (
                np.argsort(np.bincount(bins, weights * own) / np.bincount(bins, weights))
                for own in (y, y == y.min())
            )
            sides = np.vstack(
                [np.tri(len(levels) - 1, len(levels))[:, np.argsort(order)] for order in orders]
            )
        return bins, sides, [tuple(levels[side > 0]) for side in sides]

    def grow(self, weights: np.ndarray) -> Node:
        rows, used = self.rows, np.flatnonzero(weights)
        kinds = ranks(rows.response, *rows.offsets.values())  # rows of one kind are one cell
        order = used[np.argsort(rows.response[used], kind="stable")]
        marks = (np.arange(_PRIOR_CELLS) + 0.5) / _PRIOR_CELLS * weights.sum()
        prior = order[np.searchsorted(np.cumsum(weights[order]), marks)]

        def grown(node: Node | None, used: np.ndarray, depth: int) -> Node:
            both = np.r_[used, prior]
            _, first, cell = np.unique(kinds[both], return_index=True, return_inverse=True)
            extra = (
                np.bincount(cell[len(used) :], minlength=len(first)) * self.shrinkage / _PRIOR_CELLS
            )
            cells, cell, own = (
                rows.select(both[first]).replace(weights=extra),
                cell[: len(used)],
                weights[used],
            )
            total = np.bincount(cell, own, len(first))
            if node is None:
                coef, loglik = self._fits(cells, total[None])
                node = Node(coef[0], loglik[0], own.sum())
            best: _Candidate | None = None
            for text in (
                self.values if depth < self.max_depth and own.sum() >= 2 * self.min_leaf else ()
            ):
                bins, sides, places = self._bins(text, used, own)
                table = np.bincount(
                    bins * len(first) + cell, own, sides.shape[1] * len(first)
                ).reshape(-1, len(first))
                halves = np.stack([sides @ table, (1 - sides) @ table], axis=1)
                if not (
                    allowed := np.flatnonzero(halves.sum(axis=2).min(axis=1) >= self.min_leaf)
                ).size:
                    continue
                coef, loglik = self._fits(cells, halves[allowed].reshape(-1, len(first)))
                k = np.argmax(sums := loglik.reshape(-1, 2).sum(axis=1))
                if sums[k] > (node.loglik if best is None else best.loglik) + 1e-6:
                    pair = [
                        Node(coef[2 * k + j], loglik[2 * k + j], halves[allowed[k], j].sum())
                        for j in range(2)
                    ]
                    best = _Candidate(sums[k], Split(text, places[allowed[k]]), pair)
            if best is not None:
                node.split, left = (
                    best.split,
                    best.split.sends_left(self.values[best.split.text][used]),
                )
                node.children = [
                    grown(c, used[side], depth + 1)
                    for c, side in zip(best.children, (left, ~left), strict=True)
                ]
            return node

        _rank_splits(root := grown(None, used, 0))
        return root


def _rank_splits(root: Node) -> None:
    """Weakest-link pruning (Breiman et al., 1984)."""
    for node in root.inner():
        node.strength = np.inf

    def branch(node: Node, links: list[tuple[float, Node]]) -> tuple[float, int]:
        if node.split is None or node.strength < np.inf:
            return node.loglik, 1
        loglik, leaves = map(
            sum, zip(*(branch(child, links) for child in node.children), strict=True)
        )
        links.append(((loglik - node.loglik) / (leaves - 1), node))
        return loglik, leaves

    while root.split is not None and root.strength == np.inf:
        links: list[tuple[float, Node]] = []
        branch(root, links)
        strength, weakest = min(links, key=lambda link: link[0])
        for node in weakest.inner():
            node.strength = min(node.strength, strength)
