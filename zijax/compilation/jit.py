"""`jax.jit` for zijax's programs, which are kept on disk and never run a user's outdated code."""

import gc
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from enum import IntEnum
from functools import lru_cache, partial, update_wrapper
from operator import attrgetter
from pathlib import Path
from typing import Generic, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from zijax.compilation.executables import Executable, Options, Uncompiled, look_up
from zijax.compilation.forks import require_own_threads
from zijax.compilation.host import fused, on_host
from zijax.compilation.keys import Foreign, describe, jax_setting
from zijax.compilation.target import Optimization, optimizing, target_of_data, tracing_for
from zijax.compilation.users_code import digests_of, traced_anew

Result = TypeVar("Result")

_WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
# The older CPU code generator of JAX 0.10 compiles about 40% faster, and its code runs slower on
# many rows. Later releases do not have it.
_OLDER: Options = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_HASTY: Options = {"xla_llvm_disable_expensive_passes": True}
_ONE_THREAD: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def _level(level: int) -> Options:
    return {"xla_backend_optimization_level": level, "xla_cpu_parallel_codegen_split_count": 4}


_settings = attrgetter(
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
)

_unoptimized = partial(jax.config.read, "jax_disable_most_optimizations")


def _optimization(options: Options) -> Optimization:
    if _unoptimized() or options.get("xla_backend_optimization_level") == 0:
        return Optimization.NONE
    return Optimization.HASTY if _HASTY.keys() <= options.keys() else Optimization.THOROUGH


_descriptions: dict[Hashable, str | None] = {}
_Program = Executable | Future[Executable] | Uncompiled
_programs: dict[Hashable, _Program] = {}


def _kind(leaf: ArrayLike) -> Hashable:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, None
    if isinstance(leaf, jax.Array):
        dtype = leaf.dtype if isinstance(leaf.dtype, np.dtype) else str(leaf.dtype)
        return leaf.shape, dtype, leaf.aval.weak_type, leaf.sharding if leaf.committed else None
    return type(leaf).__name__


def _on_the_host(leaf: jax.Array) -> np.ndarray | jax.Array:
    """NumPy has no type for a random key, which only other programs will read."""
    return np.asarray(leaf) if isinstance(leaf.dtype, np.dtype) else leaf


def _uncompiled(function: Callable[..., PyTree], example: list[ArrayLike]) -> Executable:
    """Inside a user's own transformation, or while they debug with `jax.disable_jit`."""
    function = fused()(function)
    result = jax.tree.structure(jax.eval_shape(function, *example))
    return Executable(lambda *leaves: jax.tree.leaves(function(*leaves)), result)


