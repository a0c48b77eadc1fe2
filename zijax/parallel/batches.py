"""Run one function over many replicate numbers. Bootstraps and studies all go through here."""

import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from zijax.parallel.compilation import make_room
from zijax.parallel.memory import available_bytes, require_memory

Replicate = Callable[[Any, Int[Array, ""]], Any]
"""`replicate(plan, index)` is pure, and hashable so that its compilation is kept."""

_OUTPUT_BYTES = 2**24
_SECONDS_A_CALL = 0.1
_QUIET_SECONDS = 2.0


class Shortcut(NamedTuple):
    """A cheaper plan that suffices for most replicates, and how to spot the others.

    Vectorized replicates all wait for the slowest, so the slow ones are better run together.
    """

    plan: Any
    unfinished: Callable[[Any], Any]


def map_replicates(
    replicate: Replicate, plan: Any, indices: Int[Array, " replicates"], count: Any, width: int
) -> Any:
    """The results for the first `count` indices, `width` at once; `width` divides their number."""

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run(plan: Any, chosen: Array) -> Any:
        if width == 1:  # unbatched, so that loops and branches keep their own length
            return jax.tree.map(lambda leaf: leaf[None], replicate(plan, chosen[0]))
        return jax.vmap(replicate, (None, 0))(plan, chosen)

    def store(group: Array, results: Any) -> Any:
        new = run(plan, lax.dynamic_slice_in_dim(indices, group * width, width))
        return jax.tree.map(
            lambda old, leaf: lax.dynamic_update_slice_in_dim(old, leaf, group * width, 0),
            results,
            new,
        )

    shapes = run.eval_shape(plan, indices[:width])
    empty = jax.tree.map(lambda s: jnp.zeros((len(indices), *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, -(-count // width), store, empty)


_compiled = jax.jit(map_replicates, static_argnums=(0, 4))


def default_width(working_bytes: int, on_cpu: int = 1) -> int:
    """Few replicates at a time on a CPU, to stay in the cache; elsewhere, as many as fit."""
    device = jax.devices()[0]
    if device.platform == "cpu":
        return on_cpu
    budget = (device.memory_stats() or {}).get("bytes_limit", 2**32) // 4
    return int(np.clip(budget // working_bytes, 1, 4096))


def _workers(working_bytes: int) -> int:
    if jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, available_bytes() // (2 * working_bytes)))


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None, done: int = 0) -> Iterator[Any]:
    """A bar with the time left. `progress=None` shows it only once a run has lasted a while."""
    from tqdm.auto import tqdm

    delay = _QUIET_SECONDS if progress is None else 0
    with tqdm(
        total=total,
        initial=done,
        desc=label,
        delay=delay,
        disable=progress is False,
        smoothing=0.05,
    ) as bar:
        yield bar


def stream_replicates(
    replicate: Replicate,
    plan: Any,
    indices: np.ndarray,
    bar: Any,
    *,
    working_bytes: int,
    output_bytes: int,
    width: int,
) -> Generator[tuple[np.ndarray, Any], None, None]:
    """Some of the indices with their NumPy results, in order, until all are done.

    The sizes in bytes are those of one replicate. Close the stream if you leave it early.
    """
    make_room()
    capacity = width * max(1, min(256, _OUTPUT_BYTES // output_bytes) // width)
    workers = _workers(width * working_bytes)
    with jax.enable_x64(True):
        plan = jax.device_put(plan)

    def call(chosen: np.ndarray) -> tuple[np.ndarray, Any]:
        padded = np.pad(chosen, (0, capacity - len(chosen)), mode="edge")
        with jax.enable_x64(True):  # the setting belongs to the thread
            results = _compiled(replicate, plan, padded, len(chosen), width)
            return chosen, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(chosen)], results)

    # The first call compiles and the second is timed, to size calls that keep Ctrl-C and the
    # progress bar responsive.
    done, seconds = 0, 1.0
    while done < min(2 * width, len(indices)):
        started = time.perf_counter()
        chosen, piece = call(indices[done : done + width])
        seconds = time.perf_counter() - started
        if done == 0 and not bar.disable:
            bar.unpause()  # compiling says nothing about the time left
        done += len(chosen)
        yield chosen, piece
        bar.update(len(chosen))
    groups = min(_SECONDS_A_CALL / seconds, (len(indices) - done) / (4 * workers * width))
    step = min(capacity, width * max(1, int(groups)))
    starts, pool = iter(range(done, len(indices), step)), ThreadPoolExecutor(workers)
    running: deque[Future] = deque()
    try:
        while True:
            for start in islice(starts, 8 * workers - len(running)):
                running.append(pool.submit(call, indices[start : start + step]))
            if not running:
                return
            chosen, piece = running.popleft().result()
            yield chosen, piece
            bar.update(len(chosen))
    finally:
        pool.shutdown(cancel_futures=True)


def run_replicates(
    replicate: Replicate,
    plan: Any,
    count: int,
    *,
    working_bytes: int,
    output_bytes: int,
    width: int | None = None,
    shortcut: Shortcut | None = None,
    progress: bool | None = None,
    label: str = "",
) -> Any:
    """NumPy results of replicates 0 to `count` - 1, which do not depend on how they are batched."""
    width = min(width or default_width(working_bytes), count)
    require_memory(
        2 * count * output_bytes + width * working_bytes,
        f"{count:,} replicates, {width:,} at once,",
        "Ask for fewer, or for a smaller batch_size.",
    )
    sizes = {"working_bytes": working_bytes, "output_bytes": output_bytes, "width": width}

    def fill(results: Any, plan: Any, indices: np.ndarray) -> Any:
        with closing(stream_replicates(replicate, plan, indices, bar, **sizes)) as stream:
            for chosen, piece in stream:
                results = with_piece(results, count, chosen, piece)
        return results

    with progress_bar(count, label, progress) as bar:
        if shortcut is None or width == 1:
            return fill(None, plan, np.arange(count))
        results = fill(None, shortcut.plan, np.arange(count))
        bar.total += len(slow := np.flatnonzero(shortcut.unfinished(results)))
        return fill(results, plan, slow)


def with_piece(results: Any, count: int, indices: np.ndarray, piece: Any) -> Any:
    """Write a piece into the results of `count` replicates, which are made if they are None."""
    if results is None:
        results = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape[1:]), leaf.dtype), piece)
    for whole, part in zip(*map(jax.tree.leaves, (results, piece)), strict=True):
        whole[indices] = part
    return results
