"""Run many solvers on streamed rows together, so that one pass serves a step of each.

Every solver is the ordinary one. It runs in a *lane*, a thread that waits whenever it needs
a sum over the rows. Only one thread runs at a time, so they are coroutines, and nothing depends on
their timing. A solver's course follows from the sums that it gets. So a log of those sums is a
checkpoint for any solver: given them again, it comes to the same point without reading a row.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice
from queue import SimpleQueue
from threading import Thread
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from zijax.compilation.host import fused, host
from zijax.models.rows import Rows, Tree
from zijax.parallel.devices import Devices
from zijax.parallel.seeds import resolve_seed
from zijax.parallel.summed import RowSum, StreamedRows
from zijax.problem.problem import Problem
from zijax.streaming.feed import Feed

Result = TypeVar("Result")
Answer = list[np.ndarray]
"""The leaves of a sum."""

_ASK: ContextVar[Callable[[RowSum], PyTree]] = ContextVar("ask")


class LaneRows(StreamedRows):
    """For a solver that runs in a lane."""

    def total(self, of_block: Callable[..., Tree], *arguments: object) -> Tree:
        own, arguments = jax.device_get((self.change_arguments, arguments))
        return _ASK.get()(RowSum(of_block, self.changes, own, arguments))


class Question(NamedTuple):
    """A sum that a lane asked for, as a log knows it."""

    lane: int
    step: int
    name: str
    numbers: Float[np.ndarray, " numbers"]
    """All its arguments."""


class SumLog(Protocol):
    """Every process must make the same calls."""

    def recall(self, questions: Sequence[Question]) -> list[Answer | None]: ...

    def record(self, questions: Sequence[Question], answers: Sequence[Answer]) -> None: ...


class Resuming(Protocol):
    """What `checkpoint=` gives."""

    def open(
        self, problem: Problem, job: Mapping[str, object], seed: int | None = None
    ) -> tuple[SumLog, int]:
        """The log of this job, which is JSON, on these rows. A seed of None is the job's own."""


def log_and_seed(
    checkpoint: Resuming | None,
    problem: Problem,
    devices: Devices,
    job: Mapping[str, object],
    seed: int | None,
) -> tuple[SumLog | None, int]:
    """A seed that is left to chance is the same in every process, and in a resumed run."""
    if checkpoint is not None:
        return checkpoint.open(problem, job, seed)
    return None, devices.gather(resolve_seed(seed))[0]


class _Abandoned(BaseException):
    """Ends a lane whose sum will never come. No solver catches it."""


class _Lane(Generic[Result]):
    def __init__(self, job: Callable[[int], Result], index: int):
        self.index, self.step = index, 0
        self.wanted: RowSum | None = None
        self.results: list[Result] = []
        self._answers: SimpleQueue[PyTree | None] = SimpleQueue()
        self._turns: SimpleQueue[RowSum | BaseException | None] = SimpleQueue()
        Thread(target=copy_context().run, args=(self._run, job), daemon=True).start()

    def _run(self, job: Callable[[int], Result]) -> None:
        _ASK.set(self._ask)
        try:
            with host():  # JAX's settings belong to the thread
                self.results.append(job(self.index))
            self._turns.put(None)
        except BaseException as error:
            self._turns.put(error)

    def _ask(self, wanted: RowSum) -> PyTree:
        self._turns.put(wanted)
        if (answer := self._answers.get()) is None:
            raise _Abandoned
        return answer

    def wait(self) -> None:
        """Until it wants another sum, or is done."""
        if isinstance(turn := self._turns.get(), BaseException):
            raise turn
        self.wanted = turn

    def answer(self, total: PyTree) -> None:
        self.step += 1
        self._answers.put(total)
        self.wait()

    def abandon(self) -> None:
        self._answers.put(None)

    @property
    def question(self) -> Question:
        assert self.wanted is not None
        of_block, changes, *arguments = self.wanted
        name = " ".join(function.__name__ for function in (*changes, of_block))
        leaves = [np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(arguments)]
        return Question(self.index, self.step, name, np.concatenate([np.empty(0), *leaves]))


@contextmanager
def _abandoning(lanes: list[_Lane]) -> Iterator[None]:
    """An error or an interrupt must leave no thread waiting."""
    try:
        yield
    finally:
        for lane in lanes:
            lane.abandon()


@dataclass
class Lockstep:
    feed: Feed
    log: SumLog | None = None
    tags: tuple[str, ...] = ()
    """The offsets that the feed's rows have and its sample lacks."""
    _structures: dict[Hashable, PyTreeDef] = field(default_factory=dict)

    def _structure(self, wanted: RowSum) -> PyTreeDef:
        """Of a sum, which a log holds only as its leaves."""
        of_block, changes, own, arguments = wanted

        def total(rows: Rows, own: tuple, arguments: tuple) -> PyTree:
            steps = zip(changes, own, strict=True)
            rows = reduce(lambda rows, step: step[0](rows, *step[1]), steps, rows)
            return rows.total(of_block, *arguments)

        if (
            key := (of_block, changes, jax.tree.structure((own, arguments)))
        ) not in self._structures:
            rows = self.feed.problem.rows.select(slice(64))
            rows = rows.replace(offsets=rows.offsets | dict.fromkeys(self.tags, rows.weights))
            with fused():
                shapes = jax.eval_shape(total, rows, own, arguments)
            self._structures[key] = jax.tree.structure(shapes)
        return self._structures[key]

    def _replayed(self, lanes: list[_Lane]) -> bool:
        """Whether the log could move any of them on."""
        if self.log is None:
            return False
        answers = self.log.recall([lane.question for lane in lanes])
        for lane, leaves in zip(lanes, answers, strict=True):
            if leaves is not None and lane.wanted is not None:
                lane.answer(self._structure(lane.wanted).unflatten([a[()] for a in leaves]))
        return any(leaves is not None for leaves in answers)

    def _make_pass(self, lanes: list[_Lane]) -> None:
        totals = self.feed.totals([lane.wanted for lane in lanes if lane.wanted is not None])
        if self.log is not None:
            answers = [[*map(np.asarray, jax.tree.leaves(total))] for total in totals]
            self.log.record([lane.question for lane in lanes], answers)
        for lane, total in zip(lanes, totals, strict=True):
            lane.answer(total)

    def run(
        self,
        job: Callable[[int], Result],
        count: int = 1,
        width: int | None = None,
        advance: Callable[[], object] = lambda: None,
        first: int = 0,
    ) -> list[Result]:
        """The results of `count` jobs. As one ends, the next takes its lane's place.

        They are numbered from `first`, by which a log tells them from those of another run.
        """
        waiting: Iterator[int] = iter(indices := range(first, first + count))
        lanes: list[_Lane[Result]] = []
        results: dict[int, Result] = {}
        with host(), _abandoning(lanes):
            while len(results) < count:
                for index in islice(waiting, (width or count) - len(lanes)):
                    lanes.append(_Lane(job, index))
                    lanes[-1].wait()
                if all(lane.wanted for lane in lanes) and not self._replayed(lanes):
                    self._make_pass(lanes)
                for lane in [lane for lane in lanes if lane.wanted is None]:
                    (results[lane.index],) = lane.results
                    lanes.remove(lane)
                    advance()
        return [results[index] for index in indices]
