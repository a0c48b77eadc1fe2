"""The standardized random effects of some rows, at one value of their parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from zijax.dependence.autoregression import Autoregression, gaps_of
from zijax.dependence.effects import Block
from zijax.dependence.precision import (
    Bordered,
    Curvatures,
    Effects,
    Factor,
    Link,
    Nested,
    Tridiagonal,
    own_matrices,
)
from zijax.dependence.taylor import Stack, contract
from zijax.models.dependent import ByUnit
from zijax.numerics.groups import Codes, look_up, one_for_each, sum_by


class Arrangement(NamedTuple):
    """The order in which the blocks are eliminated."""

    sparse: tuple[int, ...]
    """A serial block, or blocks of which each lies within the next."""
    crossing: tuple[int, ...] = ()

    @property
    def order(self) -> tuple[int, ...]:
        return self.sparse + self.crossing


def states_of(context: dict, index: int, block: Block) -> Array:
    """The time since each level's predecessor."""
    series, time = (
        one_for_each(context[name], context[f"codes {index}"], block.count, -1)
        for name in ("series", "time")
    )
    return gaps_of(series, time, series >= 0)


@dataclass(frozen=True)
class Field:
    links: list[Link]
    """In the order of elimination."""
    sparse: int
    """How many of them are sparse."""
    chain: Autoregression | None
    """The prior of the first, if that is serial. All others are standard normal."""
    units: tuple[Codes, int]

    def zeros(self) -> Effects:
        return [jnp.zeros(link.shape, link.prior.dtype) for link in self.links]

    def noise(self, key: PRNGKeyArray) -> Effects:
        keys = jax.random.split(key, len(self.links))
        return [jax.random.normal(k, link.shape) for k, link in zip(keys, self.links, strict=True)]

    def draw(self, key: PRNGKeyArray) -> Effects:
        first, *others = self.noise(key)
        return [first if self.chain is None else self.chain.from_noise(first), *others]

    def shift(self, effects: Effects) -> Stack:
        """What they add to the predictors."""
        pairs = zip(self.links, effects, strict=True)
        return sum(contract(a.loadings.swapaxes(0, 1), look_up(u, a.codes)) for a, u in pairs)  # type: ignore[return-value]

    @property
    def prior_covariances(self) -> Curvatures:
        """Of each row's `shift`."""
        loadings = jnp.concatenate([link.loadings for link in self.links], axis=1).swapaxes(0, 1)
        return contract(loadings[:, :, None], loadings)

    def gradient(self, effects: Effects, scores: Stack) -> Effects:
        """Of the log posterior, from the rows' derivatives by their predictors."""
        first, *others = effects
        pulls = [first if self.chain is None else self.chain.precision_times(first), *others]
        return [
            sum_by(contract(link.loadings, scores), link.codes, link.shape[1]) - pull
            for link, pull in zip(self.links, pulls, strict=True)
        ]

    def owners(self) -> list[Codes]:
        """Each level's unit."""
        return [one_for_each(self.units[0], link.codes, link.shape[1]) for link in self.links]

    def by_unit(self, by_level: list[Array]) -> ByUnit:
        pairs = zip(by_level, self.owners(), strict=False)
        return sum(sum_by(values, owner, self.units[1]) for values, owner in pairs)  # type: ignore[return-value]

    def log_posterior(self, effects: Effects, by_row: Array) -> ByUnit:
        """Less the normal constants, which every integral here gives back."""
        priors = [-jnp.sum(u**2, axis=0) / 2 for u in effects]
        if self.chain is not None:
            priors[0] = self.chain.log_density(effects[0][0])
        return sum_by(by_row, *self.units) + self.by_unit(priors)

    def factor(self, curvatures: Curvatures, repair: bool = False) -> Factor:
        """Of the posterior precision, from minus the rows' second derivatives."""
        own, others = self.links[: self.sparse], self.links[self.sparse :]
        matrices = own_matrices(own, curvatures)
        inner: Nested | Tridiagonal
        if self.chain is None:
            inner = Nested.of(own, matrices, repair)
        else:
            diagonal, beside = self.chain.precision()
            inner = Tridiagonal.of(diagonal + (matrices + own[0].prior)[0, 0], beside, repair)
        return Bordered.of(inner, own, others, curvatures, repair) if others else inner  # type: ignore[return-value]

    def log_determinant(self, curvatures: Curvatures) -> Array:
        return sum(map(jnp.sum, self.factor(curvatures).log_sizes))  # type: ignore[return-value]


def link_of(block: Block, root: Array, slopes: Array, codes: Codes, parts: tuple[str, ...]) -> Link:
    """A serial block's prior is the chain's, and so is not on its link."""
    enters = np.array([[own == part for own in block.parts] for part in parts], root.dtype)
    loadings = contract((enters.T[:, :, None] * root[:, None])[..., None], slopes)
    identity = jnp.eye(block.size, dtype=root.dtype) * (not block.serial)
    return Link(loadings, codes, jnp.repeat(identity[..., None], block.count, axis=2))
