"""Read in another thread, so that reading overlaps with computing."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

_DEPTH = 2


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
