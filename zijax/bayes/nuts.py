"""The chains of the No-U-Turn sampler, in short compiled chunks.

On a CPU each chain has a thread. On an accelerator the chains are vectorized.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from zijax.bayes import transitions
from zijax.bayes.density import Draw
from zijax.bayes.transitions import Chain, Noise, NutsSettings
from zijax.bayes.whitening import Standard, Whitened
from zijax.compilation.host import host
from zijax.compilation.jit import fast_jit, unoptimized_jit
from zijax.compilation.target import current_target
from zijax.errors import ModelError
from zijax.numerics.hardware import cores
from zijax.numerics.loops import stacked
from zijax.numerics.types import Array
from zijax.parallel.batches import progress_bar

_CHUNK_DRAWS = 25


class Samples(NamedTuple):
    """Each array has the chains and the draws on its first axis, chain after chain."""

    draws: Draw
    standard: Standard | None = None
    """The same draws in the whitened coordinates."""
    statistics: dict[str, Array] | None = None
    """Under ArviZ's names."""


_first_state = unoptimized_jit(transitions.first_state, static_argnums=(3, 4))
"""It does not hold the model, so that models of one size share it."""


def _begin(whitened: Whitened, rng: np.random.Generator, settings: NutsSettings) -> Chain:
    with host():
        start = whitened.zeros()
        start["top"] = rng.uniform(-1.5, 1.5, len(start["top"]))
        potential, slope = jax.tree.map(np.negative, whitened.log_density_and_gradient(start))
        is_dense = transitions.has_dense_mass(whitened)
        return jax.device_get(_first_state(start, potential, slope, settings, is_dense))


def _noise(rng: np.random.Generator, like: Standard) -> Noise:
    """For one chunk of one chain."""
    normal: Standard = {
        name: rng.normal(size=(_CHUNK_DRAWS, len(own))) for name, own in like.items()
    }
    return Noise(normal, rng.integers(2**32, size=(_CHUNK_DRAWS, 2), dtype=np.uint32))


@partial(fast_jit, static_argnums=3)
def _advance(
    whitened: Whitened, chain: Chain, noise: Noise, settings: NutsSettings
) -> tuple[Chain, Samples]:
    """One chain, or several along a first axis."""
    if np.ndim(chain.potential):
        return jax.vmap(lambda *own: _advance.function(whitened, *own, settings))(chain, noise)

    def once(chain: Chain, noise: Noise) -> tuple[Chain, Samples]:
        chain, statistics = transitions.transition(whitened, chain, noise, settings)
        draw = whitened.density.realize(whitened.point(chain.position))[0]
        return chain, Samples(draw, chain.position, statistics)

    return lax.scan(once, chain, noise)


def _grouped(of_chains: list[PyTree], width: int) -> list[PyTree]:
    firsts = range(0, len(of_chains), width)
    return of_chains if width == 1 else [stacked(of_chains[k : k + width]) for k in firsts]


def _example_noise(like: Standard, width: int) -> Noise:
    return _grouped([_noise(np.random.default_rng(0), like)] * width, width)[0]


def _compiled(
    whitened: Whitened, chain: Chain, noise: Noise, settings: NutsSettings
) -> Callable[[Chain, Noise], tuple[Chain, Samples]]:
    """`_advance`, which then neither looks for its program nor copies the model at each call."""
    with jax.enable_x64(True):
        program = _advance.prepared(whitened, chain, noise, settings)[0]
        model = jax.device_put(jax.tree.leaves(whitened))

    def advance(*varying: Chain | Noise) -> tuple[Chain, Samples]:
        with jax.enable_x64(True):  # the setting belongs to the thread
            found = program.flat(*model, *jax.tree.leaves(varying))
        return program.result.unflatten(map(np.asarray, found))

    return advance


def _width(whitened: Whitened, states: list[Chain], settings: NutsSettings) -> int:
    """As many chains together as fit half of an accelerator, in groups that share a program."""
    memory, chains = current_target().memory, len(states)
    if memory is None:
        return 1
    most = chains
    while (width := next(k for k in range(most, 0, -1) if chains % k == 0)) > 1:
        group = stacked(states[:width]), _example_noise(states[0].position, width)
        with jax.enable_x64(True):
            needed = 2 * _advance.prepared(whitened, *group, settings)[0].working_bytes
        if needed <= memory:
            break
        most = max(1, width * memory // needed)
    return width


def sample(
    whitened: Whitened,
    draws: int,
    chains: int,
    settings: NutsSettings,
    seed: int,
    progress: bool | None,
) -> Samples:
    total = settings.warmup + draws
    generators = np.random.default_rng(seed).spawn(chains)
    states = [_begin(whitened, rng, settings) for rng in generators]
    if not all(np.isfinite(state.potential) for state in states):
        raise ModelError(
            "The posterior density is not finite near the penalized fit. Check the priors' "
            "supports, and look for extreme offsets or predictors."
        )
    like, width = states[0].position, _width(whitened, states, settings)
    states = _grouped(states, width)

    advance = _compiled(whitened, states[0], _example_noise(like, width), settings)
    pieces, join = [], np.concatenate if width > 1 else np.stack
    with ThreadPoolExecutor(cores()) as pool, progress_bar(total, "NUTS", progress) as bar:
        for done in range(0, total, _CHUNK_DRAWS):
            noises = _grouped([_noise(rng, like) for rng in generators], width)
            each = pool.map if current_target().is_cpu else map
            advanced = list(each(advance, states, noises))
            states, found = [state for state, _ in advanced], [piece for _, piece in advanced]
            kept = slice(max(0, settings.warmup - done), total - done)
            if done + _CHUNK_DRAWS > settings.warmup:
                pieces.append(jax.tree.map(lambda *own, kept=kept: join(own)[:, kept], *found))
            bar.update(min(_CHUNK_DRAWS, total - done))
    return jax.tree.map(
        lambda *own: np.concatenate(own, axis=1).reshape(chains * draws, *own[0].shape[2:]), *pieces
    )
