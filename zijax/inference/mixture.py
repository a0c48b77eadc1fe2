"""A fit seen as a mixture: where each row came from, and the information lost by not knowing."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.families.kernels import Unprepared
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.models.inflation import part_name
from zijax.problem.operations import Operation
from zijax.solvers import em


class Information(NamedTuple):
    """Louis' decomposition, observed = complete - missing, as frames indexed like `vcov`."""

    complete: pd.DataFrame
    missing: pd.DataFrame
    observed: pd.DataFrame


def _require_mixture(fitted: Fitted) -> None:
    if fitted.problem.specification.form == "modified":
        raise ModelError("A zero-modified model is no mixture, since its weight may be negative.")


def membership(fitted: Fitted) -> pd.DataFrame:
    _require_mixture(fitted)
    problem = fitted.problem
    eta = target_of(problem, None).predictors(fitted)
    with host():
        sources = em.sources(problem.law, Unprepared(problem.response), eta)
    parts, specification = problem.law.inflation_parts, problem.specification
    if len(parts) == 1:
        columns = {parts[0]: sources.inflation}
    else:  # a row can come from its own value's part only
        values = sorted(specification.inflated + specification.hurdles)
        columns = {
            part_name(v): np.where(problem.response == v, sources.inflation, 0) for v in values
        }
    return pd.DataFrame(columns | {"family": sources.family}, index=problem.positions)


def information(fitted: Fitted) -> Information:
    _require_mixture(fitted)
    fitted.problem.features.require(Operation.INFORMATION)
    fitted.problem.require_rows("information()", "vcov is the covariance.")
    fitted.require_errors("information()")
    problem, kept = fitted.problem, ~fitted.problem.parameters.redundant
    with host():
        rows = problem.host_rows.prepared_for(problem.model)
        complete, missing = em.louis(problem.model, rows, fitted.maximum.coef)
    to_scaled = np.full(problem.parameters.transform.shape[::-1], np.nan)
    to_scaled[:, kept] = np.linalg.inv(problem.parameters.transform[kept])
    matrices = (to_scaled.T @ m @ to_scaled for m in (complete, missing, complete - missing))
    return Information(*(pd.DataFrame(matrix, fitted.index, fitted.index) for matrix in matrices))
