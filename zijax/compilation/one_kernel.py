"""Have XLA compile a whole function, with its loops, as one kernel for a CPU.

It otherwise starts a kernel for each few operations, and on a few hundred rows that takes longer
than they do. XLA does the same to short loops of its own accord, by the attribute used here.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import PyTree

from zijax.compilation.executables import Options
from zijax.compilation.target import Optimization, optimizing

Result = TypeVar("Result")

OPTIONS: Options = {
    # A kernel cannot call the library that XLA would take for sums and products.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Nor does it use threads, and its sums are vectorized unless they are first cut into pieces.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}

_MOST_BYTES = 2**22
"""Of the arguments, which each call copies."""
_KNOWN = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    cond convert_element_type copy cos cumsum custom_jvp_call custom_vmap_call div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp expm1 floor gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg nextafter not
    optimization_barrier or pad platform_index polynomial pow random_bits random_fold_in
    random_seed random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile
    transpose unstack while xor
""".split()  # noqa: SIM905
"""The operations that such a kernel may hold. A sort, a scatter or a library's call would fail."""


def is_available() -> bool:
    """The attribute is not documented, so this names the releases that were seen to gain by it."""
    return jax.__version_info__ < (0, 13)


def _operations(program: Jaxpr) -> Iterator[str]:
    for equation in program.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _operations(inner)


def in_one_kernel(function: Callable[..., Result], *arguments: PyTree) -> Result | None:
    """Inside a program that is compiled with `OPTIONS`. None if a kernel cannot hold it."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    if sum(leaf.nbytes for leaf in jax.tree.leaves(arguments)) > _MOST_BYTES:
        return None
    with optimizing(Optimization.ONE_KERNEL):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if not set(_operations(program.jaxpr)) <= {*_KNOWN}:
        return None

    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def kernel(*leaves: jax.Array) -> tuple[list[jax.Array], tuple[jax.Array, ...]]:
        # An argument that the kernel never reads would make XLA end the process.
        return jaxpr_as_fun(program)(*leaves), leaves

    return jax.tree.unflatten(jax.tree.structure(shapes), kernel(*jax.tree.leaves(arguments))[0])
