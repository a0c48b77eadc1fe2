"""Solve on the distinct rows, with summed weights, where most rows repeat.

Weights are frequencies, so the likelihood is the same. Only the solver sees these rows.
"""

import math
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.models.rows import HOST_ROWS, Rows
from zijax.numerics.arrays import PIECE
from zijax.parallel.padding import pad_rows, padded_size
from zijax.problem.problem import Problem
from zijax.solvers.estimate import Solver
from zijax.solvers.independent import Independent

_LEAST_REPEATS = 48
"""Among 4 √n rows. If each of the n rows occurs eight times, there are about 56."""
_MOST_DISTINCT = 0.4

Places = Int[np.ndarray, " some"]


def _arrays(rows: Rows) -> list[Float[np.ndarray, "_ rows"]]:
    """All that tells two rows apart. Parts may share a design."""
    leaves = jax.tree.leaves((rows.response, rows.designs, rows.offsets))
    return [np.atleast_2d(leaf) for leaf in {id(leaf): leaf for leaf in leaves}.values()]


def _keys(arrays: list[np.ndarray], some: slice | Places) -> Int[np.ndarray, " some"]:
    """Equal rows get equal numbers, and others hardly ever do."""
    total, generator = np.zeros(1), np.random.default_rng(0)
    for array in arrays:
        own = array[:, some] if isinstance(some, slice) else array.take(some, axis=1)
        total = total + np.einsum("i,ij", generator.uniform(1, 2, len(array)), own)
    return total.view(np.int64)


def _occurrences(arrays: list[np.ndarray], size: int, count: int) -> Int[np.ndarray, " distinct"]:
    """Of each distinct row among about `count`. Evenly spread ones would miss sorted repeats."""
    some = np.sort(np.random.default_rng(0).integers(size, size=count))
    return np.bincount(pd.factorize(_keys(arrays, some[np.diff(some, prepend=-1) > 0]))[0])


def _mostly_repeat(arrays: list[np.ndarray], size: int) -> bool:
    """The first look costs next to nothing. The second sees a few common rows among rare ones."""
    counts = _occurrences(arrays, size, 4 * math.isqrt(size))
    if counts.sum() - len(counts) < _LEAST_REPEATS:
        return False
    counts = _occurrences(arrays, size, size // 16)
    # The share of rows seen once is the chance that the next row is new (Good, 1953).
    return len(counts) / size + np.sum(counts == 1) / counts.sum() < _MOST_DISTINCT


def _distinct(rows: Rows, size: int) -> Rows | None:
    if not _mostly_repeat(arrays := _arrays(rows), size):
        return None
    blocks = [slice(start, min(start + PIECE, size)) for start in range(0, size, PIECE)]
    codes, keys = pd.factorize(np.concatenate([_keys(arrays, block) for block in blocks]))
    examples = np.empty(len(keys), np.intp)
    examples[codes] = np.arange(size)
    for array in arrays:  # a key is rounded, so it proves nothing
        own = array.take(examples, axis=1)
        if not all(np.array_equal(own.take(codes[b], axis=1), array[:, b]) for b in blocks):
            return None
    weights = np.bincount(codes, np.asarray(rows.weights)[:size])
    found = jax.tree.map(lambda array: array.take(examples[weights > 0], axis=-1), rows)
    return found.replace(weights=weights[weights > 0])


def collapsed(problem: Problem, solver: Solver) -> Problem | None:
    """A problem for the solver alone, whose maximum is this one's. None if that would not pay."""
    if problem.size <= HOST_ROWS or type(problem.dependence) is not Independent:
        return None
    is_plain = not (solver.smoother or solver.penalty or solver.restriction)
    if not is_plain or any(feature.needs_all_rows for feature in problem.features):
        return None
    if jax.tree.leaves(problem.rows.context) or not (rows := _distinct(problem.rows, problem.size)):
        return None
    if problem.rows.weights.max() < 1:  # the solver's tolerances follow the largest weight then
        return None
    padded = pad_rows(rows, padded_size(rows.size))
    return replace(problem, rows=padded, size=rows.size, columns={}, positions=None, clusters=None)
