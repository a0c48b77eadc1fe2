"""Run one function over many replicate numbers. Bootstraps and studies all go through here.

Inside `host()` the replicates run in a Python loop, and otherwise as one fused program.
"""

import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import ArrayLike, Int

from zijax.compilation import one_kernel
from zijax.compilation.executables import Executable
from zijax.compilation.host import on_host
from zijax.compilation.jit import JITS, ONE_THREAD_JITS, Effort, Jitted, fast_jit
from zijax.compilation.target import runs_long
from zijax.models.rows import AXIS
from zijax.numerics import hardware, loops
from zijax.numerics.arrays import Mask
from zijax.numerics.types import Array
from zijax.parallel.device_memory import OutOfMemory, exhaustion_named, free_bytes, require_room
from zijax.parallel.devices import Devices
from zijax.parallel.memory import ALWAYS_FITS, require_memory
from zijax.parallel.programs import fingerprint
from zijax.parallel.widths import Width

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


@partial(
    Jitted, options={**_SMALL[Effort.FULL].options, **one_kernel.OPTIONS}, static_argnums=(0, 4)
)
def _short(
    replicate: Replicate[Plan, Result], plan: Plan, indices: Array, count: Array, width: int
) -> Result:
    """One replicate after another in a single kernel, or else as `map_replicates`."""
    singly = partial(map_replicates, replicate, width=1)
    found = one_kernel.in_one_kernel(singly, plan, indices, count) if runs_long() else None
    return map_replicates(replicate, plan, indices, count, width) if found is None else found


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


@dataclass(frozen=True)
class _Batch(Generic[Result]):
    """A compiled program, with its plan on the devices."""

    program: Executable
    leaves: list[ArrayLike]
    lanes: int
    capacity: int
    devices: Devices

    def __call__(self, chosen: np.ndarray) -> Result:
        """This process's share."""
        shares, capacity = self.devices.dealt(chosen), self.capacity
        counts = np.array([len(share) for share in shares])
        # A vectorized group is filled up with a replicate that is run anyway.
        padded = np.array([np.resize(s if len(s) else chosen[:1], capacity) for s in shares])
        given = (padded[0], counts[0]) if len(shares) == 1 else (padded, counts)
        used = (np.arange(capacity) < counts[:, None]).ravel()
        with jax.enable_x64(True), exhaustion_named():  # the setting belongs to the thread
            results = self.program.flat(*self.leaves[:-2], *given)
            return self.program.result.unflatten([np.asarray(leaf)[used] for leaf in results])


def _prepared(
    replicate: Replicate[Plan, Result],
    plan: Plan,
    width: Width,
    sizes: tuple[int, int],
    devices: Devices,
    effort: Effort,
) -> _Batch[Result]:
    """`sizes` are the working and the output bytes of one replicate."""
    local, lanes = devices.local, width.lanes
    capacity = _capacity(lanes, sizes[1])
    nothing = np.zeros((local.size, capacity), np.int64), np.zeros(local.size, np.int64)
    with jax.enable_x64(True), exhaustion_named():
        plan = local.copy(plan)
        if local.size == 1:
            arguments = replicate, plan, nothing[0][0], nothing[1][0], lanes
            found = None
            if width.is_short and effort == Effort.FULL and one_kernel.is_available():
                with suppress(jax.errors.JaxRuntimeError):  # XLA may refuse such a kernel
                    found = _short.prepared(*arguments)
            program, leaves = found or _compiled(effort, lanes * sizes[0]).prepared(*arguments)
        else:
            program, leaves = _shared.prepared(replicate, plan, *nothing, lanes, local.mesh)
    return _Batch(program, leaves, lanes, capacity, devices)


