"""Pad designs with columns of zeros, so that nearby models share a program."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from zijax.families import Family
from zijax.models.rows import Rows
from zijax.solvers.estimate import FIRST_ORDER, Solver
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum

COLUMNS = 8
"""Each part gets a multiple of so many."""


def can_pad_columns(model: Family, rows: Rows, solver: Solver) -> bool:
    """Smooths, ties and dependent rows give their columns a meaning of their own."""
    designs = [design for design in rows.designs.values() if design is not None]
    plain = dependence_of(model).is_independent and not (solver.smoother or solver.restriction)
    is_second_order = solver.method not in FIRST_ORDER and not solver.single
    return plain and is_second_order and all(hasattr(design, "ndim") for design in designs)


def pad_to_multiple(values: np.ndarray, axis: int) -> np.ndarray:
    ends = [(0, 0)] * values.ndim
    ends[axis] = (0, -values.shape[axis] % COLUMNS)
    return np.pad(values, ends)


class ColumnPadding(NamedTuple):
    """Of rows on the host. All arrays may have a first axis of replicates."""

    real: Bool[np.ndarray, " padded"]
    """Which of the padded coefficients are the model's."""

    @classmethod
    def of(cls, model: Family, rows: Rows) -> "ColumnPadding":
        designs = [rows.designs[part] for part in model.parts]
        masks = [
            [True]
            if design is None
            else pad_to_multiple(np.ones(np.asarray(design).shape[-2], bool), 0)
            for design in designs
        ]
        return cls(np.concatenate(masks))

    def rows(self, rows: Rows) -> Rows:
        return rows.replace(
            designs={
                part: None if design is None else pad_to_multiple(np.asarray(design), -2)
                for part, design in rows.designs.items()
            }
        )

    def solver(self, solver: Solver) -> Solver:
        return dataclasses.replace(solver, free=1.0 * self.real)

    def coefficients(self, values: Float[np.ndarray, "*each real"]) -> Float[np.ndarray, "*each _"]:
        padded = np.zeros((*values.shape[:-1], len(self.real)))
        padded[..., self.real] = values
        return padded

    def removed(self, maximum: Maximum) -> Maximum:
        real = self.real
        vectors = {name: getattr(maximum, name)[..., real] for name in ("coef", "drift")}
        squares = {k: getattr(maximum, k)[..., real, :][..., real] for k in ("covariance", "flat")}
        return dataclasses.replace(maximum, **vectors, **squares)
