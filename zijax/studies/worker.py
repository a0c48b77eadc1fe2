"""Run a Python estimator on one replicate, in any process or thread. It must not load JAX."""

import multiprocessing
import pickle
import random
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd

from zijax.compilation.places import place_of_fault
from zijax.studies.reported import read_report

Message = tuple[str, str]
"""Its kind, which is "error", "timeout" or "warning", and its text."""
_LONGEST_TEXT = 500


class Task(NamedTuple):
    function: Callable | bytes
    """Pickled, if it is for another process."""
    what: str
    data: pd.DataFrame
    further: Mapping[str, object]
    seed: np.random.SeedSequence
    estimands: tuple[str, ...]
    timeout: float | None
    file: str
    """Where the function is written, which pickling forgets."""


class Outcome(NamedTuple):
    lines: list[list[float]] | None
    converged: bool
    messages: tuple[Message, ...]


class _TimeIsUp(BaseException):
    """It passes a user's `except Exception`."""


def message(kind: str, text: str) -> Message:
    return kind, " ".join(text.split())[:_LONGEST_TEXT]


def timed_out(task: Task) -> Message:
    return message("timeout", f"It gave no result within {task.timeout:g} s.")


class _Warnings:
    """Sends each warning to the thread that caused it. `catch_warnings` serves only one thread."""

    def __init__(self) -> None:
        self.lock, self.stack = threading.Lock(), ExitStack()
        self.kept: dict[int, list[Message]] = {}

    def _show(
        self,
        usual: Callable,
        text: Warning | str,
        category: type,
        *place: str | int | TextIO | None,
    ) -> None:
        if (own := self.kept.get(threading.get_ident())) is None:
            usual(text, category, *place)
        elif (new := message("warning", f"{category.__name__}: {text}")) not in own[:20]:
            own += [new] * (len(own) < 20)

    @contextmanager
    def kept_in(self, messages: list[Message]) -> Iterator[None]:
        with self.lock:
            if not self.kept:
                self.stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                warnings.showwarning = partial(self._show, warnings.showwarning)
            self.kept[threading.get_ident()] = messages
        try:
            yield
        finally:
            self.release(threading.get_ident())

    def release(self, thread: int | None) -> None:
        with self.lock:
            self.kept.pop(thread or 0, None)
            if not self.kept:
                self.stack.close()


_warnings = _Warnings()


@lru_cache(maxsize=16)
def load(function: bytes) -> Callable:
    return pickle.loads(function)


def prepare(function: bytes) -> None:
    """Its imports are not to count against its first replicate's time."""
    load(function)


def _give_up(*_: object) -> None:
    raise _TimeIsUp


@contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    if seconds is None:
        yield
        return
    usual = signal.signal(signal.SIGALRM, _give_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, usual)


def _attempt(task: Task, alarm: float | None) -> Outcome:
    messages: list[Message] = []
    function = task.function
    try:
        function = load(function) if isinstance(function, bytes) else function
        with _warnings.kept_in(messages), _alarm(alarm):
            found = function(task.data, **task.further)
        lines, converged = read_report(found, task.estimands, task.what)
        return Outcome([[*map(float, line)] for line in lines], bool(converged), (*messages,))
    except _TimeIsUp:
        messages.append(timed_out(task))
    except (Exception, SystemExit) as error:
        place = place_of_fault(error, function).replace("<dynamic-code>", task.file)
        where = "" if place in str(error) else f" ({place})"
        messages.append(message("error", f"{type(error).__name__}{where}: {error}"))
    return Outcome(None, False, (*messages,))


def run(task: Task) -> Outcome:
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and multiprocessing.parent_process() is not None:
        # Libraries that are given no generator draw from these.
        np.random.seed(words := task.seed.generate_state(8)[4:])
        random.seed(words.tobytes())
    if task.timeout is None or (is_main and hasattr(signal, "setitimer")):
        return _attempt(task, task.timeout)
    outcomes: list[Outcome] = []  # nothing can interrupt a thread, so it is left behind
    thread = threading.Thread(target=lambda: outcomes.append(_attempt(task, None)), daemon=True)
    thread.start()
    thread.join(task.timeout)
    _warnings.release(thread.ident)
    return outcomes[0] if outcomes else Outcome(None, False, (timed_out(task),))
