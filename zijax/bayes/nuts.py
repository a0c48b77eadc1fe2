"""NumPyro's No-U-Turn sampler, in short compiled chunks.

On a CPU each chain has a thread. On an accelerator the chains are vectorized.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from zijax.bayes.density import Draw
from zijax.bayes.priors import Scalar, Vector
from zijax.bayes.whitening import Standard, Whitened
from zijax.compilation.host import host
from zijax.compilation.jit import fast_jit, unoptimized_jit
from zijax.compilation.target import current_target
from zijax.errors import ModelError
from zijax.numerics.types import Array
from zijax.parallel.batches import progress_bar
from zijax.parallel.seeds import key_of, replicate_key

_CHUNK_DRAWS = 25
_MOST_DENSE = 60
SHORT_WARMUP = 150
"""So few draws tune the step size alone: their variances would be worse than the whitening's."""


class NutsSettings(NamedTuple):
    warmup: int
    target_accept: float
    max_depth: int


class Samples(NamedTuple):
    """Each array has the chains and the draws on its first axis, chain after chain."""

    draws: Draw
    standard: Standard | None = None
    """The same draws in the whitened coordinates."""
    statistics: dict[str, Array] | None = None
    """Under ArviZ's names."""


def _kernels(
    potential: Callable[[Standard], Scalar],
    start: ParamInfo,
    key: PRNGKeyArray,
    settings: NutsSettings,
    is_dense: bool,
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    """The first state, and the step. Only the step calls the potential."""
    begin, step = hmc(potential_fn=potential, algo="NUTS")
    state = begin(
        start,
        settings.warmup,
        step_size=0.5,
        adapt_mass_matrix=settings.warmup > SHORT_WARMUP,
        dense_mass=[("top",)] * is_dense,
        target_accept_prob=settings.target_accept,
        trajectory_length=None,
        max_tree_depth=settings.max_depth,
        rng_key=key,
    )
    return state, step


def _is_dense(whitened: Whitened) -> bool:
    """Without hypers the whitening is nearly right, and a dense estimate would only add noise."""
    hypers = len(whitened.hyper_scales)
    return hypers > 0 and len(whitened.root) + hypers <= _MOST_DENSE


@partial(unoptimized_jit, static_argnums=2)
def _scattered(key: PRNGKeyArray, chain: int, size: int) -> tuple[PRNGKeyArray, Vector]:
    key, own = jax.random.split(replicate_key(key, jnp.asarray(chain)))
    return key, jax.random.uniform(own, (size,), minval=-1.5, maxval=1.5)


@partial(unoptimized_jit, static_argnums=(4, 5))
def _first_state(
    start: Standard,
    energy: Scalar,
    slope: Standard,
    key: PRNGKeyArray,
    settings: NutsSettings,
    is_dense: bool,
) -> HMCState:
    return _kernels(lambda _: energy, ParamInfo(start, energy, slope), key, settings, is_dense)[0]


def _begin(whitened: Whitened, seed: int, chain: int, settings: NutsSettings) -> HMCState:
    """Its programs do not hold the model, so that models of one size share them."""
    with host():
        zeros = whitened.zeros()
        key, top = _scattered(key_of(seed), chain, len(zeros["top"]))
        start = zeros | {"top": np.asarray(top)}
        energy, slope = jax.tree.map(np.negative, whitened.log_density_and_gradient(start))
        return _first_state(start, energy, slope, key, settings, _is_dense(whitened))


@partial(fast_jit, static_argnums=2)
def _advance(
    whitened: Whitened, state: HMCState, settings: NutsSettings
) -> tuple[HMCState, Samples]:
    """One chain, or several along a first axis."""
    if jnp.ndim(state.potential_energy):
        return jax.vmap(lambda own: _advance.function(whitened, own, settings))(state)
    known = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernels(
        lambda z: -whitened.log_density(z), known, state.rng_key, settings, _is_dense(whitened)
    )[1]

    def once(state: HMCState, _: None) -> tuple[HMCState, Samples]:
        state = step(state)
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        draw = whitened.density.realize(whitened.point(state.z))[0]
        return state, Samples(draw, state.z, statistics)

    return lax.scan(once, state, length=_CHUNK_DRAWS)


def _vectorized(
    whitened: Whitened, states: list[HMCState], settings: NutsSettings
) -> list[HMCState]:
    """As many chains together as fit half of an accelerator, in groups that share a program."""
    memory, chains = current_target().memory, len(states)
    if memory is None:
        return states
    most = chains
    while (width := next(k for k in range(most, 0, -1) if chains % k == 0)) > 1:
        with jax.enable_x64(True):
            groups = [
                jax.tree.map(lambda *own: jnp.stack(own), *states[first : first + width])
                for first in range(0, chains, width)
            ]
            needed = 2 * _advance.prepared(whitened, groups[0], settings)[0].working_bytes
        if needed <= memory:
            return groups
        most = max(1, width * memory // needed)
    return states


def sample(
    whitened: Whitened,
    draws: int,
    chains: int,
    settings: NutsSettings,
    seed: int,
    progress: bool | None,
) -> Samples:
    total = settings.warmup + draws
    states = [_begin(whitened, seed, chain, settings) for chain in range(chains)]
    if not all(np.isfinite(state.potential_energy) for state in states):
        raise ModelError(
            "The posterior density is not finite near the penalized fit. Check the priors' "
            "supports, and look for extreme offsets or predictors."
        )
    states = _vectorized(whitened, states, settings)

    def advance(state: HMCState) -> tuple[HMCState, Samples]:
        with jax.enable_x64(True):  # the setting belongs to the thread
            state, piece = _advance(whitened, state, settings)
            return state, jax.device_get(piece)

    pieces, join = [], np.concatenate if len(states) < chains else np.stack
    with ThreadPoolExecutor(os.cpu_count()) as pool, progress_bar(total, "NUTS", progress) as bar:
        for done in range(0, total, _CHUNK_DRAWS):
            # The first chunk compiles, which one thread should do.
            in_threads = done and current_target().is_cpu
            advanced = list((pool.map if in_threads else map)(advance, states))
            states, found = [state for state, _ in advanced], [piece for _, piece in advanced]
            kept = slice(max(0, settings.warmup - done), total - done)
            if done + _CHUNK_DRAWS > settings.warmup:
                pieces.append(jax.tree.map(lambda *own, kept=kept: join(own)[:, kept], *found))
            bar.update(min(_CHUNK_DRAWS, total - done))
    return jax.tree.map(
        lambda *own: np.concatenate(own, axis=1).reshape(chains * draws, *own[0].shape[2:]), *pieces
    )
