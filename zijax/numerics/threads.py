"""Share work among the cores. NumPy and XLA release Python's lock while they compute."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import jax

from zijax.compilation.keys import jax_setting
from zijax.numerics.hardware import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

LONG_COLUMN = 2**17
"""From so many rows on, a pass over one column takes longer than waking a thread."""

_IS_SHARED = ContextVar("is_shared", default=False)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork copies no threads."""
    return ThreadPoolExecutor(threads, "zijax")


def on_cores(
    function: Callable[[Item], Result], items: Iterable[Item], is_worth_it: bool = True
) -> list[Result]:
    """The results in the order of the items, or the error of the first item that has one."""
    items = list(items)
    if not is_worth_it or len(items) < 2 or _IS_SHARED.get() or (threads := cores()) < 2:
        return [function(item) for item in items]
    is_double = bool(jax_setting("jax_enable_x64"))

    def run(item: Item) -> Result:
        _IS_SHARED.set(True)  # a thread of the pool must not wait for the pool
        with jax.enable_x64(is_double):  # the setting belongs to the thread
            return function(item)

    pool = _pool(threads, os.getpid())
    pending = [pool.submit(copy_context().run, run, item) for item in items]
    try:
        wait(pending, return_when="FIRST_EXCEPTION")
        return [one.result() for one in pending]
    finally:
        for one in pending:
            one.cancel()
