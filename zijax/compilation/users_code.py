"""Know a user's code by what it computes now.

A function that reads a global variable keeps its identity when that variable changes. A program
that was found by identity would go on using the old value.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from itertools import count
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from zijax.compilation.forks import require_own_threads
from zijax.compilation.target import on_a_cpu

Result = TypeVar("Result")

_DIGESTS: ContextVar[dict[int, tuple[object, str]] | None] = ContextVar("digests", default=None)
_TRACES = count()
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


@contextmanager
def unchanging_code() -> Iterator[None]:
    """For the length of one call by the user, in which each object need be traced only once."""
    require_own_threads()
    if _DIGESTS.get() is not None:
        yield
        return
    token = _DIGESTS.set({})
    try:
        yield
    finally:
        _DIGESTS.reset(token)


@cache
def _trace_context() -> Callable[[object], AbstractContextManager]:
    return jax.make_user_context()


def traced_anew() -> AbstractContextManager:
    """JAX keeps the trace of a loop's body or a jitted helper by its identity. Not in here."""
    return _trace_context()(next(_TRACES))


def traced_once(function: Callable[..., Result], inline: bool = False) -> Callable[..., Result]:
    """`jax.jit`, with what `function` does at its first call: `traced_anew` does not reach it."""
    jitted, own = jax.jit(function, inline=inline), next(_TRACES)

    @wraps(function)
    def called(*arguments: PyTree) -> Result:
        with _trace_context()(own):
            return jitted(*arguments)

    return called


def _bytes_of(array: ArrayLike) -> bytes:
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _constants(program: object) -> Iterator[ArrayLike]:
    if hasattr(program, "consts") and hasattr(program, "jaxpr"):
        yield from program.consts
        program = program.jaxpr
    if hasattr(program, "eqns"):
        for equation in program.eqns:
            yield from (v.val for v in equation.invars if hasattr(v, "val"))
            yield from _constants(tuple(equation.params.values()))
    elif isinstance(program, tuple):
        for inner in program:
            yield from _constants(inner)


def digest_of_constants(program: object) -> str:
    """Of a jaxpr. Its text leaves them out, and so may that of its lowering."""
    return hashlib.sha256(b"".join(map(_bytes_of, _constants(program)))).hexdigest()


def trace_text(function: Callable[..., PyTree], *example: PyTree) -> str:
    """The operations that a function performs on such arguments, with a digest of its constants."""
    with traced_anew(), on_a_cpu():  # checkpoints hold it, and move between devices
        program = jax.make_jaxpr(lambda *arguments: function(*arguments))(*example)
    return _ADDRESS.sub("", str(program)) + digest_of_constants(program)


def _runs_users_code(node: object) -> bool:
    return getattr(node, "_runs_users_code", False) is True


def holds_users_code(tree: PyTree) -> bool:
    return any(map(_runs_users_code, jax.tree.leaves(tree, _runs_users_code)))


def digests_of(tree: PyTree) -> tuple[str, ...]:
    """One for each node that has `_runs_users_code`, from the text that its `_traces` gives."""
    known = _DIGESTS.get()
    known = {} if known is None else known
    nodes = [*filter(_runs_users_code, jax.tree.leaves(tree, _runs_users_code))]
    for node in nodes:
        if id(node) not in known:  # the node is kept, so that its id is not used again
            known[id(node)] = node, hashlib.sha256(node._traces().encode()).hexdigest()
    return tuple(known[id(node)][1] for node in nodes)
