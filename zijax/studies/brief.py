"""A brief study, in three programs: draw the data, fit them, and report.

Only the fit is slow to compile. On padded rows and columns it serves every nearby model and sample
size. The draws cannot be padded, since a seed must give the same data in every release.
"""

from collections.abc import Generator
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Int

from zijax.compilation.jit import Effort
from zijax.families import Family
from zijax.models.rows import Rows
from zijax.parallel.batches import run_replicates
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


def stream_briefly(
    stage: Stage, experiment: Experiment, indices: np.ndarray, bar: "tqdm", effort: Effort
) -> Generator[tuple[np.ndarray, dict], None, None]:
    """As `stream_replicates`. The effort is for the fits."""
    size = padded_size(stage.setting.size)
    capacity = min(256, _ROWS_AT_ONCE // size)
    working, output = stage.bytes["working_bytes"], stage.bytes["output_bytes"]
    run = partial(
        run_replicates,
        working_bytes=working,
        output_bytes=output,
        progress=False,
        effort=Effort.LEAST,
    )

    def filled(leaf: np.ndarray) -> np.ndarray:
        return np.resize(leaf, (capacity, *leaf.shape[1:]))

    for start in range(0, len(indices), capacity):
        chosen, maxima = indices[start : start + capacity], []
        # So that the shape of a program does not depend on the number of replicates.
        drawn = jax.tree.map(filled, run(_draw, (experiment, filled(chosen)), len(chosen)))
        for fitter, rows in zip(experiment.fitters, drawn, strict=True):
            padding = ColumnPadding.of(fitter.model, rows)
            plan = fitter.model, padding.rows(pad_rows(rows, size)), padding.solver(fitter.solver)
            maxima.append(
                jax.tree.map(filled, padding.removed(run(_fit, plan, len(chosen), effort=effort)))
            )
        yield chosen, run(_report, (experiment, filled(chosen), maxima), len(chosen))
        bar.update(len(chosen))