class Jitted(Generic[Result]):
    """A function that is compiled for each kind of arguments, all of them positional."""

    def __init__(
        self,
        function: Callable[..., Result],
        options: Options,
        static_argnums: int | Sequence[int] = (),
    ):
        self.function, self.options = function, options
        self.static = (static_argnums,) if isinstance(static_argnums, int) else (*static_argnums,)
        update_wrapper(self, function, updated=())

    def _flattened(self, arguments: tuple) -> tuple[list[ArrayLike], Hashable, Callable]:
        """The arrays among the arguments, all else about them, and the function of the arrays."""
        static = {place: arguments[place] for place in self.static}
        leaves, tree = jax.tree.flatten(
            [None if place in static else given for place, given in enumerate(arguments)]
        )
        target = target_of_data(leaves)

        def of_leaves(*leaves: ArrayLike) -> Result:
            dynamic = enumerate(jax.tree.unflatten(tree, leaves))
            with tracing_for(target), optimizing(_optimization(self.options)):
                return self.function(*(static.get(place, given) for place, given in dynamic))

        return leaves, (self.function, (*static.items(),), tree, target), of_leaves

    def _found(self, arguments: tuple) -> tuple[Hashable, _Program, list[ArrayLike]]:
        """The key of the program for such arguments, what there is of it, and their leaves."""
        require_own_threads()
        leaves, structure, of_leaves = self._flattened(arguments)
        if jax_setting("jax_disable_jit") or any(isinstance(a, jax.core.Tracer) for a in leaves):
            return None, _uncompiled(of_leaves, leaves), leaves
        signature = structure, (*map(_kind, leaves),)
        if (description := _descriptions.get(signature, "")) == "":
            try:
                description = describe(signature)
            except Foreign:
                description = None
            _descriptions[signature] = description
        users = () if description else fused()(digests_of)(arguments)
        key = id(self.options), signature, users, _settings(jax.config), _unoptimized()
        if (known := _programs.get(key)) is not None:
            return key, known, leaves
        if is_short_of_maps():
            forget_programs()
        with traced_anew() if users else nullcontext():
            found = look_up(of_leaves, leaves, self.options, description)
        if isinstance(found, Executable):
            _programs[key] = found
        return key, found, leaves

    def prepared(self, *arguments: PyTree) -> tuple[Executable, list[ArrayLike]]:
        """The program for such arguments, and their leaves, which it takes."""
        key, found, leaves = self._found(arguments)
        if not isinstance(found, Executable):
            _programs.pop(key, None)  # so that a failure is not kept
            found = _programs[key] = (
                found.result() if isinstance(found, Future) else found.compile()
            )
        return found, leaves

    def compile_ahead(self, *arguments: PyTree) -> PyTree | None:
        """Start to compile in another thread. Gives the result's shapes, if there was a need to."""
        key, found, _ = self._found(arguments)
        if not isinstance(found, Uncompiled):
            return None
        pool = ThreadPoolExecutor(1)
        _programs[key] = pool.submit(jax.enable_x64(jax_setting("jax_enable_x64"))(found.compile))
        pool.shutdown(wait=False)
        return found.shapes

    def __call__(self, *arguments: PyTree) -> Result:
        program, leaves = self.prepared(*arguments)
        return program.result.unflatten(program.flat(*leaves))

    def if_fused(self, *arguments: PyTree) -> Result:
        """For a function of `xp` and `loops`, which the host runs as it is."""
        return self.function(*arguments) if on_host() else self(*arguments)

    def if_host(self, *arguments: PyTree) -> Result:
        """For JAX code, such as a draw, that the host compiles alone and a fused program holds."""
        if on_host():
            return jax.tree.map(_on_the_host, self(*arguments))
        return self.function(*arguments)


class Effort(IntEnum):
    """How hard the compiler tries. Each step down halves its time, and doubles the program's."""

    LEAST = 0
    SOME = 1
    FULL = 2


JITS = {
    Effort.LEAST: partial(Jitted, options={**_OLDER, **_level(0)}),
    Effort.SOME: partial(Jitted, options={**_WIDE, **_OLDER, **_HASTY, **_level(1)}),
    Effort.FULL: partial(Jitted, options=_WIDE),
}
ONE_THREAD_JITS = {
    effort: partial(Jitted, options=jit.keywords["options"] | _ONE_THREAD)
    for effort, jit in JITS.items()
}
"""For programs of which every core runs a copy."""
fast_jit = JITS[Effort.FULL]
"""For programs that run longer than they compile."""
quick_jit = partial(Jitted, options={**_WIDE, **_OLDER, **_HASTY})
"""For those that run about as long."""
kernel_jit = partial(Jitted, options={**_WIDE, **_OLDER, **_HASTY, **_ONE_THREAD})
"""For a short block of rows, which takes less time than waking a second thread."""
unoptimized_jit = JITS[Effort.LEAST]
"""For long programs on few rows."""


@lru_cache(maxsize=1)  # so that it looks once in a period: a look takes up to 30 ms
def _share_of_maps(period: float) -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0


def is_short_of_maps(share: float = 0.8) -> bool:
    """Linux ends a process at its limit on memory maps, and each CPU program takes hundreds."""
    return _share_of_maps(time.monotonic() // 2) > share


def forget_programs() -> None:
    """Those of this process, JAX's own included. The disk keeps its copies."""
    _descriptions.clear()
    _programs.clear()
    jax.clear_caches()
    gc.collect()
    _share_of_maps.cache_clear()
