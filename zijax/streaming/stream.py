"""The way back to the rows of a streamed fit, which refuses them if they have changed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from zijax.errors import DataError, ModelError, held_warnings, warn
from zijax.formula.columns import Numbers
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_from
from zijax.models.rows import Rows
from zijax.parallel.devices import Devices
from zijax.problem.problem import Problem, RowIdentity
from zijax.streaming.ahead import ahead
from zijax.streaming.digests import Digest, digest_of
from zijax.streaming.reader import Piece, Reader, StreamRequest
from zijax.streaming.sources import source_of

Result = TypeVar("Result")

_MOST_WARNINGS = 3


@contextmanager
def warning_once() -> Iterator[None]:
    """Each batch would repeat a warning, or vary it by a row's name."""
    with held_warnings() as held:
        yield
    for message in list(dict.fromkeys(held))[:_MOST_WARNINGS]:
        warn(message)


@dataclass(frozen=True, eq=False)
class Stream:
    reader: Reader
    identity: RowIdentity

    @classmethod
    def of(cls, reader: Reader, problem: Problem) -> Self:
        assert problem.streamed is not None and problem.streamed.identity is not None
        return cls(reader, problem.streamed.identity)

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Devices and connections belong to this process, so a pickled fit has no stream."""
        return type(None), ()

    def __deepcopy__(self, _: dict[int, object]) -> Self:
        return self

    @property
    def devices(self) -> Devices:
        return self.reader.devices

    def on(self, devices: Devices) -> Self:
        return replace(self, reader=replace(self.reader, devices=devices))

    def require_digest(self, digest: Sequence[int], in_order: bool) -> None:
        if digest[0] != self.identity.digest:
            raise DataError(
                "These data differ from those that were fitted, in their rows or in the columns "
                f"{self.reader.columns}. Restore them, or fit the model again."
            )
        if in_order and digest[1] != self.identity.placed_digest:
            raise DataError(
                "The rows are those that were fitted, but in another order or in other files, and "
                "this result depends on each row's place. Save them to files, and fit those."
            )

    def read(
        self,
        work: Callable[[Iterator[Piece]], Result],
        beside: Iterable[str] = (),
        in_order: bool = False,
    ) -> list[Result]:
        """What each process makes of its pieces, some of which may be empty, in one pass."""
        reader, digest = replace(self.reader, beside=(*beside,)), np.zeros(2, np.uint64)

        def pieces() -> Iterator[Piece]:
            for piece in reader.pieces():
                digest[:] += digest_of(piece.batch, reader.columns)
                yield piece
            if self.devices.processes == 1:  # before the work is done, which may replace a file
                self.require_digest(digest.tolist(), in_order)

        def of_share() -> tuple[Result, Digest]:
            with ahead(pieces()) as coming:
                return work(coming), digest

        with warning_once():
            results, digests = zip(*self.devices.together(of_share), strict=True)
            self.require_digest(np.sum(digests, axis=0).tolist(), in_order)
        return list(results)


def stream_of(fitted: Fitted, what: str) -> Stream:
    assert fitted.problem.is_streamed
    if fitted.stream is None:
        raise ModelError(
            f"{what} needs the rows, and a streamed fit that was saved or pickled does not know "
            "where they are. Give them again: fit = fit.with_data(files)."
        )
    return fitted.stream


def with_data(fitted: Fitted, data: object, devices: Devices) -> Fitted:
    problem = fitted.problem
    problem.require_data("with_data()")
    if problem.streamed is None:
        raise ModelError("with_data() is for a streamed fit. This one holds its rows already.")
    if (identity := problem.streamed.identity) is None:
        raise ModelError(
            "An earlier release saved this fit, with nothing by which to know its rows again. Fit "
            "the model anew."
        )
    if (source := source_of(data)) is None:
        raise ModelError("with_data() takes the files that were streamed, and no table in memory.")
    problem.recipe.require_functions()
    named = problem.weights_name, problem.cluster_name, problem.recipe.functions
    reader = Reader.of(StreamRequest(problem.specification, source, *named), devices)
    # A refit of fewer terms has only the rows that were complete for all of them.
    reader = replace(
        reader, parts=problem.recipe.parts, names=identity.names, labels=identity.labels
    )
    (stream := Stream(reader, identity)).read(lambda pieces: sum(1 for _ in pieces))
    return replace(fitted, stream=stream)


def sample_of(problem: Problem) -> Problem:
    """The sample, as if it were all the data."""
    return replace(problem, streamed=None)


def coded(
    problem: Problem, cases: Cases, response: Numbers, weights: Numbers, known: dict[str, Numbers]
) -> Rows:
    """On the host, and unpadded."""
    return target_from(problem, cases, known).rows.replace(response=response, weights=weights)


def rows_in(problem: Problem, piece: Piece) -> Rows:
    return coded(problem, piece.cases, piece.response, piece.weights, piece.known)


def holding(fitted: Fitted, rows: Rows) -> Fitted:
    """The same estimate, as a fit in memory whose only rows are these."""
    size = rows.size
    problem = replace(sample_of(fitted.problem), rows=rows, size=size, table_size=size)
    return replace(fitted, problem=replace(problem, columns={}, positions=None), stream=None)
