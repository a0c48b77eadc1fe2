"""End every process of a job on SIGTERM, once each has saved its work.

A thread does it. Python's own handlers must wait for the main thread, which may spend minutes in a
compilation, in a long batch, or waiting for another process.
"""

import ctypes
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import NoReturn, ParamSpec, TypeVar

import jax
from jax._src.distributed import global_state  # JAX has no public way to tell the others

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NOTICES = "zijax/sigterm"
_SECONDS_BETWEEN_LOOKS = 0.5
_SECONDS_FOR_THE_OTHERS = 10
_ACTION_BYTES = 512
"""More than any system's `struct sigaction` takes."""

_last_steps: list[Callable[[], None]] = []
_watches: list[ExitStack] = []


@contextmanager
def before_ending(step: Callable[[], None]) -> Iterator[None]:
    """If SIGTERM ends the process in here, another thread first takes this step."""
    _last_steps.append(step)
    try:
        yield
    finally:
        _last_steps.remove(step)


def _is_anothers_signal() -> bool:
    with suppress(jax.errors.JaxRuntimeError):  # JAX itself deals with a lost coordinator
        return bool(global_state.client and global_state.client.key_value_dir_get(_NOTICES))
    return False


def _end() -> NoReturn:
    """Python's own way out would wait for the processes that are still at work."""
    client, rank = global_state.client, global_state.process_id
    try:
        with suppress(jax.errors.JaxRuntimeError):
            if client:
                client.key_value_set(f"{_NOTICES}/{rank}", "received")
        for step in _last_steps[::-1]:
            step()
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError, AttributeError):
                stream.flush()
        if client and global_state.num_processes > 1:
            # JAX aborts the others when one leaves, and does so at once if that is the first.
            client.wait_at_barrier("zijax saved", 1000 * _SECONDS_FOR_THE_OTHERS)
            time.sleep(_SECONDS_BETWEEN_LOOKS * (rank == 0))
    finally:
        os._exit(128 + signal.SIGTERM)


def _listen(signals: socket.socket, is_ours: bool, earlier_listener: int) -> None:
    signals.settimeout(_SECONDS_BETWEEN_LOOKS)
    while True:
        try:
            numbers = signals.recv(64)
        except TimeoutError:
            if _is_anothers_signal():
                _end()
            continue
        if not numbers:
            return
        if is_ours and signal.SIGTERM in numbers:
            _end()
        if earlier_listener >= 0:  # such as asyncio
            with suppress(OSError):
                os.write(earlier_listener, numbers)


def _take_signal(undo: ExitStack) -> bool:
    """Whether it is ours to act on. A user's handler is put back in place of JAX's, and decides."""
    handler = signal.getsignal(signal.SIGTERM)
    if handler is None:
        return False
    # Python does not know of a handler that C code has set, as jax.distributed.initialize does.
    sigaction, action = ctypes.CDLL(None).sigaction, ctypes.create_string_buffer(_ACTION_BYTES)
    sigaction(signal.SIGTERM, None, action)
    undo.callback(sigaction, signal.SIGTERM, action, None)
    undo.callback(signal.signal, signal.SIGTERM, handler)
    is_ours = handler is signal.SIG_DFL
    signal.signal(signal.SIGTERM, (lambda *_: None) if is_ours else handler)
    return is_ours


@contextmanager
def _watching() -> Iterator[None]:
    reader, writer = socket.socketpair()
    with reader, writer, ExitStack() as undo:
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        undo.callback(signal.set_wakeup_fd, earlier)
        thread = threading.Thread(target=_listen, args=(reader, _take_signal(undo), earlier))
        thread.daemon = True
        thread.start()
        _watches.append(undo)
        try:
            yield
        finally:
            _stop_watching()
            writer.shutdown(socket.SHUT_WR)
            thread.join()  # so that a signal at the last moment still ends the process


def _stop_watching() -> None:
    while _watches:
        _watches.pop().close()


if hasattr(os, "register_at_fork"):  # or a signal to an executor's worker would end its parent
    os.register_at_fork(after_in_child=_stop_watching)


def ends_on_sigterm(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """During a call from the main thread, SIGTERM to any process ends all, with the status 143."""

    @wraps(function)
    def watched(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _watches or os.name != "posix" or threading.current_thread() != threading.main_thread():
            return function(*arguments, **keywords)
        with _watching():
            return function(*arguments, **keywords)

    return watched
