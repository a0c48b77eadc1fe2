"""Run one function over many replicate numbers. Bootstraps and studies all go through here.

Inside `host()` the replicates run in a Python loop, and otherwise as one fused program.
"""

import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Int

from zijax.compilation.host import on_host
from zijax.compilation.jit import JITS, ONE_THREAD_JITS, Effort, Jitted, fast_jit
from zijax.compilation.target import current_target
from zijax.models.rows import AXIS
from zijax.numerics import hardware, loops
from zijax.numerics.arrays import Mask
from zijax.numerics.types import Array
from zijax.parallel.devices import Devices
from zijax.parallel.memory import available_bytes, require_memory
from zijax.parallel.programs import fingerprint

if TYPE_CHECKING:
    import tqdm.std

Plan = TypeVar("Plan")
Result = TypeVar("Result")
Replicate = Callable[[Plan, Int[Array, ""]], Result]
"""`replicate(plan, index)` is pure, and hashable so that its compilation is kept."""

_OUTPUT_BYTES = 2**24
_SMALL_BYTES = 2**22
_SECONDS_A_CALL = 0.1
_QUIET_SECONDS = 2.0
_SECONDS_IN_A_LOG = 60


class Shortcut(NamedTuple, Generic[Plan, Result]):
    """A cheaper plan that suffices for most replicates, and how to spot the others.

    Vectorized replicates all wait for the slowest, so the slow ones are better run together.
    """

    plan: Plan
    unfinished: Callable[[Result], Mask]


