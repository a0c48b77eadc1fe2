"""`study`: run every cell on the batch runner, and keep what is finished."""

import itertools
import json
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from zijax.compilation.host import on_host
from zijax.compilation.jit import Effort
from zijax.errors import ModelError, check_flag, check_integer, check_level, warn
from zijax.formula.table import read_numbers
from zijax.inference.driving import driving_batch
from zijax.numerics.types import Array
from zijax.parallel.batches import default_width, progress_bar, stream_replicates
from zijax.parallel.devices import Devices, MeshLike
from zijax.parallel.memory import require_memory
from zijax.parallel.programs import compiler_versions
from zijax.parallel.seeds import resolve_seed
from zijax.studies.analysis import Analysis, describe, named_analyses
from zijax.studies.checkpoint import Checkpoint, StoredReplicates
from zijax.studies.experiment import PreparedStudy, StudyPlan, prepare, run_replicate
from zijax.studies.nested import Intervals
from zijax.studies.planned import PlannedTest, named_tests
from zijax.studies.record import Cell, Record
from zijax.studies.results import Study
from zijax.studies.scenario import Scenario
from zijax.studies.short_study import can_share_fits, stream_short_study
from zijax.studies.statistics import named_statistics
from zijax.studies.tables import RESERVED, grid_label
from zijax.studies.truth import GridKey

if TYPE_CHECKING:
    from tqdm import tqdm

_SECONDS_BETWEEN_SAVES = (2.0, 60.0)

_Pieces = Generator[tuple[np.ndarray, Mapping[str, Array]], None, None]


class Job(NamedTuple):
    """What is needed to run one cell."""

    prepared: PreparedStudy
    changes: dict[GridKey, float]


class _Runner(NamedTuple):
    batch_size: int | None
    devices: Devices
    replicates: int
    """At each sample size."""

    def driving(self, stage: PreparedStudy) -> AbstractContextManager[None]:
        """By the whole study, and not by what a checkpoint has left of it."""
        problems, fits = [*stage.problems.values()], self.replicates * stage.fits
        options = self.batch_size, self.devices, stage.is_newton
        return driving_batch(problems, fits, stage.setting.size, *options)

    @contextmanager
    def stream(self, job: Job, indices: np.ndarray, bar: "tqdm") -> Iterator[_Pieces]:
        with self.driving(job.prepared), closing(self._pieces(job, indices, bar)) as pieces:
            yield pieces

    def _pieces(self, job: Job, indices: np.ndarray, bar: "tqdm") -> _Pieces:
        stage, changes = job
        usual = self.batch_size is None and self.devices.is_single and not on_host()
        if (
            usual
            and (effort := stage.effort(self.replicates)) < Effort.FULL
            and can_share_fits(stage)
        ):
            return stream_short_study(stage, stage.at(changes), indices, bar, effort)
        width = self.batch_size or default_width(stage.bytes["working_bytes"], stage.lanes)
        return stream_replicates(
            run_replicate,
            stage.at(changes),
            indices,
            bar,
            working_bytes=stage.bytes["working_bytes"],
            output_bytes=stage.bytes["output_bytes"],
            width=width,
            devices=self.devices,
        )


def _read_grid(grid: object) -> dict[GridKey, list[float]]:
    if not isinstance(grid := {} if grid is None else grid, Mapping):
        raise ModelError("grid must map (part, term) or a parameter's name to a list of values.")
    axes = {key: read_numbers(values, f"grid[{key!r}]").tolist() for key, values in grid.items()}
    for key, values in axes.items():
        if len(set(values)) < len(values):
            raise ModelError(f"grid[{key!r}] repeats a value.")
        if key in RESERVED:
            raise ModelError(f"The results have their own column {key!r}: rename that parameter.")
    return axes


