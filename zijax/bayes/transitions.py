"""One draw of a chain: NumPyro's No-U-Turn trees and warm-up, with an integrator of our choice.

In whitened coordinates, a posterior from many rows is nearly standard normal, and under that law
a trajectory is a rotation. The split integrator (Shahbaba et al., 2014) takes the rotation exactly,
and the rest of the force as kicks. Like the leapfrog it is reversible and keeps volumes, so the
draws are exact for any posterior. But on a skewed one its long steps diverge, so it is used only
where `Whitened.is_nearly_normal`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int, UInt32
from numpyro.infer import hmc_util
from numpyro.infer.hmc_util import HMCAdaptState, IntegratorState

from zijax.bayes.priors import Scalar
from zijax.bayes.whitening import Standard, Whitened
from zijax.numerics.types import Array

SHORT_WARMUP = 150
"""So few draws tune the step size alone: their variances would be worse than the whitening's."""
_MOST_DENSE = 60
_LONG_STEP = 0.6 * math.pi
"""A little over a quarter turn, after which a normal posterior has forgotten the last draw."""
_TREE_STEP = 1.2
"""Three of these pass a U-turn. Much longer ones would come back near the start."""
_FULL_TREE_EVERY = 10

_Mass = dict[tuple[str], Float[Array, "entries *entries"]]
"""For each entry of a `Standard`, a matrix or its diagonal."""


class NutsSettings(NamedTuple):
    warmup: int
    target_accept: float
    max_depth: int
    is_split: bool
    """Whether the integrator is the split one, and not the leapfrog. The mass then stays 1."""
    may_cut: bool
    """Whether most trees end after one step, if the warm-up finds that it can be a long one."""


class Chain(NamedTuple):
    done: Int[Array, ""]
    position: Standard
    potential: Scalar
    slope: Standard
    """Of the potential."""
    tuning: HMCAdaptState


class Noise(NamedTuple):
    """What is random in one draw. The host makes it, which leaves less to compile."""

    normal: Standard
    key: UInt32[Array, "2"]


def has_dense_mass(whitened: Whitened) -> bool:
    """Without hypers the whitening is nearly right, and a dense estimate would only add noise."""
    hypers = len(whitened.hyper_scales)
    return hypers > 0 and len(whitened.root) + hypers <= _MOST_DENSE


def _adapter(settings: NutsSettings, is_dense: bool) -> tuple[Callable, Callable]:
    return hmc_util.warmup_adapter(
        settings.warmup,
        lambda step, *_: _limited(step, settings),
        adapt_mass_matrix=settings.warmup > SHORT_WARMUP and not settings.is_split,
        dense_mass=[("top",)] * is_dense,
        target_accept_prob=settings.target_accept,
    )


def _limited(step: Scalar, settings: NutsSettings) -> Scalar:
    """A rotation has no error that would stop its step from growing."""
    longest = _LONG_STEP if settings.may_cut else _TREE_STEP
    return jnp.minimum(step, longest) if settings.is_split else step


def first_state(
    start: Standard, potential: Scalar, slope: Standard, settings: NutsSettings, is_dense: bool
) -> Chain:
    begin = _adapter(settings, is_dense)[0]
    masses = {(name,): jnp.ones_like(own) for name, own in start.items()}
    tuning = begin(IntegratorState(start), jax.random.key(0), jnp.asarray(0.5, float), masses)
    # The warm-up would only split its key, for nothing.
    tuning = tuning._replace(rng_key=None)
    return Chain(jnp.zeros((), int), start, potential, slope, tuning)


def _times(mass: _Mass, vector: Standard) -> Standard:
    pairs = {name: (mass[name,], own) for name, own in vector.items()}
    return {name: a @ b if a.ndim == 2 else a * b for name, (a, b) in pairs.items()}


def _leapfrog(whitened: Whitened, step: Scalar, spread: _Mass, state: tuple) -> IntegratorState:
    position, momentum, _, slope = state

    def moved(vector: Standard, length: Scalar, direction: Standard) -> Standard:
        return {name: own + length * direction[name] for name, own in vector.items()}

    momentum = moved(momentum, -step / 2, slope)
    position = moved(position, step, _times(spread, momentum))
    potential, slope = _potential(whitened, position)
    return IntegratorState(position, moved(momentum, -step / 2, slope), potential, slope)


def _split(whitened: Whitened, step: Scalar, _: _Mass, state: tuple) -> IntegratorState:
    position, momentum, slope = (state[k]["top"] for k in (0, 1, 3))
    cosine, sine = jnp.cos(step), jnp.sin(step)
    momentum -= step / 2 * (slope - position)
    position, momentum = cosine * position + sine * momentum, cosine * momentum - sine * position
    potential, slopes = _potential(whitened, {"top": position})
    momentum -= step / 2 * (slopes["top"] - position)
    return IntegratorState({"top": position}, {"top": momentum}, potential, slopes)


def _potential(whitened: Whitened, position: Standard) -> tuple[Scalar, Standard]:
    return jax.value_and_grad(lambda at: -whitened.log_density(at))(position)


def _step_and_depth(chain: Chain, settings: NutsSettings) -> tuple[Scalar, Array | int]:
    """Neither depends on the position, and both are fixed after the warm-up."""
    step = _limited(chain.tuning.step_size, settings)
    if not settings.may_cut:
        return step, settings.max_depth
    is_long = step == _LONG_STEP
    # Single steps could stick in a tail that the warm-up never saw, which a whole tree leaves.
    is_full = chain.done % _FULL_TREE_EVERY == 0
    return (
        jnp.where(is_long, jnp.where(is_full, step / 2, step), jnp.minimum(step, _TREE_STEP)),
        jnp.where(is_long & ~is_full, 1, settings.max_depth),
    )


def transition(
    whitened: Whitened, chain: Chain, noise: Noise, settings: NutsSettings
) -> tuple[Chain, dict[str, Array]]:
    """The next state, and its statistics under ArviZ's names."""
    tuning, (step, depth) = chain.tuning, _step_and_depth(chain, settings)
    momentum = _times(tuning.mass_matrix_sqrt, noise.normal)
    tree = hmc_util.build_tree(
        partial(_split if settings.is_split else _leapfrog, whitened),
        hmc_util.euclidean_kinetic_energy,
        IntegratorState(chain.position, momentum, chain.potential, chain.slope),
        tuning.inverse_mass_matrix,
        step,
        jax.random.wrap_key_data(jnp.asarray(noise.key), impl="threefry2x32"),
        max_tree_depth=(depth, settings.max_depth),
    )
    accepted = tree.sum_accept_probs / tree.num_proposals
    update = _adapter(settings, has_dense_mass(whitened))[1]
    learned = lax.cond(
        chain.done < settings.warmup,
        lambda: update(chain.done, accepted, IntegratorState(tree.z_proposal), tuning),
        lambda: tuning,
    )
    statistics = {
        "diverging": tree.diverging,
        "energy": tree.z_proposal_energy,
        "lp": -tree.z_proposal_pe,
        "n_steps": tree.num_proposals,
        "acceptance_rate": accepted,
    }
    found = tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad
    return Chain(chain.done + 1, *found, learned), statistics