def map_replicates(
    replicate: Replicate[Plan, Result],
    plan: Plan,
    indices: Int[Array, " replicates"],
    count: Int[Array, ""] | int,
    width: int,
) -> Result:
    """The results for the first `count` indices, `width` at once; `width` divides their number."""

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def run(plan: Plan, chosen: Array) -> Result:
        if width == 1:  # unbatched, so that loops and branches keep their own length
            return jax.tree.map(lambda leaf: leaf[None], replicate(plan, chosen[0]))
        return jax.vmap(replicate, (None, 0))(plan, chosen)

    def store(group: Array, results: Result) -> Result:
        new = run(plan, lax.dynamic_slice_in_dim(indices, group * width, width))
        return jax.tree.map(
            lambda old, leaf: lax.dynamic_update_slice_in_dim(old, leaf, group * width, 0),
            results,
            new,
        )

    shapes = run.eval_shape(plan, indices[:width])
    empty = jax.tree.map(lambda s: jnp.zeros((len(indices), *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, -(-count // width), store, empty)


_LARGE, _SMALL = (
    {effort: jit(map_replicates, static_argnums=(0, 4)) for effort, jit in own.items()}
    for own in (JITS, ONE_THREAD_JITS)
)


def _compiled(effort: Effort, working_bytes: int) -> Jitted:
    """Each core has replicates of its own, so to share a short loop among them only costs."""
    return (_SMALL if working_bytes <= _SMALL_BYTES else _LARGE)[effort]


@partial(fast_jit, static_argnums=(0, 4, 5))
def _shared(
    replicate: Replicate[Plan, Result],
    plan: Plan,
    indices: Array,
    counts: Array,
    width: int,
    mesh: Mesh,
) -> Result:
    """Each device runs its own row of `indices`, and waits for no other."""

    def of_share(plan: Plan, indices: Array, counts: Array) -> Result:
        return map_replicates(replicate, plan, indices[0], counts[0], width)

    own = PartitionSpec(AXIS)
    places = (PartitionSpec(), own, own)
    run = jax.shard_map(of_share, mesh=mesh, in_specs=places, out_specs=own, check_vma=False)
    return run(plan, indices, counts)


def default_width(working_bytes: int, on_cpu: int = 1) -> int:
    """Few replicates at a time on a CPU, to stay in the cache; elsewhere, as many as fit."""
    memory = current_target().memory
    return on_cpu if memory is None else int(np.clip(memory // 4 // working_bytes, 1, 4096))


def _workers(working_bytes: int) -> int:
    if not current_target().is_cpu:
        return 1
    return max(1, min(hardware.cores(), available_bytes() // (2 * working_bytes)))


@contextmanager
def progress_bar(
    total: int, label: str, progress: bool | None, done: int = 0
) -> Iterator["tqdm.std.tqdm"]:
    """A bar with the time left. `progress=None` shows it only to a person, after a while."""
    from tqdm import auto

    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    delay = _QUIET_SECONDS if progress is None else 0
    with auto.tqdm(
        total=total,
        initial=done,
        desc=label,
        delay=delay,
        disable=not (is_watched if progress is None else progress),
        mininterval=0.1 if is_watched else _SECONDS_IN_A_LOG,
        maxinterval=_SECONDS_IN_A_LOG,
        smoothing=0.05,
    ) as bar:
        yield bar


def _capacity(width: int, output_bytes: int) -> int:
    """The most replicates of one call."""
    return width * max(1, min(256, _OUTPUT_BYTES // output_bytes) // width)


def compile_ahead(
    replicate: Replicate[Plan, Result],
    plan: Plan,
    count: int,
    *,
    working_bytes: int,
    output_bytes: int,
    effort: Effort,
) -> Result | None:
    """Start to compile what `run_replicates` will need on one CPU, while other work goes on.

    It gives zeros in the shapes of the results, or None if the program is at hand already.
    """
    indices = np.zeros(_capacity(1, output_bytes), np.int64)
    with jax.enable_x64(True):
        plan = Devices.of().local.copy(plan)
        shapes = _compiled(effort, working_bytes).compile_ahead(
            replicate, plan, indices, np.int64(0), 1
        )
    return jax.tree.map(lambda like: np.zeros((count, *like.shape[1:]), like.dtype), shapes)


def _in_turn(
    replicate: Replicate[Plan, Result], plan: Plan, indices: np.ndarray, bar: "tqdm.std.tqdm"
) -> Iterator[Result]:
    for place, index in enumerate(indices):
        result = replicate(plan, index)
        if place == 0 and not bar.disable:
            bar.unpause()  # the first one compiles the kernels
        yield result
        bar.update(1)


def stream_replicates(
    replicate: Replicate[Plan, Result],
    plan: Plan,
    indices: np.ndarray,
    bar: "tqdm.std.tqdm",
    *,
    working_bytes: int,
    output_bytes: int,
    width: int,
    devices: Devices,
    effort: Effort = Effort.FULL,
) -> Generator[tuple[np.ndarray, Result], None, None]:
    """Some of the indices with their NumPy results, in order, until all are done.

    The sizes in bytes are those of one replicate. Close the stream if you leave it early.
    """
    if on_host():
        for place, result in enumerate(_in_turn(replicate, plan, indices, bar)):
            yield indices[place : place + 1], loops.stacked([result])
        return
    capacity = _capacity(width, output_bytes)
    local, lanes = devices.local, width * devices.size
    workers = min(devices.gather(_workers(width * working_bytes) if local.size == 1 else 1))
    with jax.enable_x64(True):
        devices.require_same("their replicates", lambda: fingerprint((plan, indices)))
        plan = local.copy(plan)
        nothing = np.zeros((local.size, capacity), indices.dtype), np.zeros(local.size, np.int64)
        if local.size == 1:
            nothing = nothing[0][0], nothing[1][0]
            program, leaves = _compiled(effort, width * working_bytes).prepared(
                replicate, plan, *nothing, width
            )
        else:
            program, leaves = _shared.prepared(replicate, plan, *nothing, width, local.mesh)

    def call(chosen: np.ndarray) -> Result:
        """This process's share."""
        shares = devices.dealt(chosen)
        counts = np.array([len(share) for share in shares])
        # A vectorized group is filled up with a replicate that is run anyway.
        padded = np.array([np.resize(s if len(s) else chosen[:1], capacity) for s in shares])
        given = (padded[0], counts[0]) if local.size == 1 else (padded, counts)
        with jax.enable_x64(True):  # the setting belongs to the thread
            results = program.result.unflatten(program.flat(*leaves[:-2], *given))
        used = (np.arange(capacity) < counts[:, None]).ravel()
        return jax.tree.map(lambda leaf: np.asarray(leaf)[used], results)

    def joined(own: Result) -> Result:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *devices.gather(own))

    # The first call warms up and the second is timed, to size calls that keep Ctrl-C and the
    # progress bar responsive.
    done, seconds = 0, 1.0
    while done < min(2 * lanes, len(indices)):
        started, chosen = time.perf_counter(), indices[done : done + lanes]
        piece = joined(call(chosen))
        seconds = max(devices.gather(time.perf_counter() - started))
        if done == 0 and not bar.disable:
            bar.unpause()  # compiling says nothing about the time left
        done += len(chosen)
        yield chosen, piece
        bar.update(len(chosen))
    groups = min(_SECONDS_A_CALL / seconds, (len(indices) - done) / (4 * workers * lanes))
    step = lanes * min(capacity // width, max(1, int(groups)))
    calls = (indices[start : start + step] for start in range(done, len(indices), step))
    pool = ThreadPoolExecutor(workers)
    running: deque[tuple[np.ndarray, Future]] = deque()
    try:
        while True:
            for chosen in islice(calls, 8 * workers - len(running)):
                running.append((chosen, pool.submit(call, chosen)))
            if not running:
                return
            chosen, future = running.popleft()
            yield chosen, joined(future.result())
            bar.update(len(chosen))
    finally:
        pool.shutdown(cancel_futures=True)


def run_replicates(
    replicate: Replicate[Plan, Result],
    plan: Plan,
    count: int,
    *,
    working_bytes: int,
    output_bytes: int,
    width: int | None = None,
    shortcut: Shortcut[Plan, Result] | None = None,
    progress: bool | None = None,
    label: str = "",
    devices: Devices | None = None,
    effort: Effort = Effort.FULL,
) -> Result:
    """NumPy results of replicates 0 to `count` - 1, which do not depend on how they are batched."""
    if on_host():
        require_memory(2 * count * output_bytes, f"{count:,} {label}", "Ask for fewer.")
        with progress_bar(count, label, progress) as bar:
            return loops.stacked([*_in_turn(replicate, plan, np.arange(count), bar)])
    width = min(width or default_width(working_bytes), count)
    require_memory(
        2 * count * output_bytes + width * working_bytes,
        f"{count:,} replicates, {width:,} at once,",
        "Ask for fewer, or for a smaller batch_size.",
    )
    devices = devices or Devices.of()

    def fill(results: Result | None, plan: Plan, indices: np.ndarray) -> Result:
        with closing(
            stream_replicates(
                replicate,
                plan,
                indices,
                bar,
                devices=devices,
                effort=effort,
                working_bytes=working_bytes,
                output_bytes=output_bytes,
                width=width,
            )
        ) as stream:
            for chosen, piece in stream:
                results = with_piece(results, count, chosen, piece)
        assert results is not None
        return results

    with progress_bar(count, label, False if devices.rank else progress) as bar:
        if shortcut is None or width == 1:
            return fill(None, plan, np.arange(count))
        results = fill(None, shortcut.plan, np.arange(count))
        bar.total += len(slow := np.flatnonzero(shortcut.unfinished(results)))
        return fill(results, plan, slow)


def with_piece(results: Result | None, count: int, indices: np.ndarray, piece: Result) -> Result:
    """Write a piece into the results of `count` replicates, which are made if they are None."""
    if results is None:
        results = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape[1:]), leaf.dtype), piece)
    for whole, part in zip(*map(jax.tree.leaves, (results, piece)), strict=True):
        whole[indices] = part
    return results
