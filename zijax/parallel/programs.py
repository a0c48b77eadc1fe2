"""Users' functions inside compiled programs."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PyTree

from zijax._version import __version__
from zijax.compilation.host import fused
from zijax.compilation.target import on_a_cpu
from zijax.compilation.users_code import digest_of_constants, traced_anew

_DIGESTS: dict[str, str] = {}
"""By the trace, since lowering takes five times as long as tracing."""


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _lowered(traced: jax.stages.Traced) -> jax.stages.Lowered:
    try:
        with on_a_cpu():
            return traced.lower(lowering_platforms=("cpu",))
    except (NotImplementedError, ValueError):  # a user's kernel may exist only for their device
        return traced.lower()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Program:
    """A function that is known to the compiler's cache by what it computes.

    Known by identity, a lambda written in a loop would compile every time, and one that reads a
    variable would go on using its first value. The digest is that of a CPU's code on any device, so
    that a checkpoint can move between them.
    """

    function: Callable = field(compare=False, repr=False)
    digest: str

    @classmethod
    def of(cls, function: Callable, *example: PyTree) -> "Program":
        with jax.enable_x64(True), fused(), traced_anew():
            with on_a_cpu():
                traced = jax.jit(lambda *args: function(*args), keep_unused=True).trace(*example)
            constants = digest_of_constants(traced.jaxpr)
            trace = f"{jax.tree.structure((example, traced.out_info))} {traced.jaxpr} {constants}"
            digest = _DIGESTS.get(key := _hashed(trace))
            if digest is None or "callback" in trace:  # whose text does not say what it does
                lowered = _lowered(traced)
                text = f"{lowered.in_tree} {lowered.out_tree} {lowered.as_text()}"
                digest = _DIGESTS[key] = _hashed(text + constants)
        return cls(function, digest)

    def __call__(self, *args: PyTree) -> PyTree:
        with traced_anew():
            return self.function(*args)


def compiler_versions() -> list[str]:
    """Of zijax and JAX. Other versions may give the same function another digest."""
    return [__version__, jax.__version__]


def fingerprint(tree: PyTree) -> str:
    """Of programs and arrays. Single precision hides how another processor rounds."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, lambda node: isinstance(node, Program)):
        if isinstance(leaf, Program):
            digest.update(leaf.digest.encode())
        else:
            if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
                leaf = jax.random.key_data(leaf)
            with np.errstate(over="ignore"):
                digest.update(np.nan_to_num(np.asarray(leaf, np.float32)).tobytes())
    return digest.hexdigest()
