"""Which of the two drivers is running: NumPy on the host, or JAX building one fused program."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import jax
import numpy as np

from zijax.compilation.users_code import unchanging_code

_ON_HOST = ContextVar("on_host", default=False)

on_host = _ON_HOST.get
"""Whether array code is now run by NumPy, with only the row kernels compiled."""


@contextmanager
def _driving(is_host: bool) -> Iterator[None]:
    token = _ON_HOST.set(is_host)
    try:
        yield
    finally:
        _ON_HOST.reset(token)


@contextmanager
def host() -> Iterator[None]:
    """Run array code with NumPy, in float64. As in JAX, an infinity or a NaN gives no warning."""
    with _driving(True), jax.enable_x64(True), np.errstate(all="ignore"), unchanging_code():
        yield


def default_bits() -> AbstractContextManager[None]:
    """A key gives JAX's default draws in here, whatever the user has set. It binds one thread."""
    return jax.threefry_partitionable(True)


@contextmanager
def fused() -> Iterator[None]:
    """Run array code with JAX, even if the caller's runs on the host."""
    with _driving(False), default_bits():
        yield
