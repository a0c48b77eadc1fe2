"""The standardized random effects of some rows, at one value of their parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np
from jaxtyping import Float

from zijax.features.mixed.effects import Block
from zijax.features.mixed.precision import BlockDesign, Curvatures, Effects, mixed
from zijax.models.dependent import ByUnit
from zijax.numerics.groups import Codes, look_up, sum_by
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


class LevelPrior(Protocol):
    """Of a block whose levels are not independent."""

    def log_density(self, effects: Array, /) -> Array:
        """Each effect's share, less the normal constant."""

    def precision_times(self, effects: Array, /) -> Array: ...


class Factorization(Protocol):
    @property
    def log_sizes(self) -> Sequence[Array]:
        """For each block, each level's share of the log-determinant."""

    def solve(self, vector: Effects) -> Effects: ...

    def spread(self, noise: Effects) -> Effects:
        """From standard normal noise to a vector of this precision."""


Factored = TypeVar("Factored", bound=Factorization)


@dataclass(frozen=True)
class Field(ABC, Generic[Factored]):
    """A subclass chooses how their precision is factored."""

    links: list[BlockDesign]
    """In the order of the model's arrangement."""
    units: tuple[Codes, int]

    @property
    @abstractmethod
    def priors(self) -> Mapping[int, LevelPrior]:
        """By link. The effects of all others are standard normal."""

    @abstractmethod
    def owners(self) -> list[Codes]:
        """Each level's unit."""

    @abstractmethod
    def factor(self, curvatures: Curvatures, repair: bool = False) -> Factored:
        """Of the posterior precision, from minus the rows' second derivatives."""

    def factor_near(self, known: Factored, curvatures: Curvatures) -> Factored:
        """On the host, of a precision that differs from the `known` one by a complex step."""
        return self.factor(curvatures)

    @abstractmethod
    def covariances_by_row(self, factor: Factored) -> Float[Array, "effects effects rows"]:
        """Between all the standardized effects of each row."""

    @abstractmethod
    def by_priors(
        self, factor: Factored, mode: Effects, adjoint: Effects, copies: Array
    ) -> dict[int, Array]:
        """By link, the log-likelihood's gradient by the block's parameters through its prior."""

    def zeros(self) -> Effects:
        return [xp.zeros(link.shape, link.root.dtype) for link in self.links]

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

    def gradient(self, effects: Effects, scores: Stack) -> Effects:
        """Of the log posterior, from the rows' derivatives by their predictors."""
        pulls, found = [*effects], []
        for k, prior in self.priors.items():
            pulls[k] = prior.precision_times(effects[k])
        for link, pull in zip(self.links, pulls, strict=True):
            terms = (slope * scores[k] for slope, k in zip(link.slopes, link.places, strict=True))
            sums = xp.stack([sum_by(term, link.codes, link.shape[1]) for term in terms])
            found.append(mixed(link.root.T, sums) - pull)
        return found

    def by_unit(self, by_level: Sequence[Array]) -> ByUnit:
        pairs = zip(by_level, self.owners(), strict=False)
        return _total(sum_by(values, owner, self.units[1]) for values, owner in pairs)

    def log_posterior(self, effects: Effects, by_row: Array) -> ByUnit:
        """Less the normal constants, which every integral here gives back."""
        priors = [-xp.sum(u**2, axis=0) / 2 for u in effects]
        for k, prior in self.priors.items():
            priors[k] = xp.sum(prior.log_density(effects[k]), axis=0)
        return sum_by(by_row, *self.units) + self.by_unit(priors)

    def row_covariances(self, curvatures: Curvatures) -> Float[Array, "parts parts rows"]:
        """Of each row's `shift`, given the data."""
        covariances = self.covariances_by_row(self.factor(curvatures))
        loadings = self.loadings
        return contract(loadings[:, :, None], contract(covariances[:, :, None], loadings))


def link_of(
    block: Block, root: Array, slopes: Array, codes: Codes, parts: tuple[str, ...]
) -> BlockDesign:
    """The prior of related levels is not on their link."""
    identity = xp.eye(block.rank, dtype=root.real.dtype) * (not block.covariance.relates_levels)
    prior = xp.repeat(identity[..., None], block.count, axis=2)
    return BlockDesign(root, slopes, [parts.index(part) for part in block.parts], codes, prior)
