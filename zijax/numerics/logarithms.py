"""Logarithms in plain arithmetic, for the loops that run over every row.

On a CPU, XLA hands float64 logarithms to the C library one value at a time, and the rest of their
loop then goes unvectorized too. These are within 2 ulp of the exact value.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from zijax.compilation.target import current_target, is_optimized
from zijax.numerics.arrays import Values, as_float, polynomial
from zijax.numerics.xla import computed_once

_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_MANTISSA_BITS = np.int64(52)
_ATANH: Sequence[float] = [2 / k for k in range(3, 21, 2)]


@jax.jit  # traced once, however many densities call it
def _reduced_log(x: Values, excess: Values) -> Values:
    """log x, given x - 1 without rounding. With x = 2^k (1 + f), it is k log 2 + 2 atanh(s)."""
    bits = lax.bitcast_convert_type(x, np.int64)
    power = lax.shift_right_arithmetic(bits - _ROOT_HALF_BITS, _MANTISSA_BITS)
    mantissa = lax.bitcast_convert_type(bits - lax.shift_left(power, _MANTISSA_BITS), x.dtype)
    f = lax.select(power == 0, excess, mantissa - 1)
    s = f / (2 + f)
    square = s * s
    near = f - s * (f - square * polynomial(_ATANH, square))
    value = power.astype(np.int32) * math.log(2) + near
    ends = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return computed_once(lax.select((x > 0) & (x < jnp.inf), value, ends))


def _logarithm(native: Callable[[Values], Values], shift: int) -> Callable[[Values], Values]:
    @jax.custom_jvp
    def own(x: Values) -> Values:
        return _reduced_log(x + 1, x) if shift else _reduced_log(x, x - 1)

    own.defjvp(lambda x, change: (own(x[0]), change[0] / (x[0] + shift)))

    def chosen(x: Values) -> Values:
        x = as_float(x)
        slow = x.ndim and x.dtype == np.float64 and current_target().is_cpu
        return own(x) if slow and is_optimized() else native(x)

    return chosen


log, log1p = _logarithm(jnp.log, 0), _logarithm(jnp.log1p, 1)
