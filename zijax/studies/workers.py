"""The processes that run Python estimators. One that hangs or dies costs only its replicate."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from types import TracebackType
from typing import Self

from zijax.errors import ModelError, check_integer, warn
from zijax.numerics import hardware
from zijax.studies import worker
from zijax.studies.worker import Outcome, Task

_GRACE_SECONDS = 2.0
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _OwnProcesses:
    """A pool breaks as a whole when a process dies. So each thread here has a pool of one."""

    def __init__(self, count: int):
        self.threads, self.lock, self.is_closed = ThreadPoolExecutor(count), threading.Lock(), False
        self.pools: dict[int, tuple[Executor, set[bytes]]] = {}

    def _pool(self) -> tuple[Executor, set[bytes]]:
        from loky import ProcessPoolExecutor

        with self.lock:
            if self.is_closed:
                raise BrokenExecutor
            if (thread := threading.get_ident()) not in self.pools:
                limits = {name: os.environ.get(name, "1") for name in _ONE_THREAD}
                self.pools[thread] = ProcessPoolExecutor(1, env=limits), set()
            return self.pools[thread]

    def _end(self, thread: int) -> None:
        with self.lock:
            if own := self.pools.pop(thread, None):
                own[0].shutdown(kill_workers=True)  # type: ignore[call-arg]

    def _run(self, task: Task) -> Outcome:
        pool, loaded = self._pool()
        assert isinstance(task.function, bytes)
        try:
            if task.function not in loaded:
                pool.submit(worker.prepare, task.function).exception()
                loaded.add(task.function)
            return pool.submit(worker.run, task).result(
                task.timeout and task.timeout + _GRACE_SECONDS
            )
        except TimeoutError:  # inside compiled code, which no alarm interrupts
            message = worker.timed_out(task)
        except BrokenExecutor:
            message = worker.message(
                "error", "Its process died, as after a crash or without memory."
            )
        self._end(threading.get_ident())
        return Outcome(None, False, (message,))

    def submit(self, task: Task) -> Future[Outcome]:
        return self.threads.submit(self._run, task)

    def close(self) -> None:
        with self.lock:
            self.is_closed = True
        self.threads.shutdown(wait=False, cancel_futures=True)
        for thread in [*self.pools]:
            self._end(thread)


class Workers:
    """The user's executor, which stays open, or else processes that end with the study."""

    def __init__(self, executor: Executor | int | None):
        self.executor = executor if hasattr(executor, "submit") else None
        if self.executor is None and not isinstance(executor, int | None):
            raise ModelError(
                "executor must be a concurrent.futures.Executor, or a number of processes."
            )
        is_count = isinstance(executor, int)
        self.count = check_integer("executor", executor) if is_count else hardware.cores()
        self.own: _OwnProcesses | None = None

    @property
    def window(self) -> int:
        """How many tasks to keep waiting. Nothing tells the size of a user's executor."""
        return 16 * self.count if self.executor is None else 2048

    def packed(self, function: Callable, what: str) -> Callable | bytes:
        """cloudpickle can send a lambda or a notebook's function, which an executor may not."""
        import cloudpickle

        if isinstance(self.executor, ThreadPoolExecutor):
            return function
        try:
            return cloudpickle.dumps(function)
        except Exception as error:
            raise ModelError(
                f"{what} cannot be sent to another process ({error}). Let it open its files and "
                "connections itself, or pass a ThreadPoolExecutor as executor=."
            ) from error

    def _abandon(self, error: BaseException) -> None:
        if self.executor is not None:
            warn(f"The executor broke ({error}), so the study goes on in local processes.")
        self.executor = None

    def submit(self, task: Task) -> Future[Outcome]:
        if isinstance(self.executor, int | None):
            self.own = self.own or _OwnProcesses(self.count)
            if not isinstance(task.function, bytes):
                task = task._replace(function=self.packed(task.function, task.what))
            return self.own.submit(task)
        try:
            return self.executor.submit(worker.run, task)
        except BrokenExecutor as error:
            self._abandon(error)
            return self.submit(task)

    def outcome(self, task: Task, future: Future[Outcome]) -> Outcome:
        try:
            return future.result()
        except BrokenExecutor as error:  # which of its tasks broke it is unknown
            self._abandon(error)
            return self.submit(task).result()
        except Exception as error:  # such as a cluster's worker that died
            text = f"The executor raised {type(error).__name__}: {error}"
            return Outcome(None, False, (worker.message("error", text),))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self.own is not None:
            self.own.close()
