"""A user's own covariance structure, and what makes it one of the private protocol."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from zijax.compilation.host import on_host
from zijax.errors import DataError
from zijax.features.mixed.relation import Relation
from zijax.features.mixed.structures.base import Covariance, Parameter, Parameters, Root, SeenRows
from zijax.features.mixed.structures.traced import TracedRoot, Tracings
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.problem.options import StructureOption
from zijax.results.archive import Stored


class CovarianceStructure(StructureOption, ABC):
    """The base of a structure of your own, for the effects within each level of a group.

    Write `parameters`, and either `covariance` or `root` with `jax.numpy`. Pass an instance as
    `structures={"name": ...}`, and call it in a formula as `name(0 + x | g)`. `size` is the number
    of effects, which stand in the order of the term's columns.
    """

    @abstractmethod
    def parameters(self, size: int) -> Mapping[str, float]:
        """Each parameter's name and starting value. A parameter may be any real number.

        One named `log_a` is reported as `a`, its exponential, and one named `atanh_a` as its tanh.
        Begin the name of a log standard deviation with `log_sd`, so that tests know its boundary.
        """

    def covariance(
        self, parameters: Mapping[str, Float[Array, ""]], size: int
    ) -> Float[Array, "size size"]:
        """The covariance matrix of the effects, which must be positive definite."""
        raise NotImplementedError

    def root(
        self, parameters: Mapping[str, Float[Array, ""]], size: int
    ) -> Float[Array, "size rank"]:
        """Instead, any L such that L L' is the covariance. It may have fewer columns than rows."""
        raise NotImplementedError


def _reading(name: str) -> tuple[Parameter, Callable[[Array], Array]]:
    if name.startswith("log_"):
        return Parameter(name, name.removeprefix("log_"), (), 0), np.exp
    if name.startswith("atanh_"):
        return Parameter(name, name.removeprefix("atanh_"), (), -1, 1), np.tanh
    return Parameter(name, name), np.asarray


@dataclass(frozen=True)
class OwnStructure(Covariance):
    """The user's code never meets a complex step: JAX takes its derivatives."""

    tracings: Tracings = field(repr=False)
    traced: TracedRoot | None = None
    """Once the effects are known."""

    @classmethod
    def of(
        cls, name: str, given: CovarianceStructure, checks: Stored | None = None
    ) -> "OwnStructure":
        kind, base = type(given), CovarianceStructure
        written = [m for m in ("covariance", "root") if getattr(kind, m) is not getattr(base, m)]
        return cls(Tracings(name, given, written, checks))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.tracings.name

    @property
    def _own(self) -> TracedRoot:
        assert self.traced is not None
        return self.traced

    def __eq__(self, other: object) -> bool:
        """By what it computes, once that is known, so that equal ones share their programs."""
        return isinstance(other, OwnStructure) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[str, TracedRoot | Tracings]:
        return self.name, self.traced or self.tracings

    def for_effects(self, parts: tuple[str, ...], labels: tuple[str, ...]) -> Covariance:
        return replace(self, traced=self.tracings.of_size(len(labels)))

    def stored(self) -> Stored:
        return {"own": type(self.tracings.given).__name__, "checks": self.tracings.checks}

    def parameters(self, size: int) -> list[Parameter]:
        return [_reading(name)[0] for name in self._own.names]

    def rank(self, size: int) -> int:
        return self._own.rank

    def root(self, parameters: Parameters, size: int) -> Root:
        return self._own.with_slopes(parameters)[0] if on_host() else self._own.root(parameters)

    def by_parameters(self, parameters: Parameters, by_root: Root) -> Parameters:
        return np.tensordot(by_root, self._own.with_slopes(parameters)[1], 2)

    def start(self, root: Root, relation: Relation | None) -> Parameters:
        return xp.array(self._own.start, root.dtype)

    def reported(self, parameters: Parameters, size: int) -> Parameters:
        pairs = zip(self._own.names, parameters, strict=True)
        return np.array([_reading(name)[1](value) for name, value in pairs])

    def check_seen(self, seen: SeenRows) -> None:
        loose = seen.unidentified(self, self._own.near_start)
        if names := [name for name, own in zip(self._own.names, loose, strict=True) if own]:
            raise DataError(
                f"The data cannot identify {', '.join(map(repr, names))} in {self.name}(): other "
                f"values give the same covariances of the effects that meet in a level of "
                f"{seen.group!r}. Remove a parameter."
            )
