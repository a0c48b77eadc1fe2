"""Several estimates with their joint uncertainty.

A quantity is a vector. For a fit, that is its value followed by its gradient, and for a posterior
it is its draws. In both cases a linear combination of quantities is that of their vectors, so only
an `Uncertainty` needs to know which they are.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import ModelError, warn
from zijax.formula.columns import Numbers
from zijax.inference.delta import Bound, interval_columns, warn_undetermined
from zijax.inference.fitted import Fitted
from zijax.inference.functions import Function, LabelledFunction
from zijax.numerics.differences import jacobian
from zijax.numerics.distributions import two_sided_p

Vectors = Float[np.ndarray, "quantities entries"]
Label = dict[str, Hashable]
Range = tuple[Bound, Bound]

ROUNDING = 1e-12
"""The relative error of an average prediction."""
DIFFERENCING = 1e-6
"""That of a quantity that rests on finite differences."""


class Uncertainty(Protocol):
    """How to read the vectors of quantities."""

    @property
    def error_df(self) -> float: ...

    def values(self, vectors: Vectors) -> Numbers: ...

    def errors(self, vectors: Vectors) -> Numbers: ...

    def covariance(self, vectors: Vectors) -> Float[np.ndarray, "quantities quantities"]: ...

    def constants(self, values: Numbers) -> Vectors: ...

    def applied(self, function: LabelledFunction, vectors: Vectors) -> Vectors: ...

    def columns(self, vectors: Vectors, level: float, ends: Range | None) -> dict[str, Numbers]:
        """Of a table. Quantities with `ends` are predictions; the others are compared with 0."""

    def tail_probability(self, vectors: Vectors, statistic: float) -> float | None:
        """Of a Mahalanobis distance from the values, if no χ² or F law is needed for it."""


@dataclass(frozen=True)
class DeltaMethod:
    """The uncertainty of a fit. Gradients are by the solver's coefficients."""

    fitted: Fitted

    @property
    def error_df(self) -> float:
        return self.fitted.error_df

    def values(self, vectors: Vectors) -> Numbers:
        return vectors[:, 0]

    def errors(self, vectors: Vectors) -> Numbers:
        return self.fitted.errors_of(vectors[:, 1:].T)

    def covariance(self, vectors: Vectors) -> Float[np.ndarray, "quantities quantities"]:
        return vectors[:, 1:] @ self.fitted.covariance @ vectors[:, 1:].T

    def constants(self, values: Numbers) -> Vectors:
        return np.column_stack([values, np.zeros((len(values), len(self.fitted.covariance)))])

    def applied(self, function: LabelledFunction, vectors: Vectors) -> Vectors:
        """By central differences, which unlike autodiff allow any code and compile none."""
        values, unknown = vectors[:, 0], np.isnan(vectors[:, 1:]).any(axis=1)
        gradients, found = np.where(unknown[:, None], 0, vectors[:, 1:]), function(values)
        spreads = np.sqrt(np.maximum(np.diagonal(self.fitted.covariance), 0))
        sizes = np.maximum(spreads, 1e-3 * np.abs(self.fitted.maximum.coef))
        sizes = np.where(sizes > 0, sizes, 1)
        with np.errstate(all="ignore"):
            fine, coarse = (
                jacobian(lambda move: function(values + gradients @ move), 0 * sizes, step * sizes)
                for step in (1e-4, 3e-4)
            )
            gap, slope = np.abs(fine - coarse) @ sizes, np.abs(fine) @ sizes
        if rough := np.sum(gap > 1e-3 * slope + 1e-10 * np.abs(found)):
            warn(
                f"{rough} of the function's values do not change smoothly near the estimate, or "
                "are computed in float32, so their standard errors are unreliable. Use a bootstrap."
            )
        slopes = fine + (fine - coarse) / 8
        # A value that has run off to nearly 0 must move far enough to show beside the others.
        step = 1e-3 * (np.max(np.abs(values), initial=0, where=np.isfinite(values)) or 1)
        for place in np.flatnonzero(unknown):
            moved = values + (np.arange(len(values)) == place) * step
            slopes[function(moved) != found] = np.nan
        return np.column_stack([found, slopes])

    def columns(self, vectors: Vectors, level: float, ends: Range | None) -> dict[str, Numbers]:
        values, errors = self.values(vectors), self.errors(vectors)
        warn_undetermined(errors)
        found = interval_columns(values, errors, level, *(ends or ()), df=self.error_df)
        if ends is not None:
            return found
        # An effect that the formulas fix, such as none at all, has nothing to test.
        statistic = values / np.where(errors > 0, errors, np.nan)
        test = {"statistic": statistic, "p_value": two_sided_p(statistic, self.error_df)}
        return {"estimate": values, "std_error": errors, **test} | found

    def tail_probability(self, vectors: Vectors, statistic: float) -> None:
        return None


def summed(uncertainty: Uncertainty, terms: list[Vectors], precision: float) -> Vectors:
    """Their sum, which is exactly 0 where they cancel to within their relative `precision`.

    Otherwise two equal effects would differ by rounding, with an error as small, and that
    difference could be significant.
    """
    total = np.sum(terms, axis=0)
    errors = np.sum([uncertainty.errors(term) for term in terms], axis=0)
    sizes = errors + np.sum([np.abs(uncertainty.values(term)) for term in terms], axis=0)
    cancels = (uncertainty.errors(total) <= precision * errors) & (
        np.abs(uncertainty.values(total)) <= precision * sizes
    )
    return np.where(cancels[:, None], 0, total)


def labelled_table(labels: list[Label], columns: dict[str, Numbers]) -> pd.DataFrame:
    require_free(list(labels[0]), list(columns))
    return pd.DataFrame(labels).assign(**columns)


def require_free(names: list[str], taken: list[str]) -> None:
    if clash := [name for name in names if name in taken]:
        raise ModelError(f"The result has its own column {clash[0]!r}: rename that variable.")


@dataclass(frozen=True)
class Quantities:
    """The rows of a table, before they are reduced to their own errors."""

    labels: list[Label]
    vectors: Vectors
    uncertainty: Uncertainty
    across: list[str]
    """The labels along which they are compared and tested together, unless others are given."""
    ends: Range | None = None
    """If they are predictions, their range."""
    precision: float = DIFFERENCING

    def table(self, level: float) -> pd.DataFrame:
        return labelled_table(self.labels, self.uncertainty.columns(self.vectors, level, self.ends))


def derived(
    function: Function, uncertainty: Uncertainty, vectors: Vectors, index: pd.Index
) -> Quantities:
    """The results of a user's function, which gets the quantities as a Series with this index."""
    labelled = LabelledFunction(function, uncertainty.values(vectors), index)
    found = uncertainty.applied(labelled, vectors)
    if undefined := np.isnan(uncertainty.values(found)).sum():
        warn(
            f"{undefined} of the function's values are NaN. It is undefined at the estimate or in "
            "some draws, or it uses a redundant coefficient."
        )
    names = labelled.names
    is_by_term = list(names.names) == ["part", "term"]
    labels = [
        dict(zip(("part", "term"), name, strict=True)) if is_by_term else {"quantity": name}
        for name in names
    ]
    return Quantities(labels, found, uncertainty, list(labels[0]))
