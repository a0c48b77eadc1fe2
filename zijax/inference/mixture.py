"""A fit seen as a mixture: where each row came from, and the information lost by not knowing."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from zijax.errors import ModelError
from zijax.families import Family
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.models.inflation import part_name
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.compilation import quick_jit
from zijax.parallel.padding import map_rows
from zijax.solvers import em
from zijax.solvers.derivatives import Matrix


class Information(NamedTuple):
    """Louis' decomposition, observed = complete - missing, as frames indexed like `vcov`."""

    complete: pd.DataFrame
    missing: pd.DataFrame
    observed: pd.DataFrame


@quick_jit
def _sources(model: Family, y: Values, eta: Predictors) -> em.Sources:
    return em.sources(model, model.prepare(y), eta)


@quick_jit
def _louis(model: Family, rows: Rows, coef: Coefficients) -> tuple[Matrix, Matrix]:
    return em.louis(model, rows.prepared_for(model), coef)


def _require_mixture(fitted: Fitted) -> None:
    if fitted.problem.specification.form == "modified":
        raise ModelError("A zero-modified model is no mixture, since its weight may be negative.")


def membership(fitted: Fitted) -> pd.DataFrame:
    _require_mixture(fitted)
    problem = fitted.problem
    eta = target_of(problem, None).predictors(fitted)
    with jax.enable_x64(True):
        sources = map_rows(partial(_sources, problem.law), problem.response, eta)
    if problem.specification.is_pair:
        columns = dict.fromkeys(problem.law.inflation_parts, sources.inflation)
        return pd.DataFrame(columns | {"family": sources.family}, index=problem.positions)
    values = sorted(problem.specification.inflated + problem.specification.hurdles)
    columns = {part_name(v): np.where(problem.response == v, sources.inflation, 0) for v in values}
    return pd.DataFrame(columns | {"family": sources.family}, index=problem.positions)


def information(fitted: Fitted) -> Information:
    _require_mixture(fitted)
    fitted.problem.require_plain("information()", "vcov is the covariance.")
    fitted.problem.require_rows("information()", "vcov is the covariance.")
    fitted.require_errors("information()")
    problem, kept = fitted.problem, ~fitted.problem.redundant
    with jax.enable_x64(True):
        complete, missing = map(
            np.asarray, _louis(problem.model, problem.rows, fitted.maximum.coef)
        )
    to_scaled = np.full(problem.transform.shape[::-1], np.nan)
    to_scaled[:, kept] = np.linalg.inv(problem.transform[kept])
    matrices = (to_scaled.T @ m @ to_scaled for m in (complete, missing, complete - missing))
    return Information(*(pd.DataFrame(matrix, fitted.index, fitted.index) for matrix in matrices))
