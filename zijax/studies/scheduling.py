"""How a study's batches are to run: their padded sizes, their driver and the compiler's effort.

All of it follows from the whole study, and not from what a shard or a checkpoint has left to do.
"""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from typing import TYPE_CHECKING, NamedTuple

from zijax.compilation.host import fused, on_host
from zijax.compilation.jit import Effort
from zijax.inference.driving import driving_batch
from zijax.numerics.hardware import power_of_two_below
from zijax.numerics.types import Array
from zijax.parallel.batches import stream_replicates
from zijax.parallel.devices import Devices
from zijax.parallel.padding import padded_size
from zijax.parallel.widths import Width
from zijax.solvers.second_starts import MOST_ROWS
from zijax.studies.experiment import run_replicate
from zijax.studies.grid import Point
from zijax.studies.preparation import PreparedStudy
from zijax.studies.record import Indices
from zijax.studies.stages import can_share_fits, stream_in_stages

if TYPE_CHECKING:
    from tqdm import tqdm

_ROWS_OF_A_COMPILATION = 2**24
"""Drawing and fitting so many rows takes less time than compiling a study's program does."""
_ROWS_OF_A_SHORT_RUN = 2**21

Pieces = Generator[tuple[Indices, Mapping[str, Array]], None, None]


def shared_size(n: int, sizes: Sequence[int], replicates: int) -> int:
    """The rows to pad n to, so that it shares the program of the largest size it can afford."""

    def rounded(size: int) -> int:
        if replicates * size <= _ROWS_OF_A_SHORT_RUN:
            return padded_size(size)
        step = max(8, power_of_two_below(size) // 8)
        return -(-size // step) * step

    affordable = [
        m for m in map(rounded, sizes) if 0 <= (m - n) * replicates <= _ROWS_OF_A_COMPILATION
    ]
    # Padding must not cost a small mixture its second starts.
    return max((m for m in affordable if m <= MOST_ROWS or n > MOST_ROWS), default=n)


class BatchSchedule(NamedTuple):
    replicates: int
    """Of all the cells that share its program."""
    rows: int
    """Of a fit in stages."""
    is_staged: bool
    batch_size: int | None
    devices: Devices
    in_a_cell: int
    """The replicates of one cell."""


class Job(NamedTuple):
    """What is needed to run one cell."""

    prepared: PreparedStudy
    changes: Point
    schedule: BatchSchedule

    def driving(self) -> AbstractContextManager[None]:
        stage, _, own = self
        if not stage.problems:
            return fused()
        options = own.batch_size, own.devices, stage.is_newton
        problems = [*stage.problems.values()]
        return driving_batch(problems, own.replicates * stage.fits, stage.rows, *options)

    @contextmanager
    def stream(self, part: PreparedStudy, indices: Indices, bar: "tqdm") -> Iterator[Pieces]:
        """The batch's results. `part` has those of its analyses that are to run."""
        with self.driving(), closing(self._pieces(part, indices, bar)) as pieces:
            yield pieces

    def _pieces(self, part: PreparedStudy, indices: Indices, bar: "tqdm") -> Pieces:
        stage, changes, own = self
        working, output = stage.bytes["working_bytes"], stage.bytes["output_bytes"]
        width = Width.of(own.batch_size, own.in_a_cell, working, own.devices, stage.lanes)
        if stage.is_short and own.devices.target.is_cpu and not width.is_given:
            width = width._replace(is_short=True)
        for experiment, chosen in part.batches(changes, indices):
            if own.is_staged and not on_host():
                effort = stage.effort(own.replicates, own.rows)
                yield from stream_in_stages(part, experiment, chosen, bar, own.rows, effort)
                continue
            yield from stream_replicates(
                run_replicate,
                experiment,
                chosen,
                bar,
                working_bytes=working,
                output_bytes=output,
                width=width,
                devices=own.devices,
            )


def scheduled(
    cells: Sequence[tuple[PreparedStudy, Point, int]],
    count: int,
    batch_size: int | None,
    devices: Devices,
) -> list[Job]:
    """Each cell comes with its `shared_size`."""
    programs = [stage.experiment.program_key for stage, _, _ in cells]
    sizes = [padded_size(max(shared, stage.rows)) for stage, _, shared in cells]
    may_stage = [
        batch_size is None and devices.is_single and can_share_fits(stage, size)
        for (stage, _, _), size in zip(cells, sizes, strict=True)
    ]
    groups = [s if may else p for p, s, may in zip(programs, sizes, may_stage, strict=True)]
    jobs = []
    for (stage, point, _), group, size, may in zip(cells, groups, sizes, may_stage, strict=True):
        sharing = [program for program, own in zip(programs, groups, strict=True) if own == group]
        replicates, distinct = count * len(sharing), len(set(sharing))
        saves = distinct > 1 and replicates * size <= distinct * _ROWS_OF_A_COMPILATION
        is_staged = may and (saves or stage.effort(replicates, size) < Effort.FULL)
        jobs.append(
            Job(
                stage, point, BatchSchedule(replicates, size, is_staged, batch_size, devices, count)
            )
        )
    return jobs
