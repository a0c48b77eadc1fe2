"""A brief study, in three programs: draw the data, fit them, and report.

Only the fit is slow to compile. On padded rows and columns it serves every nearby model and sample
size. The draws cannot be padded, since a seed must give the same data in every release.
"""

from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Int, PyTree

from zijax.compilation.jit import Effort
from zijax.families import Family
from zijax.models.rows import Rows
from zijax.numerics.types import Array
from zijax.parallel.batches import compile_ahead, run_replicates
from zijax.parallel.columns import ColumnPadding
from zijax.parallel.padding import pad_rows, padded_size
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.maximum import Maximum
from zijax.studies.experiment import Experiment, Stage, row_of

if TYPE_CHECKING:
    from tqdm import tqdm

_ROWS_AT_ONCE = 2**16

Indices = Int[Array, " replicates"]


def _one_of(stacked: Rows | list[Maximum], place: Int[Array, ""]) -> Rows | list[Maximum]:
    return jax.tree.map(lambda leaf: leaf[place], stacked)


def _draw(plan: tuple[Experiment, Indices], place: Int[Array, ""]) -> list[Rows]:
    experiment, indices = plan
    data = experiment.generator(experiment.values, experiment.key, indices[place])
    pairs = zip(experiment.fitters, data.designs, strict=False)
    return [fitter.rows_of(data.columns, designs)[0] for fitter, designs in pairs]


def _fit(plan: tuple[Family, Rows, Solver], place: Int[Array, ""]) -> Maximum:
    model, rows, solver = plan
    return estimate(model, _one_of(rows, place), None, solver)  # type: ignore[arg-type]


def _report(plan: tuple[Experiment, Indices, list[Maximum]], place: Int[Array, ""]) -> dict:
    """If this needs the data, it draws them again. Wald intervals do not."""
    experiment, indices, maxima = plan
    return row_of(experiment, *experiment.fit(indices[place], _one_of(maxima, place)))  # type: ignore[arg-type]


def can_share_fits(stage: Stage) -> bool:
    return stage.setting.size <= _ROWS_AT_ONCE


def _batch(
    run: Callable, experiment: Experiment, chosen: np.ndarray, size: int, effort: Effort
) -> dict | None:
    """The results of these replicates. It stops where `run` gives None."""
    capacity, count = _capacity(size), len(chosen)

    # So that the shape of a program does not depend on the number of replicates.
    def filled(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: np.resize(leaf, (capacity, *leaf.shape[1:])), tree)

    if (drawn := run(_draw, (experiment, filled(chosen)), count, effort=Effort.LEAST)) is None:
        return None
    maxima = []
    for fitter, rows in zip(experiment.fitters, filled(drawn), strict=True):
        padding = ColumnPadding.of(fitter.model, rows)
        plan = fitter.model, padding.rows(pad_rows(rows, size)), padding.solver(fitter.solver)
        if (maximum := run(_fit, plan, count, effort=effort)) is None:
            return None
        maxima.append(filled(padding.removed(maximum)))
    return run(_report, (experiment, filled(chosen), maxima), count, effort=Effort.LEAST)


def _capacity(size: int) -> int:
    return min(256, _ROWS_AT_ONCE // size)


def stream_briefly(
    stage: Stage, experiment: Experiment, indices: np.ndarray, bar: "tqdm", effort: Effort
) -> Generator[tuple[np.ndarray, dict | None], None, None]:
    """As `stream_replicates`. The effort is for the fits."""
    size = padded_size(stage.setting.size)
    working, output = stage.bytes["working_bytes"], stage.bytes["output_bytes"]
    run = partial(run_replicates, working_bytes=working, output_bytes=output, progress=False)
    if len(indices):  # each program compiles while the next is traced
        _batch(partial(compile_ahead, output_bytes=output), experiment, indices[:1], size, effort)
    for start in range(0, len(indices), _capacity(size)):
        chosen = indices[start : start + _capacity(size)]
        yield chosen, _batch(run, experiment, chosen, size, effort)
        bar.update(len(chosen))