def _threads(batch: _Batch, most: int) -> int:
    """One CPU device runs a call on each core, if there is room for so many."""
    devices, needed = batch.devices, batch.program.working_bytes
    if devices.local.size > 1 or not devices.target.is_cpu:
        most = 1
    elif most * needed > ALWAYS_FITS:
        most = max(1, min(most, free_bytes(devices) // (2 * needed)))
    return min(devices.gather(most))


def _pieces(
    batch: _Batch[Result], indices: np.ndarray, threads: int, bar: "tqdm.std.tqdm"
) -> Generator[tuple[np.ndarray, Result], None, None]:
    devices = batch.devices
    lanes = batch.lanes * devices.size

    def joined(own: Callable[[], Result]) -> Result:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *devices.together(own))

    # The first call warms up and the second is timed, to size calls that keep Ctrl-C and the
    # progress bar responsive.
    done, seconds = 0, 1.0
    while done < min(2 * lanes, len(indices)):
        started, chosen = time.perf_counter(), indices[done : done + lanes]
        piece = joined(partial(batch, chosen))
        seconds = max(devices.gather(time.perf_counter() - started))
        if done == 0 and not bar.disable:
            bar.unpause()  # compiling says nothing about the time left
        done += len(chosen)
        yield chosen, piece
    groups = min(_SECONDS_A_CALL / seconds, (len(indices) - done) / (4 * threads * lanes))
    step = lanes * min(batch.capacity // batch.lanes, max(1, int(groups)))
    calls = (indices[start : start + step] for start in range(done, len(indices), step))
    pool = ThreadPoolExecutor(threads)
    running: deque[tuple[np.ndarray, Future]] = deque()
    try:
        while True:
            for chosen in islice(calls, 8 * threads - len(running)):
                running.append((chosen, pool.submit(batch, chosen)))
            if not running:
                return
            chosen, future = running.popleft()
            yield chosen, joined(future.result)
    finally:
        pool.shutdown(cancel_futures=True)


def stream_replicates(
    replicate: Replicate[Plan, Result],
    plan: Plan,
    indices: np.ndarray,
    bar: "tqdm.std.tqdm",
    *,
    working_bytes: int,
    output_bytes: int,
    width: Width,
    devices: Devices,
    effort: Effort = Effort.FULL,
) -> Generator[tuple[np.ndarray, Result], None, None]:
    """Some of the indices with their NumPy results, in order, until all are done.

    The sizes in bytes are those of one replicate. If memory runs out, it goes on with fewer at
    once. Close the stream if you leave it early.
    """
    if on_host():
        for place, result in enumerate(_in_turn(replicate, plan, indices, bar)):
            yield indices[place : place + 1], loops.stacked([result])
        return
    with jax.enable_x64(True):
        devices.require_same("their replicates", lambda: fingerprint((plan, indices)))
    left, most_threads = np.asarray(indices, np.int64), hardware.cores()
    while len(left):
        sizes, threads = (working_bytes, output_bytes), 1
        try:
            batch = devices.own(partial(_prepared, replicate, plan, width, sizes, devices, effort))
            require_room(batch.program.working_bytes, devices)
            threads = _threads(batch, most_threads)
            with closing(_pieces(batch, left, threads, bar)) as pieces:
                for chosen, piece in pieces:
                    left = left[len(chosen) :]
                    yield chosen, piece
                    bar.update(len(chosen))
        except OutOfMemory as error:
            if threads > 1:
                most_threads = threads // 2
            else:
                width = width.narrower(str(error), error.share)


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
    require_memory(2 * count * output_bytes, f"{count:,} {label or 'replicates'}", "Ask for fewer.")
    if on_host():
        with progress_bar(count, label, progress) as bar:
            return loops.stacked([*_in_turn(replicate, plan, np.arange(count), bar)])
    devices = devices or Devices.of()
    first = Width.of(width, count, working_bytes, devices)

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
                width=Width.of(width, len(indices), working_bytes, devices),
            )
        ) as stream:
            for chosen, piece in stream:
                results = with_piece(results, count, chosen, piece)
        assert results is not None
        return results

    with progress_bar(count, label, False if devices.rank else progress) as bar:
        if shortcut is None or first.lanes == 1:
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
