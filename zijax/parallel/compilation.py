"""`jit` for programs that take longer to compile than to run."""

from functools import partial

import jax

# The older CPU code generator of JAX 0.10 compiles about 40% faster, and its code runs about 15%
# slower on many rows. Later releases do not have it.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None

quick_jit = partial(jax.jit, compiler_options=_OPTIONS)
