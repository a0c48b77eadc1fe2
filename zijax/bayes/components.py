"""What a posterior adds to the linear predictors: latent effects, with their own parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from zijax.bayes.coefficients import StartingValues
from zijax.bayes.priors import Hyperparameter, Scalar, Vector
from zijax.formula.columns import Column, joined, ranks
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors
from zijax.numerics.module import Module
from zijax.problem.problem import Problem
from zijax.results.archive import Stored

Effects = TypeVar("Effects")
"""A component's latent values, in one draw."""
Placement = TypeVar("Placement")
"""What says which effects each row takes. Its arrays have the rows on their last axis."""
Information = TypeVar("Information")
"""Roughly how precisely the data determine each effect."""
NewLevels = TypeVar("NewLevels")
"""What describes the levels that new rows bring."""


class Component(Module, Generic[Effects, Placement, Information, NewLevels]):
    """The array half of a `ModelAddition`, which runs in compiled code."""

    @property
    def size(self) -> int:
        """The number of its unconstrained coordinates, `raw`."""
        return 0

    def tune(self, context: Placement, curvatures: Predictors) -> Information | None:
        """Roughly what the data say of each effect, from minus the rows' second derivatives."""
        return None

    def realize(
        self, hypers: Vector, raw: Vector, tuning: Information
    ) -> tuple[Effects | None, Scalar]:
        """The effects, and the log-density of `raw`.

        Scaling `raw` by prior and data together avoids a funnel, be the data weak or strong.
        """
        return None, jnp.zeros(())

    def draw(self, key: PRNGKeyArray, hypers: Vector) -> Effects | None:
        """The effects, from their prior."""
        return None

    def extend(
        self, key: PRNGKeyArray, hypers: Vector, effects: Effects, extension: NewLevels
    ) -> Effects:
        """The effects, with drawn ones for the levels that new rows bring."""
        return effects

    @abstractmethod
    def apply(
        self,
        eta: Predictors,
        hypers: Vector,
        effects: Effects,
        context: Placement,
        coef: Coefficients,
    ) -> Predictors: ...


class LevelDraws(NamedTuple):
    """One effect's draws, for tables and for ArviZ."""

    group: str
    effect: str
    labels: Sequence[str]
    draws: Float[np.ndarray, "*draws levels"]


class RowPlacement(NamedTuple):
    """Where some rows stand among a component's effects, in that component's own types."""

    context: PyTree
    extension: PyTree = None


OwnComponent = TypeVar("OwnComponent", bound=Component)


class ModelAddition(ABC, Generic[OwnComponent, Effects]):
    """A latent effect or a link that is added to a model. It binds to data as a `Component`."""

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
    def bind(self, problem: Problem) -> OwnComponent: ...

    @abstractmethod
    def hypers(
        self, problem: Problem, component: OwnComponent, start: StartingValues
    ) -> list[Hyperparameter]: ...

    def report(self, hypers: np.ndarray, component: OwnComponent) -> np.ndarray:
        """The draws of its hypers, on the last axis, as they are shown."""
        return hypers

    def locate(
        self, problem: Problem, component: OwnComponent, rows: Rows, columns: Mapping, new: bool
    ) -> RowPlacement:
        """Unless `new`, these are the fitted rows, perhaps with other covariates."""
        return RowPlacement(None)

    def levels(
        self, problem: Problem, component: OwnComponent, hypers: np.ndarray, effects: Effects
    ) -> Iterator[LevelDraws]:
        return iter(())

    @abstractmethod
    def stored(self) -> Stored:
        """The arguments that make it again."""

    @classmethod
    @abstractmethod
    def restored(cls, stored: Stored) -> "ModelAddition": ...


def match_levels(fitted: Sequence[Column], new: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """Number the levels of both. Gives every row's number, and each number's fitted level or -1."""
    before, both = ranks(*fitted), ranks(*map(joined, fitted, new))
    sources = np.full(both.max() + 1, -1)
    sources[both[: len(before)]] = before
    return np.asarray(both), sources
