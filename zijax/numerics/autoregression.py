"""A stationary AR(1) of variance 1, seen at whole times that may have gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from zijax.compilation.host import on_host
from zijax.compilation.target import current_target
from zijax.numerics.arrays import Mask
from zijax.numerics.groups import Codes, earlier, later
from zijax.numerics.library import xp
from zijax.numerics.panels import linear_states_by_doubling
from zijax.numerics.types import Array

States = Float[Array, "*each states"]


def gaps_of(series: Codes, time: Float[Array, " rows"], real: Mask) -> Array:
    """The time since the entry before; zero where a series begins."""
    follows = real & (earlier(series, -1) == series)
    return xp.where(follows, time - earlier(time), 0).astype(int)


def recur(factors: States, inputs: States, reverse: bool = False) -> States:
    """x[t] = inputs[t] + factors[t] x[t - 1], or with `reverse` x[t + 1]."""
    if on_host():
        way = np.s_[..., :: -1 if reverse else 1]
        return _recur_by_doubling(factors[way], inputs[way])[way]
    if not current_target().is_cpu:
        return _recur_on_an_accelerator(factors, inputs, reverse)

    def step(last: Array, now: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        return (new := jnp.asarray(now[1] + now[0] * last)), new

    inputs = jnp.moveaxis(inputs, -1, 0)
    found = lax.scan(step, jnp.zeros_like(inputs[0]), (factors, inputs), reverse=reverse)[1]
    return jnp.moveaxis(found, 0, -1)


def _recur_on_an_accelerator(factors: States, inputs: States, reverse: bool) -> States:
    """As a linear system, since autodiff cannot go back through a loop of unknown length."""
    factors = jnp.asarray(factors).at[-1 if reverse else 0].set(0)
    before, after = (later, earlier) if reverse else (earlier, later)

    def solve(factors: States, reverse: bool, inputs: States) -> States:
        lines = inputs.reshape(-1, len(factors)).T[:, None]
        found = linear_states_by_doubling(factors[:, None, None], lines, reverse)
        return found[:, 0].T.reshape(inputs.shape)

    return lax.custom_linear_solve(
        lambda states: states - factors * before(states),
        jnp.asarray(inputs, jnp.result_type(factors, inputs)),
        lambda _, inputs: solve(factors, reverse, inputs),
        lambda _, inputs: solve(after(factors), not reverse, inputs),
    )


def _recur_by_doubling(factors: States, inputs: States) -> States:
    """Each pass doubles the number of earlier inputs that a state has taken in."""
    found, reach = np.array(inputs, np.result_type(factors, inputs)), 1
    factors = factors[1:]
    while factors.any():
        found[..., reach:] += factors * found[..., :-reach]
        factors, reach = factors[reach:] * factors[:-reach], 2 * reach
    return found


def _power(correlation: Array, exponents: Array) -> Array:
    # At exactly zero, a second derivative would be 0 / 0.
    correlation = correlation + xp.where(correlation.real == 0, 1e-30, 0)
    # A complex step would be lost in the angle of a negative number.
    sign = xp.sign(xp.stop_gradient(correlation.real))
    return (sign * correlation) ** exponents * sign**exponents


class Autoregression(NamedTuple):
    links: States
    """Each state's correlation with the one before."""

    @classmethod
    def of(cls, correlation: Array | float, gaps: Array) -> "Autoregression":
        return cls(xp.where(gaps > 0, _power(xp.asarray(correlation), xp.maximum(gaps, 1)), 0))

    @staticmethod
    def slopes(correlation: Array, gaps: Array) -> States:
        """Of the links, by the correlation."""
        return gaps * _power(correlation, xp.maximum(gaps - 1, 0))

    @property
    def variances(self) -> States:
        """Of the innovations."""
        return (1 - self.links) * (1 + self.links)

    def log_density(self, states: States) -> States:
        """Of each state given the one before, less the normal constant."""
        squares = (states - self.links * earlier(states)) ** 2
        return -(squares / self.variances + xp.log(self.variances)) / 2

    def by_links(self, squares: States, products: States) -> States:
        """The derivative of the expected log-density, from the means of x[t]² and x[t] x[t - 1]."""
        links, before = self.links, earlier(squares)
        innovations = (squares - 2 * links * products + links**2 * before) / self.variances
        return (products - links * before + links * (1 - innovations)) / self.variances

    def precision_times(self, states: States) -> States:
        scaled = (states - self.links * earlier(states)) / self.variances
        return scaled - later(self.links * scaled)

    def precision(self) -> tuple[States, States]:
        """The diagonal, and each state's entry with the one before."""
        beside = -self.links / self.variances
        return 1 / self.variances - later(self.links * beside), beside

    def from_noise(self, noise: States) -> States:
        return recur(self.links, jnp.sqrt(self.variances) * noise)
