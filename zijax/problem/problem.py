"""A model bound to data: checked, coded, scaled and padded for the solver."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zijax.errors import ModelError
from zijax.families import Family
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.indicators import among
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.scaling import Scaling
from zijax.formula.table import Table
from zijax.models.dependent import own_designs
from zijax.models.pair import Pair, is_pair
from zijax.models.rows import Rows, spans_of
from zijax.numerics.types import Array
from zijax.problem.feature import Feature
from zijax.problem.specification import Features, Specification, first_answer
from zijax.solvers.estimate import Solver
from zijax.solvers.restriction import Restriction


class Streamed(NamedTuple):
    """What a fit keeps of rows that it did not hold."""

    size: int
    table_size: int
    nobs: float
    clusters: int | None
    checksum: list[float]
    """Of the responses, weights and trials with their places."""


@dataclass(frozen=True)
class Problem:
    specification: Specification
    recipe: Recipe
    rows: Rows
    """NumPy arrays, of which the first `size` rows are real. The designs are scaled."""
    size: int
    scalings: dict[str, Scaling]
    names: dict[str, list[str]]
    columns: dict[str, Column]
    """The table's columns that the terms use, on the rows used."""
    positions: Int[np.ndarray, " rows"] | None
    """Where the rows used stand in the table; None if all were used."""
    table_size: int
    clusters: Factor | None = None
    cluster_name: str | None = None
    table_index: pd.Index | None = None
    """The table's pandas index, if it had one; a saved file does not keep it."""
    streamed: Streamed | None = None
    """If so, all the above describes a sample, which has every level and every extreme."""
    history: dict[str, Column] | None = None
    """The times, groups and lagged columns of the table's rows, used or not."""
    weights_name: str | None = None
    member: int | None = None
    """If set, `law` and `response` are those of one count of the pair."""

    def require_rows(
        self, what: str, remedy: str = "Read a part of the data into a frame for that."
    ) -> None:
        if self.streamed is not None:
            raise ModelError(f"{what} is not available: a streamed fit holds no rows. {remedy}")

    @property
    def nobs(self) -> float:
        return float(self.weights.sum() if self.streamed is None else self.streamed.nobs)

    @property
    def counted(self) -> Bool[np.ndarray, " rows"]:
        """Which of the rows at hand, be they all or a sample, have weight."""
        return np.asarray(self.rows.weights[: self.size] > 0)

    @property
    def label_columns(self) -> list[str]:
        """Those that other rows must give exactly."""
        factors = [name for name, column in self.columns.items() if isinstance(column, Factor)]
        return [
            *factors,
            *(n for n in self.specification.structure.label_columns if n not in self.recipe.kinds),
        ]

    @property
    def cases(self) -> Cases:
        """The columns that the fit kept, as rows to build designs from."""
        return Cases(Table.of_columns(self.columns, self.size), self.columns, None)

    @property
    def row_index(self) -> pd.Index:
        return pd.Index(
            np.arange(self.size) if self.positions is None else self.positions, name="row"
        )

    @cached_property
    def model(self) -> Family:
        return self.specification.model_for(self.recipe, self.rows.context)

    @cached_property
    def features(self) -> Features:
        return self.specification.features.with_those_in(self.recipe)

    @property
    def law(self) -> Family:
        """Of one row, given its predictors."""
        law = self.specification.law
        if self.member is None:
            return law
        assert isinstance(law, Pair)
        return law.member(self.member)

    @property
    def response(self) -> Numbers:
        self.require_rows("Work on the responses")
        y = self.rows.response[..., : self.size]
        return y if self.member is None else y[self.member]

    @property
    def weights(self) -> Numbers:
        self.require_rows("Work on the rows used")
        return np.asarray(self.rows.weights[: self.size])

    @cached_property
    def host_rows(self) -> Rows:
        """Without their padding, unless the model's own kernels or its estimator count on that."""
        if any(feature.needs_all_rows for feature in self.features):
            return self.rows
        return self.rows.select(slice(self.size))

    @cached_property
    def labels(self) -> list[tuple[str, str]]:
        return [(part, name) for part in self.model.parts for name in self.names[part]]

    @cached_property
    def transform(self) -> Float[np.ndarray, "coefficients kept"]:
        """From the solver's coefficients to the user's."""
        blocks = {part: self.scalings[part].transform for part in self.model.parts}
        for part, wide in self.wide_columns.items():
            narrow, kept = blocks[part], blocks[part].shape[1]
            blocks[part] = np.zeros((len(wide), kept + wide.sum()))
            blocks[part][~wide, :kept], blocks[part][wide, kept + np.arange(wide.sum())] = narrow, 1
        blocks |= {part: np.eye(len(own)) for part, own in own_designs(self.model, 0).items()}
        for part, (added, derived) in self.restricted_widths.items():
            free = blocks[part]
            blocks[part] = np.pad(free, ((0, added), (0, added + derived)))
            blocks[part][len(free) :, free.shape[1] :] = np.eye(added, added + derived)
        down, across = (spans_of({p: b.shape[axis] for p, b in blocks.items()}) for axis in (0, 1))
        whole = np.zeros(np.sum([block.shape for block in blocks.values()], axis=0))
        for part, block in blocks.items():
            whole[down[part], across[part]] = block
        return whole

    @cached_property
    def wide_columns(self) -> dict[str, Bool[np.ndarray, " columns"]]:
        """For the parts that have a sparse factor, which columns are its."""
        return {
            p: among(self.recipe.layouts[p], s.wide) for p, s in self.scalings.items() if s.wide
        }

    def work_ahead(self) -> None:
        """Compute what every result needs, while the device is busy."""
        for name in ["redundant", "in_smooth", *["transform"] * (not self.wide_columns)]:
            getattr(self, name)

    def for_user(self, coef: Float[Array, " kept"]) -> Float[np.ndarray, " coefficients"]:
        """`transform @ coef`, without that matrix if a wide factor would make it huge."""
        if not self.wide_columns:
            return self.transform @ coef
        pieces = []
        for part, span in self.rows.spans(self.model).items():
            transform = self.scalings[part].transform
            wide = self.wide_columns.get(part, np.zeros(len(transform), bool))
            narrow, levels = np.split(coef[span], [transform.shape[1]])
            pieces.append(np.empty(len(wide)))
            pieces[-1][~wide], pieces[-1][wide] = transform @ narrow, levels
        return np.concatenate(pieces)

    @cached_property
    def restriction(self) -> Restriction | None:
        return first_answer(feature.restriction(self) for feature in self.features)

    @property
    def restricted_widths(self) -> dict[str, tuple[int, int]]:
        return {} if self.restriction is None else self.restriction.widths

    @property
    def parameter_count(self) -> int:
        return self.rows.width - sum(derived for _, derived in self.restricted_widths.values())

    def varies(self, part: str) -> bool:
        """Whether its predictor can differ between rows."""
        return bool(self.recipe.parts[part].expressions) or part in self.restricted_widths

    def _marked(self, columns: Callable[[Feature, str], list[int]]) -> Bool[np.ndarray, " labels"]:
        found = {part: np.zeros(len(self.names[part]), bool) for part in self.model.parts}
        for feature, part in itertools.product(self.features, found):
            found[part][columns(feature, part)] = True
        return np.concatenate(list(found.values()))

    @cached_property
    def in_smooth(self) -> Bool[np.ndarray, " coefficients"]:
        """Which coefficients are those of a basis, and mean nothing alone."""
        return self._marked(lambda feature, part: feature.basis_columns(self.recipe, part))

    @cached_property
    def penalized(self) -> Bool[np.ndarray, " coefficients"]:
        """Which of those have a penalty."""
        return self._marked(lambda feature, part: feature.penalized_columns(self.recipe, part))

    def solver(self, plain: Solver | None = None, observations: float | None = None) -> Solver:
        """The plain solver with what this model needs; by default, for these rows."""
        plain = plain or Solver()
        smoother = first_answer(own.smoother(self, observations) for own in self.features)
        if not (smoother or self.restriction or plain.smoother or plain.restriction):
            return plain  # copying a module is slow enough to matter to a small fit
        return replace(plain, smoother=smoother, restriction=self.restriction)

    @cached_property
    def redundant(self) -> Bool[np.ndarray, " coefficients"]:
        found = []
        for part in self.model.parts:
            columns = np.arange(len(self.names[part]))
            narrow = columns[~self.wide_columns.get(part, columns < 0)]
            found.append(np.zeros(len(columns), bool))
            found[-1][narrow[list(self.scalings[part].redundant)]] = True
        return np.concatenate(found)


def observations_in(weights: Numbers, clustered: bool) -> float:
    """Weights count only in proportion if they are all below 1, or the rows are clustered."""
    return float(np.count_nonzero(weights) if clustered else weights.sum() / min(1, weights.max()))


def require_one_count(problem: Problem, subject: str) -> None:
    if is_pair(problem.law):
        raise ModelError(
            f"{subject} is not available for a pair of counts. Ask member(1) or member(2)."
        )
