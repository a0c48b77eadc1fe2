"""The standardized random effects of some rows, at one value of their parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from zijax.features.mixed import selected_inverse
from zijax.features.mixed.effects import Block
from zijax.features.mixed.precision import (
    BlockDesign,
    Bordered,
    Curvatures,
    Effects,
    Factor,
    Nested,
    Tridiagonal,
    mixed,
    own_matrices,
)
from zijax.models.dependent import ByUnit
from zijax.models.rows import Context
from zijax.numerics.autoregression import Autoregression, gaps_of
from zijax.numerics.groups import Codes, look_up, one_for_each, sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.taylor import Stack, contract


def _total(terms: Iterable[Array]) -> Array:
    return cast(Array, sum(terms))  # there is always a term, so it is not the integer 0


class Arrangement(NamedTuple):
    """The order in which the blocks are eliminated."""

    sparse: tuple[int, ...]
    """A serial block, or blocks of which each lies within the next."""
    crossing: tuple[int, ...] = ()

    @property
    def order(self) -> tuple[int, ...]:
        return self.sparse + self.crossing


def states_of(context: Context, index: int, block: Block) -> Array:
    """The time since each level's predecessor."""
    series, time = (
        one_for_each(own, context.codes[index], block.count, -1)
        for own in (context.series, context.time)
    )
    return gaps_of(series, time, series >= 0)


@dataclass(frozen=True)
class Field:
    links: list[BlockDesign]
    """In the order of elimination."""
    sparse: int
    """How many of them are sparse."""
    chain: Autoregression | None
    """The prior of the first, if that is serial. All others are standard normal."""
    units: tuple[Codes, int]

    def zeros(self) -> Effects:
        return [xp.zeros(link.shape, link.prior.dtype) for link in self.links]

    def noise(self, key: PRNGKeyArray) -> Effects:
        keys = jax.random.split(key, len(self.links))
        return [jax.random.normal(k, link.shape) for k, link in zip(keys, self.links, strict=True)]

    def draw(self, key: PRNGKeyArray) -> Effects:
        first, *others = self.noise(key)
        return [first if self.chain is None else self.chain.from_noise(first), *others]

    def shift(self, effects: Effects) -> Stack:
        """What they add to the predictors."""
        terms = [
            (place, slope * look_up(own, link.codes))
            for link, u in zip(self.links, effects, strict=True)
            for place, slope, own in zip(link.places, link.slopes, mixed(link.root, u), strict=True)
        ]
        return [_total(term for own, term in terms if own == place) for place in range(self.parts)]

    @property
    def parts(self) -> int:
        return 1 + max(place for link in self.links for place in link.places)

    @property
    def loadings(self) -> Float[Array, "effects parts rows"]:
        """What each standardized effect of a row adds to its predictors."""
        blocks = [
            mixed(link.root.T, (np.eye(self.parts)[link.places][..., None] * link.slopes[:, None]))
            for link in self.links
        ]
        return xp.concatenate(blocks)

    @property
    def prior_covariances(self) -> Float[Array, "parts parts rows"]:
        """Of each row's `shift`."""
        loadings = self.loadings
        return contract(loadings[:, :, None], loadings)

    def gradient(self, effects: Effects, scores: Stack) -> Effects:
        """Of the log posterior, from the rows' derivatives by their predictors."""
        first, *others = effects
        pulls, found = (
            [first if self.chain is None else self.chain.precision_times(first), *others],
            [],
        )
        for link, pull in zip(self.links, pulls, strict=True):
            terms = (slope * scores[k] for slope, k in zip(link.slopes, link.places, strict=True))
            sums = xp.stack([sum_by(term, link.codes, link.shape[1]) for term in terms])
            found.append(mixed(link.root.T, sums) - pull)
        return found

    def owners(self) -> list[Codes]:
        """Each level's unit. An empty level has its own number, as a unit's only level does."""
        codes, count = self.units
        spare = (np.minimum(np.arange(link.shape[1]), count - 1) for link in self.links)
        pairs = zip(self.links, spare, strict=True)
        return [one_for_each(codes, link.codes, len(own), own) for link, own in pairs]

    def by_unit(self, by_level: list[Array]) -> ByUnit:
        pairs = zip(by_level, self.owners(), strict=False)
        return _total(sum_by(values, owner, self.units[1]) for values, owner in pairs)

    def log_posterior(self, effects: Effects, by_row: Array) -> ByUnit:
        """Less the normal constants, which every integral here gives back."""
        priors = [-xp.sum(u**2, axis=0) / 2 for u in effects]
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
        return Bordered.of(inner, own, others, curvatures, repair) if others else inner

    def row_covariances(self, curvatures: Curvatures) -> Float[Array, "parts parts rows"]:
        """Of each row's `shift`, given the data."""
        covariances = selected_inverse.by_row(self.factor(curvatures), self.links)
        loadings = self.loadings
        return contract(loadings[:, :, None], contract(covariances[:, :, None], loadings))


def link_of(
    block: Block, root: Array, slopes: Array, codes: Codes, parts: tuple[str, ...]
) -> BlockDesign:
    """A serial block's prior is the chain's, and so is not on its link."""
    identity = xp.eye(block.size, dtype=root.dtype) * (not block.serial)
    prior = xp.repeat(identity[..., None], block.count, axis=2)
    return BlockDesign(root, slopes, [parts.index(part) for part in block.parts], codes, prior)
