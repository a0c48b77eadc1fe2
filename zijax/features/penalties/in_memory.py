"""The paths of rows in memory, and of their folds."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from zijax.compilation.host import fused, host
from zijax.compilation.jit import quick_jit
from zijax.compilation.target import current_target
from zijax.families import Family
from zijax.features.penalties.objectives import Columns, Screened, Whole, with_columns
from zijax.features.penalties.options import Tuning, fold_count
from zijax.features.penalties.path import Path, Schedule, SourceOf, follow, summed
from zijax.inference.driving import needs_host, suits_host
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import blas
from zijax.parallel.batches import progress_bar
from zijax.parallel.seeds import resolve_seed
from zijax.parallel.shares import Shares
from zijax.parallel.summed import StreamedRows
from zijax.problem.problem import Problem
from zijax.simulation.cross_validation import assign_folds
from zijax.solvers.derivatives import Quadratic, expand, log_likelihood

_NARROW = 32
"""Up to so many columns, the whole Hessian costs less than a working set saves."""
_NARROW_ON_ACCELERATOR = 1024
_SHARED_ROWS = 2**14
"""From so many rows on, the products repay the threads of BLAS."""

_expand = quick_jit(expand)


@quick_jit
def _prepared(model: Family, rows: Rows) -> Rows:
    return rows.prepared_for(model)


class FoldScores(NamedTuple):
    """The log-likelihood of each fold, along the path of the others."""

    scores: Float[np.ndarray, "folds points"]
    sizes: Float[np.ndarray, " folds"]

    def columns(self) -> dict[str, np.ndarray]:
        scores, sizes = self
        mean = scores.sum(axis=0) / sizes.sum()
        variance = sizes @ (scores / sizes[:, None] - mean) ** 2 / sizes.sum() / (len(sizes) - 1)
        return {"log_score": mean, "log_score_se": np.sqrt(variance)}


def _summed_on_cores(model: Family, rows: Rows) -> Whole:
    return summed(model, StreamedRows.of(rows, Shares(rows)))


def _summed_on_device(shared: Rows) -> SourceOf:
    designs = jax.device_put(shared.designs)

    def source_of(model: Family, rows: Rows) -> Whole:
        with fused():
            placed = _prepared(model, rows.replace(designs={})).replace(designs=designs)

        def expansion(coef: Coefficients) -> Quadratic:
            with fused():
                return jax.device_get(_expand(model, placed, coef))

        return Whole(model, rows, expansion)

    return source_of


def _first(rows: Rows, size: int) -> Rows:
    """Parts that shared a design still do."""
    cut = rows.select(slice(size))
    designs = {id(rows.designs[part]): own for part, own in cut.designs.items()}
    return cut.replace(designs={part: designs[id(own)] for part, own in rows.designs.items()})


def _scores(model: Family, held: Rows, path: Path) -> Float[np.ndarray, " points"]:
    used = np.asarray(path.coef.any(axis=0))
    for part, span in held.spans(model).items():
        used[span] |= held.designs[part] is None
    held = with_columns(model, held, used)
    held = held.select(np.flatnonzero(held.weights)).prepared_for(model)
    scores = np.full(len(path.coef), np.nan)
    for point in np.flatnonzero(path.converged & ~np.isnan(path.loglik)):
        scores[point] = log_likelihood(model, held, path.coef[point, used])
    return scores


class InMemory(NamedTuple):
    problem: Problem

    @property
    def _is_compiled(self) -> bool:
        """Whether a compiled program should take the sums over the rows."""
        problem, most = self.problem, _NARROW if current_target().is_cpu else _NARROW_ON_ACCELERATOR
        return problem.rows.width <= most and not (suits_host(problem) or needs_host(problem))

    @contextmanager
    def driving(self) -> Iterator[Rows]:
        import_module("scipy.linalg")  # now, so that the limit holds for its BLAS too
        size = self.problem.size
        with (
            host(),
            blas.one_thread() if size < _SHARED_ROWS or self._is_compiled else nullcontext(),
        ):
            yield self.problem.rows if self._is_compiled else _first(self.problem.rows, size)

    def _source_of(self, shared: Rows) -> SourceOf:
        if self._is_compiled:
            return _summed_on_cores if current_target().is_cpu else _summed_on_device(shared)
        if shared.width <= _NARROW:
            return summed
        columns = Columns.of(self.problem.model, shared)
        return lambda model, rows: Screened(model, rows.prepared_for(model), columns)

    def _held_out(self, schedule: Schedule, cv: Tuning, points: int) -> FoldScores:
        """At the first `points` of the schedule."""
        model, count = self.problem.model, fold_count(cv)
        rows, folds, _ = assign_folds(self.problem, count, resolve_seed(cv.seed))
        if not self._is_compiled:  # which alone needs the padding
            size = np.flatnonzero(rows.weights)[-1] + 1
            rows, folds = _first(rows, size), folds[:size]
        others = [rows.replace(weights=rows.weights * (folds != k)) for k in range(count)]
        scores = np.full((count, len(schedule.ratios)), np.nan)
        with self.driving(), progress_bar(points, "points of the folds", None) as bar:
            paths = follow(model, others, schedule.until(points), self._source_of(rows), bar.update)
            for k, path in enumerate(paths):
                held = rows.replace(weights=rows.weights * (folds == k))
                scores[k, :points] = _scores(model, held, path)
        sizes = np.bincount(folds[folds >= 0], np.asarray(rows.weights)[folds >= 0])
        return FoldScores(scores, sizes)

    def paths(self, schedule: Schedule, cv: Tuning | None) -> tuple[Path, FoldScores | None]:
        with self.driving() as rows:
            (path,) = follow(self.problem.model, [rows], schedule, self._source_of(rows))
        if cv is None:
            return path, None
        reached = max(1, int(np.sum(~np.isnan(path.loglik))))
        return path, self._held_out(schedule._replace(top=path.top[0]), cv, reached)
