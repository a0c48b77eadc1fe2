"""NumPyro's No-U-Turn sampler, in short compiled stretches, with a thread for each chain."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray
from numpyro.infer.hmc import hmc

from zijax.bayes.density import Draw
from zijax.bayes.whitening import Whitened
from zijax.compilation.jit import fast_jit, quick_jit
from zijax.errors import ModelError
from zijax.parallel.batches import progress_bar
from zijax.parallel.seeds import key_of, replicate_key

_STRETCH = 25
_MOST_DENSE = 60
SHORT_WARMUP = 150
"""So few draws tune the step size alone: their variances would be worse than the whitening's."""


class Tuning(NamedTuple):
    warmup: int
    target_accept: float
    max_depth: int


class Sampled(NamedTuple):
    """Each array has the chains and the draws on its first axis, chain after chain."""

    draws: Draw
    standard: Any = None
    statistics: dict[str, Any] | None = None
    """Under ArviZ's names."""


def _kernels(whitened: Whitened, key: PRNGKeyArray, tuning: Tuning) -> tuple[Any, Any]:
    """The first state, and the step."""
    begin, step = hmc(potential_fn=lambda standard: -whitened.log_density(standard), algo="NUTS")
    zeros, (key, own) = whitened.zeros(), jax.random.split(key)
    start = zeros | {"top": jax.random.uniform(own, zeros["top"].shape, minval=-1.5, maxval=1.5)}
    # Without hypers the whitening is nearly right, and a dense estimate would only add noise.
    dense = len(whitened.hyper_scales) > 0 and len(zeros["top"]) <= _MOST_DENSE
    state = begin(
        start,
        tuning.warmup,
        step_size=0.5,
        adapt_mass_matrix=tuning.warmup > SHORT_WARMUP,
        dense_mass=[("top",)] * dense,
        target_accept_prob=tuning.target_accept,
        trajectory_length=None,
        max_tree_depth=tuning.max_depth,
        rng_key=key,
    )
    return state, step


@partial(quick_jit, static_argnums=2)
def _begin(whitened: Whitened, key: PRNGKeyArray, tuning: Tuning) -> Any:
    return _kernels(whitened, key, tuning)[0]


@partial(fast_jit, static_argnums=2)
def _advance(whitened: Whitened, state: Any, tuning: Tuning) -> tuple[Any, Sampled]:
    step = _kernels(whitened, state.rng_key, tuning)[1]

    def once(state: Any, _: Any) -> tuple[Any, Sampled]:
        state = step(state)
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        draw = whitened.density.realize(whitened.point(state.z))[0]
        return state, Sampled(draw, state.z, statistics)

    return lax.scan(once, state, length=_STRETCH)


def sample(
    whitened: Whitened, draws: int, chains: int, tuning: Tuning, seed: int, progress: bool | None
) -> Sampled:
    total = tuning.warmup + draws
    with jax.enable_x64(True):
        keys = [replicate_key(key_of(seed), jnp.asarray(chain)) for chain in range(chains)]
        states = [_begin(whitened, key, tuning) for key in keys]
    if not all(np.isfinite(state.potential_energy) for state in states):
        raise ModelError(
            "The posterior density is not finite near the penalized fit. Check the priors' "
            "supports, "
            "and look for extreme offsets or predictors."
        )

    def advance(state: Any) -> Any:
        with jax.enable_x64(True):  # the setting belongs to the thread
            state, piece = _advance(whitened, state, tuning)
            return state, jax.device_get(piece)

    pieces = []
    with ThreadPoolExecutor(os.cpu_count()) as pool, progress_bar(total, "NUTS", progress) as bar:
        for done in range(0, total, _STRETCH):
            # The first stretch compiles, which one thread should do.
            states, found = zip(*(pool.map if done else map)(advance, states), strict=True)  # type: ignore[assignment,operator]
            kept = slice(max(0, tuning.warmup - done), total - done)
            if done + _STRETCH > tuning.warmup:
                pieces.append(jax.tree.map(lambda *own, kept=kept: np.stack(own)[:, kept], *found))
            bar.update(min(_STRETCH, total - done))
    return jax.tree.map(
        lambda *own: np.concatenate(own, axis=1).reshape(chains * draws, *own[0].shape[2:]), *pieces
    )
