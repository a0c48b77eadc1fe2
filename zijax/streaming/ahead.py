"""Read in other threads, so that reading overlaps with computing.

Items and errors always come in the order of the data, so no result depends on the threads' timing.
Each function holds a bounded number of items.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Protocol, TypeVar

from zijax.compilation.keys import cores


class _HasBytes(Protocol):
    @property
    def nbytes(self) -> int: ...


Item = TypeVar("Item")
Result = TypeVar("Result")
Bulky = TypeVar("Bulky", bound=_HasBytes)

_DEPTH = 2
_MOST_THREADS = 8
_MOST_STREAMS = 4
_PORTION_BYTES = 2**25


@contextmanager
def ahead(items: Iterator[Item]) -> Iterator[Iterator[Item]]:
    """The same items, of which a few are made before they are asked for. None is no item."""
    pool = ThreadPoolExecutor(1)

    def ready() -> Iterator[Item]:
        coming = deque(pool.submit(next, items, None) for _ in range(_DEPTH))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item

    try:
        yield ready()
    finally:
        pool.shutdown(cancel_futures=True)
        if isinstance(items, Generator):
            items.close()


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        # The garbage collector may close a generator from one of these very threads.
        pool.shutdown(wait=False, cancel_futures=True)


def _submitted(
    pool: ThreadPoolExecutor, work: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Future[Result]]:
    """A failure to get an item waits for its turn, as a failure of the work does."""
    try:
        for item in items:
            yield pool.submit(work, item)
    except Exception as error:
        failed: Future[Result] = Future()
        failed.set_exception(error)
        yield failed


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], is_thread_safe: bool = True
) -> Iterator[Result]:
    """`map`, on several items at a time."""
    if not is_thread_safe:
        yield from map(work, items)
        return
    with _pool(threads := min(cores(), _MOST_THREADS)) as pool:
        futures = _submitted(pool, work, items)
        coming = deque(islice(futures, threads))
        while coming:
            coming.extend(islice(futures, 1))
            yield coming.popleft().result()


def _portion(stream: Iterator[Bulky]) -> tuple[list[Bulky], Iterator[Bulky] | None]:
    """Its next items, and the stream itself if it may have more."""
    items, size = [], 0
    for item in stream:
        items.append(item)
        if (size := size + item.nbytes) >= _PORTION_BYTES:
            return items, stream
    return items, None


def chained(streams: Iterable[Iterator[Bulky]]) -> Iterator[Bulky]:
    """One stream after another, while the beginnings of the next few are being read."""
    with _pool(threads := min(cores(), _MOST_STREAMS)) as pool:
        futures = _submitted(pool, _portion, streams)
        coming = deque(islice(futures, threads))
        while coming:
            items, rest = coming.popleft().result()
            if rest is None:
                coming.extend(islice(futures, 1))
            else:
                coming.appendleft(pool.submit(_portion, rest))
            while items:
                yield items.pop(0)
