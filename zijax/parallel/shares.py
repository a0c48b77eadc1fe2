"""Sums over rows in memory, of which each core of a CPU takes some shares.

XLA would spread each loop of a sum over the cores, which suits only a few long and simple loops.
Here every core runs the whole sum on its own rows, in blocks that stay in its cache.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int, PyTree

from zijax.compilation.jit import ONE_THREAD_JITS, Effort
from zijax.models.rows import Rows, Tree
from zijax.numerics.hardware import cores
from zijax.numerics.threads import on_cores
from zijax.numerics.types import Array
from zijax.parallel.summed import RowSum, changed

_BLOCK = 2048
_SHARE_BYTES = 2**25
"""The rows of a share need about so much, so that it takes much longer than the call."""
_FEWEST_SHARES, _MOST_SHARES = 4, 256
_PENDING_BYTES = 2**28


@partial(ONE_THREAD_JITS[Effort.FULL], static_argnums=(0, 1, 2))
def _of_share(
    of_block: Callable[..., Tree],
    changes: tuple,
    size: int,
    rows: Rows,
    own: tuple,
    arguments: tuple,
    ends: Int[Array, " 2"],
) -> Tree:
    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def at(rows: Rows, index: Array) -> Tree:
        return changed(changes, rows.block(index, size), own).total(of_block, *arguments)

    zero = jax.tree.map(jnp.zeros_like, at.eval_shape(rows, ends[0]))
    return lax.fori_loop(ends[0], ends[1], lambda i, s: jax.tree.map(jnp.add, s, at(rows, i)), zero)


@dataclass(eq=False)
class Shares:
    """A feed. The shares do not depend on the number of cores, so neither does a sum."""

    rows: Rows

    @cached_property
    def weight(self) -> float:
        return float(np.sum(self.rows.weights))

    @cached_property
    def _placed(self) -> Rows:
        return jax.device_put(self.rows)  # which copies no aligned array

    @cached_property
    def _block_size(self) -> int:
        size = min(self.rows.least_block_size, self.rows.size // _FEWEST_SHARES)
        return min(self.rows.size, max(_BLOCK, size))

    @cached_property
    def _ends(self) -> list[Int[np.ndarray, " 2"]]:
        """Each share's first block, and the one after its last."""
        blocks = -(-self.rows.size // self._block_size)
        wanted = self.rows.size * self.rows.working_bytes // _SHARE_BYTES
        count = min(blocks, _MOST_SHARES, max(_FEWEST_SHARES, 1 << int(wanted).bit_length()))
        cuts = np.arange(count + 1) * blocks // count
        return [cuts[k : k + 2].copy() for k in range(count)]

    def _total(self, one: RowSum) -> PyTree:
        arguments = *one[:2], self._block_size, self._placed, *one[2:], self._ends[0]
        program, (*leaves, _) = _of_share.prepared(*arguments)

        def run(ends: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(leaf) for leaf in program.flat(*leaves, ends)]

        def added(total: list[np.ndarray], more: list[np.ndarray]) -> list[np.ndarray]:
            return [*map(np.add, total, more)]

        # The Hessians of all the shares may not fit in memory together.
        together = max(cores(), _PENDING_BYTES // (8 * self.rows.width**2))
        turns = (self._ends[at : at + together] for at in range(0, len(self._ends), together))
        found = (leaves for turn in turns for leaves in on_cores(run, turn))
        return program.result.unflatten(reduce(added, found))

    def totals(self, sums: Sequence[RowSum]) -> list[PyTree]:
        with jax.disable_jit(False):  # as it is inside L-BFGS
            return [self._total(one) for one in sums]