def _new_record(
    protocol: StudyPlan, jobs: list[Job], grid: dict[GridKey, list[float]], seed: int, count: int
) -> Record:
    stages = list({stage.setting.size: stage for stage, _ in jobs}.values())
    first, intervals, true_model = stages[0], protocol.intervals, stages[0].setting.true_model
    labels = [
        [problem.parameters.labels for problem in stage.problems.values()] for stage in stages
    ]
    if any(found != labels[0] for found in labels):
        raise ModelError("The coefficients differ between sample sizes. Run a study for each.")
    values = first.setting.values({})
    true_values = {
        "coef": values.coef,
        "parameters": values.parameters,
        "probabilities": values.probabilities,
    }
    design = {
        "seed": seed,
        "sample sizes": [stage.setting.size for stage in stages],
        "grid": [[grid_label(key), axis] for key, axis in grid.items()],
        "scenario": describe(true_model.model) | {"trials": true_model.trials},
        "true values": jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, true_values)),
        "analyses": [
            describe(protocol.analyses[name])
            | {
                "name": name,
                "labels": p.parameters.labels,
                "redundant": p.parameters.redundant.tolist(),
            }
            for name, p in first.problems.items()
        ],
        "comparable": first.comparable,
        "intervals": {
            "methods": intervals.methods,
            "level": intervals.level,
            "bootstrap": intervals.bootstrap,
            "inner": intervals.inner,
            "resample": intervals.resample,
        },
        "tests": [
            [name, test._kind, test._analyses, prepared.description]
            for (name, test), prepared in zip(protocol.tests.items(), first.tests, strict=True)
        ],
        "statistics": list(protocol.statistics),
    }
    code = {"versions": compiler_versions(), "digests": [stage.fingerprints for stage in stages]}
    cells = [
        Cell(
            stage.setting.size, list(changes.values()), stage.truths(changes), np.zeros(count, bool)
        )
        for stage, changes in jobs
    ]
    return Record(json.loads(json.dumps(design, default=np.generic.item)), code, cells)


def _first_replicates(record: Record) -> Iterator[StoredReplicates]:
    for number, cell in enumerate(record.cells):
        if len(first := np.flatnonzero(cell.done)[:1]):
            yield StoredReplicates(number, first, {k: v[first] for k, v in cell.results.items()})


def _resume(
    record: Record, jobs: list[Job], checkpoint: Checkpoint, runner: _Runner, progress: bool | None
) -> None:
    """Load the stored replicates, and run some again to be sure that they are this study's.

    One of each cell is enough if the fingerprints match. Otherwise all are run, since a changed
    function may show in only a few.
    """
    same = all(runner.devices.gather(checkpoint.has_same_functions(record)))
    checkpoint.fill(record)
    pieces = _first_replicates(record) if same else checkpoint.stored_replicates(record)
    total = 1 if same else sum(len(one.indices) for one in checkpoint.stored_replicates(record))
    shown = False if same or runner.devices.rank else progress
    with progress_bar(total, "checking the checkpoint", shown) as bar:
        for number, stored, results in pieces:
            with runner.stream(jobs[number], stored, bar) as stream:
                for indices, piece in stream:
                    rows = np.searchsorted(stored, indices)
                    old = {key: values[rows] for key, values in results.items()}
                    new = jobs[number].prepared.with_p_values(piece)
                    checkpoint.require_same_results(indices, old, new, same)


class _Saver:
    """Writes what is finished. A write that fails is tried again, and never ends the study."""

    def __init__(self, record: Record, checkpoint: Checkpoint | None):
        self.record, self.checkpoint = record, checkpoint
        self.stored = [cell.done.copy() for cell in record.cells]
        self.began = self.saved = time.monotonic()
        self.error: OSError | None = None

    def save(self) -> None:
        self.saved, self.error = time.monotonic(), None
        if self.checkpoint is None:
            return
        for number, (cell, stored) in enumerate(zip(self.record.cells, self.stored, strict=True)):
            try:
                self.checkpoint.write(self.record, number, np.flatnonzero(cell.done & ~stored))
            except OSError as error:
                self.error = error
                return
            stored[:] = cell.done

    def save_if_due(self) -> None:
        """A long study saves less often, so that its folder stays small."""
        now = time.monotonic()
        if now - self.saved > np.clip((now - self.began) / 100, *_SECONDS_BETWEEN_SAVES):
            self.save()


def _run(record: Record, jobs: list[Job], saver: _Saver, runner: _Runner, bar: "tqdm") -> None:
    for cell, job in zip(record.cells, jobs, strict=True):
        try:
            with runner.stream(job, np.flatnonzero(~cell.done), bar) as stream:
                for indices, piece in stream:
                    cell.add(indices, job.prepared.with_p_values(piece))
                    saver.save_if_due()
        finally:
            saver.save()


