"""The array of code that both drivers run: NumPy's on the host, and JAX's in a fused program."""

from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:  # jaxtyping would build two classes for each shape, on every import
    Array = jax.Array
