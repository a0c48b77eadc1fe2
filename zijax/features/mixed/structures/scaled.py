"""What the structures share that are a correlation matrix between standard deviations."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

from zijax.errors import FormulaError, check_flag
from zijax.features.mixed.relation import Relation
from zijax.features.mixed.structures.base import Covariance, Parameter, Parameters, Root, deviation
from zijax.numerics.library import xp
from zijax.results.archive import Stored


def require_several(name: str, labels: tuple[str, ...]) -> None:
    if len(labels) < 2:
        raise FormulaError(
            f"{name}() describes how several effects covary, and its term has only {labels[0]!r}. "
            f"Write (1 | g) for one effect, or {name}(0 + C(t) | g) for one in each level of t."
        )


@dataclass(frozen=True)
class ScaledCorrelation(Covariance):
    """Its parameters are the log standard deviations, and then those of the correlations."""

    equal: bool = False
    """Whether all effects have one standard deviation."""

    options = ("equal",)

    def __post_init__(self) -> None:
        check_flag(f"{self.name}'s equal", self.equal)

    def for_effects(self, parts: tuple[str, ...], labels: tuple[str, ...]) -> Covariance:
        require_several(self.name, labels)
        return self

    def stored(self) -> Stored:
        return {"equal": self.equal}

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        return cls(stored["equal"])

    @abstractmethod
    def correlation_parameters(self, size: int) -> list[Parameter]: ...

    @abstractmethod
    def correlation_root(self, own: Parameters, size: int) -> Root:
        """From the parameters of the correlations. At zero, the effects are independent."""

    def _split(self, parameters: Parameters, size: int) -> tuple[Parameters, Parameters]:
        count = 1 if self.equal else size
        return xp.exp(parameters[:count]), parameters[count:]

    def parameters(self, size: int) -> list[Parameter]:
        spreads = [deviation()] if self.equal else [deviation(k) for k in range(size)]
        return spreads + self.correlation_parameters(size)

    def root(self, parameters: Parameters, size: int) -> Root:
        spreads, own = self._split(parameters, size)
        return spreads[:, None] * self.correlation_root(own, size)

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        sizes = xp.log(xp.linalg.norm(root, axis=1))
        own = xp.zeros(len(self.correlation_parameters(len(root))), root.dtype)
        return xp.concatenate([xp.mean(sizes, keepdims=True) if self.equal else sizes, own])

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        """The correlations are those of the first effect with the next ones."""
        spreads, own = self._split(parameters, size)
        root = self.correlation_root(own, size)
        return xp.concatenate([spreads, root[1 : len(own) + 1] @ root[0]])
