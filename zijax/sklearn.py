"""A scikit-learn regressor (the `sklearn` extra)."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zijax.formula.inputs import NumbersLike
from zijax.formula.matrices import is_scipy_sparse
from zijax.formula.sparse import each_column
from zijax.inference.inputs import At, NumbersOrName
from zijax.problem.specification import AnyFamily

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "zijax.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

import zijax
from zijax.api import fit
from zijax.errors import DataError, ModelError
from zijax.learning.learner import log_score
from zijax.models.wrapper import distinct_values
from zijax.numerics.decimals import as_whole
from zijax.problem.specifying import specify
from zijax.results.fit import fitted_of

if TYPE_CHECKING:
    from scipy.sparse import sparray

__all__ = ["ZeroInflatedRegressor"]


class _PredictOptions(TypedDict, total=False):
    at: At | None
    part: str | None
    trials: NumbersOrName | None
    random: str | None


class ZeroInflatedRegressor(RegressorMixin, BaseEstimator):
    """An inflated or hurdle regression on all the columns of X. It predicts the mean.

    X may be a sparse matrix of SciPy's.

    Args:
        family: as in `zijax.fit`. "auto" is "poisson" for whole numbers, and else "gamma".
        inflate: the inflated value, several, or None. One that y lacks is left out, or with
            `hurdle` truncated, as its estimated probability would be zero.
        hurdle: whether the family loses those values.
        zero_features: the columns, by position or name, on which the inflation depends; by default
            all. With none it is constant.
        penalty: a kind of `zijax.Penalty`, or None.
        alpha: its strength, or "bic", "ebic" or "cv" to tune it.
        zero_link: as in `zijax.fit`.
        random_state: the seed of the folds of alpha="cv".

    Attributes:
        fit_: the `zijax.Fit`, whose variables are x0, x1, ...
        coef_, intercept_: of the main part.
    """

    def __init__(
        self,
        family: AnyFamily = "auto",
        *,
        inflate: float | Iterable[float] | None = 0,
        hurdle: bool = False,
        zero_features: int | str | Iterable[int | str] | None = None,
        penalty: str | None = "ridge",
        alpha: float | str = 1e-3,
        zero_link: str = "logit",
        random_state: int | None = 0,
    ):
        self.family, self.inflate, self.hurdle = family, inflate, hurdle
        self.zero_features, self.penalty, self.alpha = zero_features, penalty, alpha
        self.zero_link, self.random_state = zero_link, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def _zero_columns(self) -> list[int | str]:
        known = list(getattr(self, "feature_names_in_", []))
        given = range(self.n_features_in_) if self.zero_features is None else self.zero_features
        places = [
            known.index(own) if own in known else own
            for own in ([given] if isinstance(given, str | int) else given)
        ]
        if wrong := [
            own
            for own in places
            if isinstance(own, bool | np.bool_) or own not in range(self.n_features_in_)
        ]:
            raise ModelError(
                f"zero_features has {wrong[0]!r}, which is no position or name of a column."
            )
        return places

    def _options(self, y: np.ndarray) -> dict[str, Any]:
        family, y = self.family, as_whole(y)
        if isinstance(family, str) and family == "auto":
            family = "gamma" if np.any(y % 1) else "poisson"
        options: dict[str, Any] = {"family": family}
        values = () if self.inflate is None else distinct_values(self.inflate, "inflate")
        formula = " + ".join(["~ 1", *(f"x{j}" for j in self._zero_columns())])
        if present := {value: formula for value in values if value in y}:
            options |= {
                "hurdle" if self.hurdle else "inflate": present,
                "zero_link": self.zero_link,
            }
        support = specify("y ~ 1", family).model.support
        absent = [v for v in values if v not in present and support.contains(np.asarray(v))]
        if self.hurdle and support.discrete and absent:
            options["truncate"] = absent
        if self.penalty is not None and isinstance(self.alpha, str):
            tuning = zijax.Tuning(
                self.alpha, seed=self.random_state if self.alpha == "cv" else None
            )
            return options | {"penalty": self.penalty, "tune": tuning}
        if not self.penalty:
            return options | {"penalty": self.penalty}
        assert not isinstance(self.alpha, str)
        return options | {"penalty": zijax.Penalty(self.penalty, self.alpha)}

    def fit(
        self, X: ArrayLike | pd.DataFrame, y: ArrayLike, sample_weight: NumbersLike | None = None
    ) -> "ZeroInflatedRegressor":
        """`sample_weight` are frequencies."""
        matrix, response = validate_data(
            self, X, y, accept_sparse="csc", y_numeric=True, dtype=np.float64, ensure_min_samples=2
        )
        weights = _check_sample_weight(sample_weight, matrix, ensure_non_negative=True)
        if not weights.any():
            raise DataError("Every sample weight is zero.")
        kept = weights > 0
        columns, response = _columns(matrix[kept]), response[kept].astype(float)
        formula, table = "y ~ " + " + ".join(columns), {**columns, "y": response}
        self.fit_ = fit(formula, table, weights=weights[kept], **self._options(response))
        self.intercept_, *slopes = self.fit_.coef["main"].fillna(0)
        self.coef_ = np.array(slopes)
        return self

    def _table(self, X: ArrayLike | pd.DataFrame) -> dict[str, object]:
        check_is_fitted(self)
        return _columns(validate_data(self, X, reset=False, accept_sparse="csc", dtype=np.float64))

    def predict(
        self, X: ArrayLike | pd.DataFrame, kind: str = "mean", **options: Unpack[_PredictOptions]
    ) -> np.ndarray:
        """The mean, or another `kind` of `zijax.Fit.predict`."""
        table = self._table(X)
        return self.fit_.predict(table, kind, **options)

    def log_score(
        self, X: ArrayLike | pd.DataFrame, y: ArrayLike, sample_weight: NumbersLike | None = None
    ) -> float:
        """The mean log-likelihood. As a scorer, give scoring=ZeroInflatedRegressor.log_score."""
        table = self._table(X) | {"y": np.asarray(y, float)}
        return log_score(fitted_of(self.fit_), table, sample_weight)


def _columns(X: "np.ndarray | sparray") -> dict[str, object]:
    columns = each_column(X, "X") if is_scipy_sparse(X) else X.T
    return {f"x{j}": column for j, column in enumerate(columns)}
