"""Solve a problem, and express the solution in the user's coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.errors import DataError, ModelError, suggestion
from zijax.formula.columns import Factor
from zijax.formula.problem import Problem
from zijax.formula.scaling import spread_rows
from zijax.inference.sandwich import sandwich
from zijax.models.rows import BLOCK_ROWS
from zijax.parallel.compilation import quick_jit
from zijax.parallel.padding import pad, padded_size
from zijax.solvers.estimate import Maximum, estimate, rough_estimate
from zijax.solvers.status import Status, reached_supremum

Vector = Float[np.ndarray, " coefficients"]
Square = Float[np.ndarray, "coefficients coefficients"]

COVARIANCES = ("observed", "robust", "cluster")

_estimate_small, _estimate_large = quick_jit(estimate), jax.jit(estimate)
_rough_estimate = quick_jit(rough_estimate)
_sandwich = quick_jit(sandwich)


@dataclass(frozen=True)
class Fitted:
    problem: Problem
    maximum: Maximum
    """NumPy arrays, in the solver's coordinates."""
    cov: str
    covariance: Square
    """Of the kind `cov`, in the solver's coordinates."""

    @property
    def status(self) -> Status:
        return Status(int(self.maximum.status))

    @property
    def converged(self) -> bool:
        return bool(reached_supremum(self.status))

    @cached_property
    def index(self) -> pd.MultiIndex:
        # Levels in order of appearance keep the codes sorted, which pandas wants for lookups.
        columns = list(zip(*self.problem.labels, strict=True))
        levels = [{name: k for k, name in enumerate(dict.fromkeys(c))} for c in columns]
        codes = [[level[name] for name in c] for level, c in zip(levels, columns, strict=True)]
        return pd.MultiIndex(
            [list(level) for level in levels], codes, names=["part", "term"], verify_integrity=False
        )

    @cached_property
    def coef(self) -> Vector:
        return np.where(self.problem.redundant, np.nan, self.problem.transform @ self.maximum.coef)

    @cached_property
    def undetermined(self) -> Bool[np.ndarray, " coefficients"]:
        return np.asarray(self.maximum.undetermined(self.problem.transform))

    def user_covariance(self, covariance: Square) -> Square:
        transform, unknown = self.problem.transform, self.problem.redundant | self.undetermined
        whole = transform @ covariance @ transform.T
        return np.where(unknown | unknown[:, None], np.nan, (whole + whole.T) / 2)

    @cached_property
    def vcov(self) -> Square:
        return self.user_covariance(self.covariance)

    @property
    def se(self) -> Vector:
        return np.sqrt(np.maximum(np.diagonal(self.vcov), 0))

    def require_converged(self, purpose: str) -> None:
        if not self.converged:
            raise ModelError(
                f"This fit did not converge (status {self.status.label!r}), so {purpose} would "
                "not be valid. Mend the fit first."
            )


def cluster_codes(problem: Problem, clusters: Factor) -> np.ndarray:
    if np.count_nonzero(clusters.counts(problem.weights)) < 2:
        raise DataError("There is only one cluster; at least two are needed.")
    return pad(clusters.codes, problem.rows.size).astype(np.int32)


def sandwich_covariance(problem: Problem, maximum: Maximum, clusters: Factor | None) -> Square:
    codes = None if clusters is None else cluster_codes(problem, clusters)
    with jax.enable_x64(True):
        return np.array(
            _sandwich(problem.model, problem.rows, maximum.coef, maximum.covariance, codes)
        )


def _scaled_start(problem: Problem, start: Any) -> Vector:
    parts = problem.model.parts
    if isinstance(start, pd.Series) and list(start.index) == problem.labels:
        start = {part: start[part] for part in parts if problem.names[part]}
    if not isinstance(start, Mapping):
        raise ModelError("start must map parts to coefficients, or be the coef of the same model.")
    if unknown := [part for part in start if part not in parts]:
        raise ModelError(
            f"start names the unknown part {unknown[0]!r}. {suggestion(unknown[0], parts)}"
        )
    pieces = []
    for part in parts:
        scaling, names = problem.scalings[part], problem.names[part]
        values = np.array(start.get(part, []), float, ndmin=1)
        if values.shape == (len(names),):
            values[[j for j in scaling.redundant if np.isnan(values[j])]] = 0
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ModelError(f"start[{part!r}] must hold one finite number for each of {names}.")
        basis = np.hstack([scaling.transform, scaling.relations])
        pieces.append(np.linalg.solve(basis, values)[: scaling.transform.shape[1]])
    return np.concatenate(pieces)


def solve(problem: Problem, cov: str, start: Any, max_steps: int) -> Fitted:
    model, rows = problem.model, problem.rows
    sample_size = padded_size(max(4 * BLOCK_ROWS, 100 * problem.transform.shape[1]))
    large = problem.size > 6 * sample_size
    with jax.enable_x64(True):
        if start is not None:
            start = _scaled_start(problem, start)
        elif large:
            start = _rough_estimate(model, rows.select(spread_rows(problem.size, sample_size)))
        run = _estimate_large if large else _estimate_small
        maximum = jax.device_get(run(model, rows, start, max_steps, not large))
    if cov == "observed":
        return Fitted(problem, maximum, cov, np.asarray(maximum.covariance))
    clusters = problem.clusters if cov == "cluster" else None
    return Fitted(problem, maximum, cov, sandwich_covariance(problem, maximum, clusters))
