"""A model bound to data: checked, coded, scaled and padded for the solver."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zijax.errors import DataError, ModelError
from zijax.families import Family
from zijax.features.additive.terms import SmoothTerm, additive_smoother, smooth_terms
from zijax.features.local.options import smoother_of
from zijax.features.mixed.blocks import Named, lies_within, named_blocks, own_designs, shaped
from zijax.features.mixed.latent import PART
from zijax.features.ties.options import tie_of
from zijax.features.ties.tie import Tie
from zijax.formula.coding import INTERCEPT
from zijax.formula.columns import Column, Factor, Numbers, as_factor, is_missing
from zijax.formula.indicators import among
from zijax.formula.reading import to_column
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.scaling import Scaling
from zijax.formula.table import Reader, Table, require_index
from zijax.models.dependent import Dependent
from zijax.models.rows import Rows, spans_of
from zijax.parallel.memory import require_memory
from zijax.parallel.padding import pad
from zijax.problem.specification import Specification
from zijax.solvers.estimate import Smoother, Solver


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
    table_index: Any = None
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

    def on_rows_used(self, values: Any, what: str, read: Reader = to_column) -> Column:
        """Values given after the fit, for each row of the table or each row used."""
        require_index(values, self.table_index, what)
        column = read(values, what)
        length = len(is_missing(column))
        if self.positions is not None and length == self.table_size:
            return column[self.positions]
        if length != self.size:
            raise DataError(f"{what} has {length} values, but the data had {self.table_size} rows.")
        if self.positions is not None and self.table_index is not None:
            require_index(values, self.table_index[self.positions], what)
        return column

    def copies(
        self, purpose: str, bytes_a_copy: int, fractions: bool = False
    ) -> Int[np.ndarray, " observations"]:
        """The row of each observation that the frequency weights stand for."""
        weights = np.ceil(self.weights) if fractions else self.weights
        if np.any(weights != weights.round()):
            raise DataError(
                f"The {purpose} treats weights as numbers of copies, and these are not whole "
                "numbers. A bootstrap with resample='cluster' allows any weights."
            )
        require_memory(
            weights.sum() * bytes_a_copy,
            f"The {purpose} of the {weights.sum():,.0f} observations that the weights stand for",
            "With so many, Wald intervals and limiting laws will do.",
        )
        return np.repeat(np.arange(self.size), weights.astype(np.intp))

    def weighted_copies(
        self, purpose: str, bytes_a_copy: int, fractions: bool = True
    ) -> tuple[Int[np.ndarray, " observations"], Numbers]:
        """With their weights. What is left of one that is not whole is a last, lighter, copy."""
        copies = self.copies(purpose, bytes_a_copy, fractions)
        earlier = np.arange(len(copies)) - np.searchsorted(copies, copies)
        return copies, np.minimum(self.weights[copies] - earlier, 1)

    def rows_used_of(self, table: Table, names: list[str]) -> Table:
        """Columns of the fit's data that it did not keep, from that table given again."""
        if self.table_index is not None and table.index is not None:
            require_index(pd.Series(0, table.index), self.table_index, "data")
        shared = [name for name in self.columns if name in table.names]
        table = table.with_labels(self.label_columns)
        columns = {name: self.on_rows_used(table.column(name), "data") for name in names + shared}
        for name in shared:
            kept, given = self.columns[name], columns[name]
            if isinstance(kept, Factor):
                given, kept = as_factor(given).recoded(kept.levels).codes, kept.codes
            if not np.array_equal(kept, given):  # type: ignore[arg-type]
                raise DataError(f"Column {name!r} of data= is not the one that was fitted.")
        return Table.of_columns(columns, self.size)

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
        return self.model_for(self.rows.context)

    def model_for(self, context: dict[str, Any]) -> Family:
        return shaped(self.specification.model, self.specification.structure, self.recipe, context)

    @property
    def law(self) -> Family:
        """Of one row, given its predictors."""
        law: Any = self.specification.law
        return law if self.member is None else law.member(self.member)

    @property
    def named_blocks(self) -> list[Named]:
        return named_blocks(self.specification.structure, self.recipe)

    def require_whole_units(self, clusters: Factor | None) -> None:
        if clusters is None or not isinstance(self.model, Dependent):
            return
        units = np.asarray(self.model.units(self.rows)[0])[: self.size]
        if not lies_within(units, clusters.codes):
            raise ModelError(
                f"With {self.model.name}, each cluster must hold whole groups of dependent rows, "
                "and these split some. Crossed effects leave no independent groups at all."
            )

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
        if self.specification.local or self.specification.is_dependent:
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
        for tie in self.ties:
            (slopes, main, _), free = tie.groups.shape, blocks[tie.part]
            blocks[tie.part] = np.pad(free, ((0, slopes), (0, slopes + main)))
            blocks[tie.part][len(free) :, free.shape[1] :] = np.eye(slopes, slopes + main)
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

    def for_user(self, coef: Any) -> Float[np.ndarray, " coefficients"]:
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
    def ties(self) -> tuple[Tie, ...]:
        tied, main = self.specification.tied, self.scalings[self.model.parts[0]]
        return tuple(tie_of(p, tied[p], self.recipe, main) for p in self.model.parts if p in tied)

    @cached_property
    def smooths(self) -> list[SmoothTerm]:
        return [term for part in self.model.parts for term in smooth_terms(self.recipe, part)]

    @property
    def parameter_count(self) -> int:
        return self.rows.width - sum(tie.groups.shape[1] for tie in self.ties)

    def varies(self, part: str) -> bool:
        """Whether its predictor can differ between rows."""
        return bool(self.recipe.parts[part].expressions) or part in self.specification.tied

    def places_of(self, term: SmoothTerm) -> Int[np.ndarray, " columns"]:
        """Among `labels`."""
        return self.labels.index((term.part, self.names[term.part][0])) + term.columns

    @cached_property
    def in_smooth(self) -> Bool[np.ndarray, " coefficients"]:
        """Which coefficients are those of a spline, and mean nothing alone."""
        places = [j for term in self.smooths for j in self.places_of(term)]
        return np.isin(np.arange(len(self.labels)), places)

    @cached_property
    def is_log_scale(self) -> Bool[np.ndarray, " coefficients"]:
        """Which are logs of a standard deviation, so that their being 0 is of no interest."""
        is_sigma = getattr(self.specification.family, "dispersion_name", None) == "sigma"
        return np.array(
            [
                term.startswith("log_sd(")
                if part == PART
                else is_sigma and (part, term) == ("dispersion", INTERCEPT)
                for part, term in self.labels
            ],
            bool,
        )

    def refuse_smoothing(self, what: str, remedy: str) -> None:
        self.specification.refuse_local(what, remedy)
        if self.smooths:
            raise ModelError(f"{what} is not available with s() or te(). {remedy}")

    def refuse_ties(self, what: str, remedy: str) -> None:
        if self.ties:
            raise ModelError(f"{what} is not available with a Tied part. {remedy}")

    def require_one_count(self, what: str) -> None:
        if self.member is None:
            self.specification.refuse_pair(what, "Ask member(1) or member(2).")

    def require_plain(self, what: str, remedy: str) -> None:
        """For what holds only of the unpenalized likelihood of independent rows."""
        self.refuse_smoothing(what, remedy)
        self.refuse_ties(what, remedy)
        self.specification.refuse_dependence(what, remedy)

    def solver(self, plain: Solver | None = None, observations: float | None = None) -> Solver:
        """The plain solver with what this model needs; by default, for these rows."""
        plain, smoother = plain or Solver(), self._smoother(observations)
        if not (smoother or self.ties or plain.smoother or plain.ties):
            return plain  # copying a module is slow enough to matter to a small fit
        return replace(plain, smoother=smoother, ties=self.ties)

    def _smoother(self, observations: float | None) -> Smoother | None:
        specification = self.specification
        if self.smooths:
            transforms = [self.transform[self.places_of(term)] for term in self.smooths]
            return additive_smoother(self.smooths, transforms, specification.smoothing)
        if specification.local is None:
            return None
        smoother = smoother_of(
            specification.local,
            self.scalings[self.model.inflation_parts[0]].grid,  # type: ignore[arg-type]
            observations or observations_in(self.weights, self.clusters is not None),
            (specification.inflated + specification.hurdles)[0],
            len(specification.family.parts),
        )
        codes = self.clusters and pad(self.clusters.codes, self.rows.size).astype(np.int32)
        unit: Any = self.clusters and np.mean(self.weights[self.weights > 0])
        return replace(smoother, clusters=codes, unit=unit)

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