def study(
    scenario: Scenario,
    n: int | Iterable[int] | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    *,
    grid: Mapping[GridKey, Iterable[float]] | None = None,
    analyses: Analysis | Mapping[str, Analysis] | None = None,
    tests: Mapping[str, PlannedTest | str] | None = None,
    statistics: Mapping[str, Callable] | None = None,
    intervals: str | Iterable[str] = "wald",
    level: float = 0.95,
    bootstrap: int | None = None,
    inner: int | None = None,
    resample: str | None = None,
    checkpoint: str | os.PathLike | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    mesh: MeshLike = None,
) -> Study:
    """Draw data from a scenario and analyse them, `replicates` times in each cell.

    Args:
        n: the sample sizes; by default the number of rows in a table of covariates.
        grid: lists of true values to cross, by (part, term) or by a parameter's name.
        analyses: the models to fit to each data set, by name; by default the scenario's own.
        tests: by name, each a `PlannedTest`, or a Wald hypothesis about the first analysis.
        statistics: by name, JAX functions of a replicate `r` that return a number or a vector.
            They can read `r.data`, `r.parameters`, `r.truth.predict(...)`, and the `coef`, `se`,
            `loglik`, `df`, `status`, `bandwidth`, `smoothing_parameters`,
            `log_marginal_likelihood`, `predict(...)` and `link_se(part)` of `r.fits[name]`.
        intervals: any of "wald", "profile", the methods of `Bootstrap.confint`, and "calibrated",
            a percentile interval whose levels come from a double bootstrap.
        level: of the intervals. Tests reject at 1 - level.
        bootstrap: the number of bootstrap refits inside each replicate.
        inner: for "calibrated", the number of refits inside each of those.
        resample: "parametric" (the default), "case" or "cluster".
        checkpoint: a folder that keeps finished replicates. The same call resumes from it.
        batch_size: how many replicates are vectorized together; by default what suits the device.
        progress: whether to show a bar; by default only in a terminal or a notebook.
        mesh: the devices that share the replicates, as in `zijax.fit`.

    Returns:
        The results. After Ctrl-C they hold what was finished, and `complete` is False.
    """
    if not isinstance(scenario, Scenario):
        raise ModelError("A study needs a zijax.Scenario; Scenario.from_fit makes one of a fit.")
    true_model, count = scenario._true_model, check_integer("replicates", replicates)
    check_flag("progress", progress, optional=True)
    batch_size = None if batch_size is None else check_integer("batch_size", batch_size)
    named = named_analyses(analyses, true_model.model)
    protocol = StudyPlan(
        named,
        named_tests(tests, named),
        Intervals.of(intervals, check_level(level), bootstrap, inner, resample),
        named_statistics(statistics),
    )
    folder = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and folder is not None and folder.exists:
        seed = folder.header().design["seed"]
    devices = Devices.of(mesh)
    seed, axes = devices.gather(resolve_seed(seed))[0], _read_grid(grid)
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    runner = _Runner(batch_size, devices, count * len(points))
    sizes = true_model.sizes(list(n) if isinstance(n, Iterable) and not isinstance(n, str) else n)
    true_model.warn_of_fixed_groups(max(sizes), named.values())
    stages = [prepare(true_model.at_size(size, seed), protocol, seed) for size in sizes]
    jobs = [Job(stage, point) for stage in stages for point in points]
    require_memory(
        count * len(jobs) * (stages[0].bytes["output_bytes"] + 1)
        + (batch_size or 1) * max(stage.bytes["working_bytes"] for stage in stages),
        f"A study of {count * len(jobs):,} replicates",
        "Ask for fewer, or for a smaller n or batch_size.",
    )
    with runner.driving(stages[-1]):  # it may refuse an argument, before a checkpoint is begun
        pass
    record = _new_record(protocol, jobs, axes, seed, count)
    if idle := [key for key in axes if stages[0].has_no_effect(key, points)]:
        raise ModelError(f"The grid varies {idle[0]!r}, but no part of the truth depends on it.")
    if folder is not None:
        devices.require_same("the checkpoint that they see", lambda: folder.exists)
        if folder.exists:
            _resume(record, jobs, folder, runner, progress)
        devices.gather(None)  # all have read it before the first process, alone, writes
        if devices.rank == 0:
            folder.begin(record)
    progress = False if devices.rank else progress
    saver = _Saver(record, None if devices.rank else folder)
    try:
        with progress_bar(count * len(jobs), "study", progress, record.finished) as bar:
            _run(record, jobs, saver, runner, bar)
    except KeyboardInterrupt:
        if not record.finished:
            raise
    results = Study(record, [(stage.setting, changes) for stage, changes in jobs])
    if saver.error is not None:
        warn(
            f"Some replicates could not be written to the checkpoint ({saver.error}). The results "
            "hold them all: keep them with save()."
        )
    for note in results._warnings():
        warn(note)
    return results
