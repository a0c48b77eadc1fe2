"""The variance from replicate weights."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import DataError, ModelError
from zijax.features.survey.options import Survey
from zijax.features.survey.reading import complete_numbers
from zijax.formula.columns import Numbers
from zijax.formula.table import Table, as_table, read_numbers
from zijax.inference.fitted import Fitted, Square
from zijax.inference.reweighting import refits
from zijax.models.rows import Rows
from zijax.parallel.padding import pad


def names_of(survey: Survey) -> list[str]:
    """The replicates' columns, if they are among the data's."""
    given = survey.replicates
    if not isinstance(given, list | tuple | pd.Index):
        return []
    return [name for name in given if isinstance(name, str)]


def _scales(survey: Survey, count: int) -> Numbers:
    if survey.scales is not None:
        scales = read_numbers(survey.scales, "scales")
        if len(scales) not in (1, count) or np.any(scales < 0) or not scales.any():
            raise ModelError(
                f"scales must be one positive number, or one for each of {count} replicates."
            )
        return scales + np.zeros(count)
    by_kind = {
        "bootstrap": 1 / (count - 1),
        "brr": 1 / (count * (1 - survey.fay) ** 2),
        "jackknife": (count - 1) / count,
        "sdr": 4 / count,
    }
    return np.full(count, by_kind[str(survey.kind)])


class ReplicateWeights(NamedTuple):
    factors: Float[np.ndarray, "replicates rows"]
    """Of the sampling weights."""
    scales: Numbers

    @classmethod
    def read(cls, table: Table, survey: Survey, weights: Numbers) -> "ReplicateWeights":
        given = survey.replicates
        if not (columns := [*names_of(survey)]):
            if isinstance(given, np.ndarray) and given.ndim == 2:
                columns = [*given.T]
            else:
                own = as_table(given)
                columns = [own.column(name) for name in own.names]  # type: ignore[misc]
        if len(columns) < 2:
            raise DataError("replicates must have at least two columns of weights.")
        found = np.array([complete_numbers(table, own, "A replicate weight") for own in columns])
        if not 1 / 3 < (ratio := found.mean() / weights.mean()) < 3:
            raise DataError(
                f"The replicate weights average {ratio:.3g} times the sampling weights. If they "
                "are factors, multiply them by the sampling weights."
            )
        if np.any(found[:, weights == 0]):
            raise DataError("A row has a replicate weight, but a sampling weight of zero.")
        return cls(found / np.where(weights > 0, weights, 1), _scales(survey, len(found)))

    @classmethod
    def kept_in(cls, extras: Mapping[str, np.ndarray]) -> "ReplicateWeights":
        return cls(extras["survey replicates"], extras["survey scales"])

    @property
    def as_extras(self) -> dict[str, np.ndarray]:
        return {"survey replicates": self.factors, "survey scales": self.scales}

    @property
    def df(self) -> int:
        return (
            int(np.linalg.matrix_rank(self.factors @ self.factors.T, rtol=1e-10, hermitian=True))
            - 1
        )

    def covariance(self, fitted: Fitted, mse: bool) -> tuple[Square, int]:
        """With the number of refits that are in trouble."""

        def reweighted(factors: Numbers, rows: Rows) -> Rows:
            return rows.replace(weights=rows.weights * pad(factors, rows.size, 0))

        used = self.scales > 0
        coef, troubled = refits(fitted, (partial(reweighted, own) for own in self.factors[used]))
        gaps = coef - (fitted.maximum.coef if mse else coef.mean(axis=0))
        return (gaps.T * self.scales[used]) @ gaps, troubled
