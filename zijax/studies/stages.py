"""A study in three programs: draw the data, fit them, and report.

Only the fit is slow to compile. On padded rows and columns it serves every nearby model and sample
size, and every scenario.
"""

from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from zijax.compilation.jit import Effort
from zijax.families import Family
from zijax.models.rows import Rows
from zijax.numerics.types import Array
from zijax.parallel.batches import compile_ahead, run_replicates
from zijax.parallel.columns import ColumnPadding
from zijax.parallel.padding import pad_rows
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.maximum import Maximum
from zijax.studies.experiment import Experiment, row_of, row_of_fits
from zijax.studies.fitting import AnalysisRows
from zijax.studies.generation import Keys
from zijax.studies.preparation import PreparedStudy
from zijax.studies.record import Results

if TYPE_CHECKING:
    from tqdm import tqdm

_ROWS_AT_ONCE = 2**16

Indices = Int[Array, " replicates"]
Tree = TypeVar("Tree")


class _DrawPlan(NamedTuple):
    experiment: Experiment
    indices: Indices


class _FitPlan(NamedTuple):
    model: Family
    rows: Rows
    """Of all the replicates, along a first axis."""
    solver: Solver


class _ReportPlan(NamedTuple):
    experiment: Experiment
    indices: Indices
    maxima: dict[str, Maximum]
    samples: dict[str, AnalysisRows]


def _one_of(stacked: Tree, place: Int[Array, ""]) -> Tree:
    return jax.tree.map(lambda leaf: leaf[place], stacked)


def _draw(plan: _DrawPlan, place: Int[Array, ""]) -> dict[str, AnalysisRows]:
    experiment, indices = plan
    samples = experiment.draw(indices[place])[1]
    return {name: own._replace(recursion=None) for name, own in samples.items()}


def _fit(plan: _FitPlan, place: Int[Array, ""]) -> Maximum:
    model, rows, solver = plan
    return estimate(model, _one_of(rows, place), None, solver)


def _report(plan: _ReportPlan, place: Int[Array, ""]) -> dict[str, Array]:
    """Tests and statistics may read any of the data, so for those it draws them again."""
    experiment, indices = plan[:2]
    maxima, samples = _one_of(plan[2:], place)
    if experiment.testers or experiment.readers:
        return row_of(experiment, *experiment.fit(indices[place], maxima))
    fits = {name: own(samples[name], maxima[name]) for name, own in experiment.fitters.items()}
    return row_of_fits(experiment, fits, Keys.of(experiment.key, indices[place]).intervals)


def can_share_fits(stage: PreparedStudy, size: int) -> bool:
    """`size` is the padded one."""
    return size <= _ROWS_AT_ONCE and stage.effort(0, size) < Effort.FULL


def _batch(
    run: Callable, experiment: Experiment, chosen: np.ndarray, size: int, effort: Effort
) -> Results | None:
    """The results of these replicates. It stops where `run` gives None."""
    capacity, count = _capacity(size), len(chosen)

    # So that the shape of a program does not depend on the number of replicates.
    def filled(tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: np.resize(leaf, (capacity, *leaf.shape[1:])), tree)

    light = Effort.SOME if effort == Effort.FULL else Effort.LEAST
    drawn = (
        run(_draw, _DrawPlan(experiment, filled(chosen)), count, effort=light)
        if experiment.fitters
        else {}
    )
    if drawn is None:
        return None
    maxima, samples = {}, filled(drawn)
    for name, (rows, *_) in samples.items():
        fitter = experiment.fitters[name]
        padding = ColumnPadding.of(fitter.model, rows)
        plan = _FitPlan(
            fitter.model, padding.rows(pad_rows(rows, size)), padding.solver(fitter.solver)
        )
        if (maximum := run(_fit, plan, count, effort=effort)) is None:
            return None
        maxima[name] = filled(padding.removed(maximum))
    report = _ReportPlan(experiment, filled(chosen), maxima, samples)
    return run(_report, report, count, effort=effort if experiment.readers else light)


def _capacity(size: int) -> int:
    return min(256, _ROWS_AT_ONCE // size)


def stream_in_stages(
    stage: PreparedStudy,
    experiment: Experiment,
    indices: np.ndarray,
    bar: "tqdm",
    size: int,
    effort: Effort,
) -> Generator[tuple[np.ndarray, Results], None, None]:
    """As `stream_replicates`. The fits have this effort, and so many rows with their padding."""
    working, output = stage.bytes["working_bytes"], stage.bytes["output_bytes"]
    run = partial(run_replicates, working_bytes=working, output_bytes=output, progress=False)
    if len(indices):  # each program compiles while the next is traced
        _batch(
            partial(compile_ahead, working_bytes=working, output_bytes=output),
            experiment,
            indices[:1],
            size,
            effort,
        )
    for start in range(0, len(indices), _capacity(size)):
        chosen = indices[start : start + _capacity(size)]
        results = _batch(run, experiment, chosen, size, effort)
        assert results is not None
        yield chosen, results
        bar.update(len(chosen))
