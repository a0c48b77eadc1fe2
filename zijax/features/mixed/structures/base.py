"""The protocol of a covariance structure.

A block has some effects in each of its levels. They are `root` times standardized effects, of which
there may be fewer. Those are independent standard normals, unless a `Relation` gives each of them a
precision matrix over the levels. So the covariance of all effects is a Kronecker product.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from zijax.features.mixed.relation import Relation
from zijax.formula.columns import Column
from zijax.formula.recipe import Cases
from zijax.numerics.complex_step import slopes_along, with_differenced_step
from zijax.numerics.types import Array
from zijax.problem.options import StructureOption
from zijax.results.archive import Stored

Parameters = Inexact[Array, " parameters"]
"""A block's, on scales without bounds. On the host they may carry a complex step."""
Root = Inexact[Array, "effects standardized"]
Positions = Float[Array, "axes rows"]


class Parameter(NamedTuple):
    coefficient: str
    """What the coefficient is, such as "log_sd"."""
    kind: str
    """What is reported in its place, such as "sd"."""
    effects: tuple[int, ...] = ()
    """Those that it describes; none if it describes all."""
    low: float = -math.inf
    high: float = math.inf
    is_alone: bool = True
    """Whether the reported value rises with this coefficient, and depends on no other."""


def deviation(*effects: int) -> Parameter:
    return Parameter("log_sd", "sd", effects, 0)


@dataclass(frozen=True)
class SeenRows:
    """What the rows with weight show of a block."""

    group: str
    effects: list[str]
    codes: Int[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "effects rows"]
    positions: Float[np.ndarray, "axes rows"] | None

    @property
    def count(self) -> int:
        return len(np.unique(self.codes))

    @cached_property
    def together(self) -> Bool[np.ndarray, "effects effects"]:
        """Whether some level has rows of both effects."""
        present = np.array([np.bincount(self.codes, own != 0) > 0 for own in self.slopes], float)
        return present @ present.T > 0

    def unidentified(self, own: "Covariance", point: Parameters) -> Bool[np.ndarray, " parameters"]:
        """The parameters that can move from this point and leave all seen covariances alone."""

        def covariances(parameters: Parameters) -> Parameters:
            root = own.root(parameters, len(self.effects))
            return (root @ root.T)[self.together]

        slopes = slopes_along(covariances, np.asarray(point), np.eye(len(point)))
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
        sizes, axes = np.linalg.eigh(slopes @ slopes.T)
        return np.sum(axes[:, sizes < 1e-12] ** 2, axis=1) > 1e-4


class WrittenTerm(NamedTuple):
    """What the arguments of a structure's term mean."""

    effects: str
    """The formula of its columns."""
    factor: tuple[str, ...]
    """The columns whose combinations are its levels."""
    tag: str | None = None
    """Terms of one structure with the same tag form one block, even across parts."""


@dataclass(frozen=True)
class Covariance(StructureOption, ABC):
    """A subclass is a frozen dataclass that can be hashed. `size` is the number of effects."""

    name: ClassVar[str]
    """In a saved file, and in a formula if it needs no matrix."""
    options: ClassVar[tuple[str, ...]] = ()
    """The fields that a formula may set, as in `rr(0 + x | g, d=2)`."""
    has_bar: ClassVar[bool] = True
    """Whether its term is written with `|`."""
    needs_group: ClassVar[bool] = True
    """Whether it refuses a term with no group, or with `| 1`."""

    # In a formula and in a file

    def read(self, term: WrittenTerm) -> WrittenTerm:
        """Without a bar, the arguments arrive as the factor of an intercept."""
        return term

    def for_effects(self, parts: tuple[str, ...], labels: tuple[str, ...]) -> "Covariance":
        """Once the effects are known. It refuses a number that cannot identify it."""
        return self

    def learned(self, columns: Sequence[Column]) -> "Covariance":
        """With what new rows need to know of the fitted columns of its factor."""
        return self

    def check_seen(self, seen: SeenRows) -> None:
        """Refuse rows that cannot identify it. It runs on the host."""

    def stored(self) -> Stored:
        """The keys are the file format."""
        return {}

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        return cls()

    # Among the effects of one level

    @abstractmethod
    def parameters(self, size: int) -> list[Parameter]: ...

    def rank(self, size: int) -> int:
        """The number of standardized effects."""
        return size

    @abstractmethod
    def root(self, parameters: Parameters, size: int) -> Root:
        """Written with `xp`, for both drivers and for a complex step. It need not be triangular."""

    @abstractmethod
    def start(self, root: Root, relation: Relation | None) -> Parameters:
        """Parameters that give effects about as large as this triangular root does."""

    @abstractmethod
    def reported(self, parameters: Parameters, size: int) -> Parameters:
        """The value of each `Parameter.kind`. It runs on the host, and takes a complex step."""

    def by_parameters(self, parameters: Parameters, by_root: Root) -> Parameters:
        """On the host: a function's gradient, from its derivatives by `root`."""
        if not len(parameters):
            return parameters
        root = partial(self.root, size=len(by_root))
        slopes = with_differenced_step(
            lambda at: slopes_along(root, at, np.eye(len(at))), np.asarray(parameters)
        )
        return np.tensordot(slopes, by_root, 2)

    # Among the levels. A structure that relates them is fitted on the host.

    relates_levels: ClassVar[bool] = False
    is_kriged: ClassVar[bool] = False
    """Whether an interval at a new level is about that level, and not about an average one."""

    def measured(self, factor: tuple[str, ...]) -> tuple[str, ...]:
        """Those of its columns that are coordinates or times, and not labels."""
        return ()

    def check_rows(self, factor: tuple[str, ...], cases: Cases, fitting: bool) -> None:
        """Refuse levels that it cannot place."""

    def positions(self, columns: Sequence[Column]) -> Positions:
        """All that `relation` must know of each row. In a study the columns are traced by JAX."""
        raise NotImplementedError

    def relation(self, positions: Positions, seen: Bool[np.ndarray, " rows"]) -> Relation:
        """Rows that are not `seen` only pad or await a prediction, and must not change the rest."""
        raise NotImplementedError

    def level_variance(self, parameters: Parameters) -> Inexact[Array, ""] | float:
        """Of a standardized effect, on average over the levels. It takes a complex step."""
        return 1.0

    @property
    def rounding(self) -> float:
        """What each level can add to the log-likelihood's error, if its precision is huge."""
        return 0.0

    def approximation(self, levels: int) -> "Covariance | None":
        """A much cheaper structure with the same parameters, whose fit is a good start."""
        return None

    @property
    def for_drawing(self) -> "Covariance":
        """For new rows that are simulated. A prediction needs only each one's own distribution."""
        return self

    def remark(self, levels: int) -> str | None:
        """What a summary says of it, if so many levels have rows of weight."""
        return None
