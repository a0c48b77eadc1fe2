"""What a posterior adds to the linear predictors: latent effects, with their own parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from zijax.bayes.coefficients import Start
from zijax.bayes.priors import Hyper, Vector
from zijax.formula.columns import Column, joined, ranks
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors
from zijax.numerics.module import Module
from zijax.numerics.types import Array
from zijax.problem.problem import Problem


class Component(Module):
    """On the device. `context` has the rows on the last axis of its arrays."""

    @property
    def size(self) -> int:
        """Of its raw vector."""
        return 0

    def tune(self, context: Any, curvatures: Predictors) -> Any:
        """Roughly what the data say of each effect, from minus the rows' second derivatives."""
        return None

    def realize(self, hypers: Vector, raw: Vector, tuning: Any) -> tuple[Any, Float[Array, ""]]:
        """The effects, and the log-density of `raw`.

        Scaling `raw` by prior and data together avoids a funnel, be the data weak or strong.
        """
        return None, jnp.zeros(())

    def draw(self, key: PRNGKeyArray, hypers: Vector) -> Any:
        """The effects, from their prior."""
        return None

    def extend(self, key: PRNGKeyArray, hypers: Vector, effects: Any, extension: Any) -> Any:
        """With those of the levels that new rows bring."""
        return effects

    @abstractmethod
    def apply(
        self, eta: Predictors, hypers: Vector, effects: Any, context: Any, coef: Coefficients
    ) -> Predictors: ...


class Levels(NamedTuple):
    """One effect's draws, for tables and for ArviZ."""

    group: str
    effect: str
    labels: Sequence[str]
    draws: Float[np.ndarray, "*draws levels"]


class Located(NamedTuple):
    context: Any
    extension: Any = None


class Extra(ABC):
    """On the host: what a user asked for, and how it meets the rows."""

    _is_normalized: ClassVar[bool] = False
    """Whether its prior density has every constant, as a marginal likelihood needs."""
    _stored_name: ClassVar[str]
    """Part of the file format."""

    @property
    def columns(self) -> list[str]:
        """Those that it reads of the data."""
        return []

    @property
    def is_per_row(self) -> bool:
        """Whether each row has latent values of its own, which its copies could not share."""
        return False

    @abstractmethod
    def bind(self, problem: Problem) -> Component: ...

    @abstractmethod
    def hypers(self, problem: Problem, component: Any, start: Start) -> list[Hyper]: ...

    def report(self, hypers: np.ndarray, component: Any) -> np.ndarray:
        """The draws of its hypers, on the last axis, as they are shown."""
        return hypers

    def locate(
        self, problem: Problem, component: Any, rows: Rows, columns: Mapping, new: bool
    ) -> Located:
        """Unless `new`, these are the fitted rows, perhaps with other covariates."""
        return Located(None)

    def levels(
        self, problem: Problem, component: Any, hypers: Any, effects: Any
    ) -> Iterator[Levels]:
        return iter(())

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """The arguments that make it again."""

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Extra":
        return cls(**stored)


def match_levels(fitted: Sequence[Column], new: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """Number the levels of both. Gives every row's number, and each number's fitted level or -1."""
    before, both = ranks(*fitted), ranks(*map(joined, fitted, new))
    sources = np.full(both.max() + 1, -1)
    sources[both[: len(before)]] = before
    return both, sources
