"""Run what a study's cells still lack, and keep what is finished."""

import sys
import threading
import time
from collections.abc import Collection, Generator, Iterator
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from zijax.parallel.batches import progress_bar
from zijax.solvers.status import Status
from zijax.studies.checkpoint import Checkpoint, StoredReplicates
from zijax.studies.frames import on_frames, stream_frames
from zijax.studies.procedures import Procedure, follow
from zijax.studies.record import Cell, Indices, Record, Results, by_pattern, unit_of
from zijax.studies.scheduling import Job
from zijax.studies.workers import Workers

if TYPE_CHECKING:
    from tqdm import tqdm

_SECONDS_BETWEEN_SAVES = (2.0, 60.0)


class Saver:
    """Writes what is finished. A write that fails is tried again, and never ends the study."""

    def __init__(self, record: Record, checkpoint: Checkpoint | None):
        self.record, self.checkpoint = record, checkpoint
        self.stored = [{k: has.copy() for k, has in cell.has.items()} for cell in record.cells]
        self.began = self.saved = time.monotonic()
        self.error: OSError | None = None
        self.has_grown = False
        self.lock = threading.RLock()  # after SIGTERM, another thread saves

    def add(self, cell: Cell, indices: Indices, piece: Results) -> None:
        with self.lock:
            cell.add(indices, piece)

    def save(self) -> None:
        with self.lock:
            self._save()

    def save_for_the_last_time(self) -> None:
        """What comes later may be a failure that the signal caused, as in a worker that it ends."""
        with self.lock:
            self._save()
            if self.checkpoint is not None:
                record, name, self.checkpoint = self.record, self.checkpoint.name, None
                saved = f"{name} holds {record.finished:,} of {record.wanted:,} replicates"
                failed = f"{name} could not be written: {self.error}"
                words = failed if self.error else saved
                print(f"\nSIGTERM ends the study. The checkpoint {words}.", file=sys.stderr)

    def _save(self) -> None:
        self.saved, self.error = time.monotonic(), None
        if self.checkpoint is None:
            return
        try:
            if self.has_grown:
                self.checkpoint.begin(self.record)
                self.has_grown = False
            for cell, stored in zip(self.record.cells, self.stored, strict=True):
                for indices, units in by_pattern(
                    {k: has & ~stored[k] for k, has in cell.has.items()}
                ):
                    self.checkpoint.write(self.record, cell, indices, units)
                    for unit in units:
                        stored[unit][indices] = True
        except OSError as error:
            self.error = error

    def save_if_due(self) -> None:
        """A long study saves less often, so that its folder stays small."""
        now = time.monotonic()
        if now - self.saved > np.clip((now - self.began) / 100, *_SECONDS_BETWEEN_SAVES):
            self.save()


def _of_units(piece: Results, units: Collection[str]) -> Results:
    return {key: values for key, values in piece.items() if unit_of(key) in units}


def pieces_of(
    job: Job, indices: Indices, units: Collection[str], workers: Workers, bar: "tqdm"
) -> Generator[tuple[Indices, Results, bool], None, None]:
    """All but the procedures' results. The flag says whether those replicates lack no others."""
    part, has_frames = job.prepared.only(units), any(on_frames(job.prepared, units))
    if part.has_batch:
        with (
            progress_bar(len(indices), "", False) as hidden,
            job.stream(part, indices, hidden if has_frames else bar) as stream,
        ):
            for chosen, piece in stream:
                yield chosen, _of_units(part.finished(piece), units), not has_frames
    if has_frames:
        with closing(stream_frames(job.prepared, job.changes, indices, units, workers)) as frames:
            for chosen, results in frames:
                yield chosen, _of_units(results, units), True
                bar.update(1)
    elif not part.has_batch:
        yield indices, {}, True
        bar.update(len(indices))


def _procedures(job: Job, units: Collection[str]) -> dict[str, Procedure]:
    return {
        k: v for k, v in job.prepared.plan.of_kind(Procedure).items() if f"analysis/{k}" in units
    }


def run_cell(
    record: Record, cell: Cell, job: Job, saver: Saver, workers: Workers, bar: "tqdm"
) -> None:
    try:
        for indices, units in [*cell.missing()]:
            with closing(pieces_of(job, indices, units, workers, bar)) as pieces:
                for chosen, piece, is_last in pieces:
                    saver.add(cell, chosen, piece)
                    for name, procedure in _procedures(job, units).items() if is_last else ():
                        saver.add(
                            cell, chosen, follow(name, procedure, record.design, cell, chosen)
                        )
                    saver.save_if_due()
    finally:
        saver.save()


def _first_replicates(record: Record) -> Iterator[StoredReplicates]:
    """Converged ones if there are any: where another fit stops depends on the device's rounding."""
    for number, cell in enumerate(record.cells):
        is_sound = np.ones(cell.room, bool)
        for key in (key for key in cell.results if key.startswith("status/")):
            is_sound &= cell.results[key] == Status.CONVERGED
        firsts = {
            unit: np.arange(cell.room) == np.argmax(has * (1 + is_sound))
            for unit, has in cell.has.items()
            if has.any()
        }
        for first, units in by_pattern(firsts) if firsts else ():
            yield StoredReplicates(number, first, cell.piece(first, units))


def resume(
    record: Record, jobs: list[Job], checkpoint: Checkpoint, workers: Workers, progress: bool | None
) -> None:
    """Load the stored replicates, and run some again to be sure that they are this study's.

    One of each cell is enough if the fingerprints match. Otherwise all are run, since a changed
    function may show in only a few.
    """
    devices = jobs[0].schedule.devices
    same = all(devices.gather(checkpoint.has_same_functions(record)))
    checkpoint.fill(record)
    pieces = _first_replicates(record) if same else checkpoint.stored_replicates(record)
    total = 1 if same else sum(len(one.indices) for one in checkpoint.stored_replicates(record))
    with progress_bar(total, "checking the checkpoint", False if same else progress) as bar:
        for stored in pieces:
            job, cell = jobs[stored.cell], record.cells[stored.cell]
            units, inside = (
                {*map(unit_of, stored.results)},
                stored.indices[stored.indices < cell.room],
            )
            with closing(pieces_of(job, stored.indices, units, workers, bar)) as again:
                for indices, new, _ in again:
                    checkpoint.require_same_results(stored, indices, new, same)
            for name, procedure in _procedures(job, units).items():
                new = follow(name, procedure, record.design, cell, inside)
                checkpoint.require_same_results(stored, inside, new, same)
