"""Keep NumPy's linear algebra on one thread while its matrices are small.

More threads gain nothing there. And they spin while they wait for each other, so if other processes
keep the cores busy, a fit takes six times as long.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


def _libraries() -> ThreadpoolController:
    """SciPy has a BLAS of its own, which may be loaded in the middle of a fit."""
    return _search("scipy.linalg" in sys.modules)


@cache
def _search(with_scipy: bool) -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


# The setting belongs to the process, so the last of several threads to leave restores it.
_lock, _users, _limit = threading.Lock(), list[None](), ExitStack()
_limited = set[ThreadpoolController]()


@contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        if (libraries := _libraries()) not in _limited:
            _limit.enter_context(libraries.limit(limits=1))
            _limited.add(libraries)
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
                _limited.clear()
