"""The random effects of one grouping factor that have one covariance structure."""

from dataclasses import dataclass

from zijax.features.mixed.structures.base import Covariance, Parameters, Root
from zijax.features.mixed.structures.state import FirstOrderState
from zijax.features.mixed.structures.unstructured import Unstructured


@dataclass(frozen=True)
class Block:
    parts: tuple[str, ...]
    """The part that each effect enters."""
    covariance: Covariance
    count: int
    """A bound on the number of levels that have rows."""

    @property
    def size(self) -> int:
        return len(self.parts)

    @property
    def rank(self) -> int:
        """The number of a level's standardized effects."""
        return self.covariance.rank(self.size)

    @property
    def width(self) -> int:
        return len(self.covariance.parameters(self.size))

    @property
    def serial(self) -> bool:
        """Whether it is the AR(1) state, whose levels are the times of series, in order."""
        return type(self.covariance) is FirstOrderState

    @property
    def sets(self) -> tuple[int, ...]:
        """Effects of one set may have any correlation."""
        own = self.covariance
        return own.sets if isinstance(own, Unstructured) else (*range(self.size),)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return Unstructured(self.sets).pairs

    def root(self, parameters: Parameters) -> Root:
        return self.covariance.root(parameters, self.size)
