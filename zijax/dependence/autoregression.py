"""A stationary AR(1) of variance 1, seen at whole times that may have gaps."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from zijax.compilation.jit import quick_jit
from zijax.numerics.groups import earlier, later
from zijax.numerics.library import xp

States = Float[Array, "*each states"]


def gaps_of(series: Any, time: Any, real: Any) -> Array:
    """The time since the entry before; zero where a series begins."""
    follows = real & (earlier(series, -1) == series)
    return xp.where(follows, time - earlier(time), 0).astype(int)


def recur(factors: States, inputs: States, reverse: bool = False) -> States:
    """x[t] = inputs[t] + factors[t] x[t - 1], or with `reverse` x[t + 1]."""
    return _recur.if_host(factors, inputs, reverse)


@partial(quick_jit, static_argnums=2)
def _recur(factors: States, inputs: States, reverse: bool) -> States:
    def step(last: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (new := now[1] + now[0] * last), new

    inputs = jnp.moveaxis(inputs, -1, 0)
    found = lax.scan(step, jnp.zeros_like(inputs[0]), (factors, inputs), reverse=reverse)[1]
    return jnp.moveaxis(found, 0, -1)


class Autoregression(NamedTuple):
    links: States
    """Each state's correlation with the one before."""

    @classmethod
    def of(cls, correlation: Any, gaps: Array) -> "Autoregression":
        # At exactly zero, a second derivative would be 0 / 0.
        correlation = correlation + xp.where(correlation == 0, 1e-30, 0)
        return cls(xp.where(gaps > 0, correlation ** xp.maximum(gaps, 1), 0))

    @property
    def variances(self) -> States:
        """Of the innovations."""
        return (1 - self.links) * (1 + self.links)

    def log_density(self, states: States) -> States:
        """Of each state given the one before, less the normal constant."""
        squares = (states - self.links * earlier(states)) ** 2
        return -(squares / self.variances + xp.log(self.variances)) / 2

    def precision_times(self, states: States) -> States:
        scaled = (states - self.links * earlier(states)) / self.variances
        return scaled - later(self.links * scaled)

    def precision(self) -> tuple[States, States]:
        """The diagonal, and each state's entry with the one before."""
        beside = -self.links / self.variances
        return 1 / self.variances - later(self.links * beside), beside

    def from_noise(self, noise: States) -> States:
        return recur(self.links, jnp.sqrt(self.variances) * noise)
