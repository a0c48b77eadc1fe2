"""Refuse to work in a forked copy of a process that has run JAX, where it would hang."""

import os

_state = {"has_run": False, "is_copy": False}


def _note_fork() -> None:
    _state["is_copy"] = _state["has_run"]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_own_threads() -> None:
    """Call this before any use of a device. A fork copies JAX's locks, but none of its threads."""
    if _state["is_copy"]:
        raise RuntimeError(
            "This process was forked from one that had already used zijax, and JAX would hang in "
            "it. Start the workers with spawn, as in multiprocessing.get_context('spawn').Pool(). "
            "bootstrap(), study() and fit_many() already use every core."
        )
    _state["has_run"] = True
