"""Keep NumPy's linear algebra on one thread while its matrices are small.

More threads gain nothing there. And they spin while they wait for each other, so if other processes
keep the cores busy, a fit takes six times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


# The setting belongs to the process, so the last of several threads to leave restores it.
_lock, _users, _limit = threading.Lock(), list[None](), ExitStack()


@contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
