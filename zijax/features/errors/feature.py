"""Other kinds of standard error, as the layers see them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zijax.errors import DataError, ModelError, check_choice
from zijax.features.errors import by_cluster, by_row
from zijax.features.errors.options import NeweyWest
from zijax.formula.columns import Factor, as_factor
from zijax.formula.table import Table
from zijax.inference.fitted import COVARIANCES, Fitted, Square, sandwich_covariance
from zijax.inference.reweighting import with_covariance
from zijax.inference.sampling import few_clusters
from zijax.numerics.arrays import all_whole
from zijax.problem.arguments import ModelArguments
from zijax.problem.binding import bind_with_columns
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored

_WORDS = {
    "hc1": "robust (HC1)",
    "hc2": "robust (HC2)",
    "hc3": "robust (HC3)",
    "quasi": "quasi-likelihood",
    "cluster_t": "cluster-robust (t)",
    "jackknife": "cluster jackknife (t)",
}
_BY_CLUSTER = ("cluster", "cluster_t", "jackknife")
_NEWEY_WEST = "newey_west"
_OF_INDEPENDENT_ROWS = operations("CROSS_VALIDATION BOOTSTRAP")
_OF_A_TRUE_VARIANCE = operations("CRITERIA PARAMETRIC_BOOTSTRAP")


@dataclass(frozen=True)
class OtherErrors(Feature):
    kind: str
    columns: tuple[str, ...] = ()
    """The crossed clusters; or for Newey-West the time, and perhaps the group."""
    lags: int | None = None
    df: float = math.inf
    finding: str = ""
    """For the summary."""
    warnings: tuple[str, ...] = ()

    name = "errors"
    supports = (
        BASIC
        | _OF_INDEPENDENT_ROWS
        | operations("""
        WEIGHTS COVARIANCE ERRORS OTHER_METHODS GIVEN_START SEVERAL_STARTS SPARSE_DESIGNS
        STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST INFORMATION PROFILE
        INFLUENCE R_SQUARED CHECK PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LIKELIHOOD_COMPARISON
        ROBUST_RATIO_TEST WILD_BOOTSTRAP LINK BOUNDED_LINK
    """)
    )
    remedies: ClassVar = {
        Operation.PARAMETRIC_BOOTSTRAP: "Use resample='case'.",
        Operation.SCORE_TEST: "Fit the model with cov='robust' or a single cluster= for that.",
    }
    combines_with = ("pairs", "ties", "lags", "mixed", "gee", "filter")

    @property
    def label(self) -> str:
        return f"with {self.error_words} errors"

    @property
    def settings(self) -> dict[str, object]:
        return {"the errors' columns": self.columns, "lags": self.lags}

    def allows(self, operation: Operation) -> bool:
        if operation is Operation.CLUSTERS:
            return self.kind in _BY_CLUSTER
        if self.columns and operation in _OF_INDEPENDENT_ROWS:
            return False
        return super().allows(operation) and not (
            self.kind == "quasi" and operation in _OF_A_TRUE_VARIANCE
        )

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        cov, crossed = arguments.cov, arguments.crossed_clusters or ()
        if not (cov is None or isinstance(cov, NeweyWest)):
            check_choice("cov", cov, (*COVARIANCES, "hc0", *_WORDS))
        if crossed:
            if cov not in (None, "cluster", "cluster_t") or len(set(crossed)) < len(crossed):
                raise ModelError(
                    "cluster= with several columns takes cov='cluster' or 'cluster_t', and each "
                    "column once."
                )
            return cls(str(cov or "cluster"), crossed).added_to(specification)
        if isinstance(cov, NeweyWest):
            columns = cov.time, *filter(None, [cov.group])
            return cls(_NEWEY_WEST, columns, cov.lags).added_to(specification)
        return cls(str(cov)).added_to(specification) if cov in _WORDS else specification

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        stored = own and {
            "kind": own.kind,
            "columns": own.columns,
            "lags": own.lags,
            "df": None if own.df == math.inf else own.df,
            "finding": own.finding,
            "warnings": own.warnings,
        }
        return {"errors": stored}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not (own := stored.get("errors")):
            return specification
        check_choice("kind", own["kind"], (*_WORDS, "cluster", _NEWEY_WEST))
        return cls(
            own["kind"],
            tuple(own["columns"]),
            own["lags"],
            float(own["df"] or math.inf),
            own["finding"],
            tuple(own["warnings"]),
        ).added_to(specification)

    def bind(
        self,
        specification: Specification,
        table: Table,
        weights: object,
        cluster: object,
        functions: Mapping[str, Callable],
    ) -> Problem | None:
        name = "NeweyWest" if self.kind == _NEWEY_WEST else repr(self.kind)
        if (self.kind in _BY_CLUSTER) != (cluster is not None):
            raise ModelError(
                f"cov={name} {'needs' if cluster is None else 'does not use'} cluster=."
            )
        dependence = specification.dependence
        needs_leverage = dependence.has_hidden_parameters and self.kind != "hc1"
        if self.kind not in _BY_CLUSTER and (needs_leverage or not dependence.is_independent):
            raise ModelError(f"cov={name} is not available with {dependence.name}. Use cluster=.")
        if not self.columns:
            return None
        added = {f"errors {k}": table.labels(own, "cluster") for k, own in enumerate(self.columns)}
        problem, found = bind_with_columns(
            specification, table, weights, None, functions, added, self.columns
        )
        extras = {key: as_factor(own).without_unused().codes for key, own in found.items()}
        if self.kind == _NEWEY_WEST:
            if isinstance(time := found["errors 0"], Factor) or not all_whole(time):
                raise DataError(f"The time {self.columns[0]!r} must hold whole numbers.")
            if np.ptp(time) == 0 or np.ptp(time) * problem.size > 2**60:
                raise DataError(f"The time {self.columns[0]!r} must vary, in steps of about 1.")
            extras["errors 0"] = time
        return replace(problem, extras=problem.extras | extras)

    def _cluster_sizes(self, problem: Problem) -> list[np.ndarray]:
        if problem.clusters is not None:
            return [problem.clusters.counts(problem.weights)]
        return [np.bincount(codes, problem.weights) for codes in self._kept(problem)]

    def _kept(self, problem: Problem) -> list[np.ndarray]:
        return [problem.extras[f"errors {k}"] for k in range(len(self.columns))]

    def _for_clusters(self, fitted: Fitted) -> tuple[Square, "OtherErrors"]:
        problem, sizes, warnings = fitted.problem, self._cluster_sizes(fitted.problem), []
        if self.kind == "jackknife":
            covariance, troubled = by_cluster.jackknife(fitted)
            warnings += [
                f"Without {troubled} of the clusters, the fit failed or a coefficient ran off to "
                "infinity, so the jackknife's errors cannot be trusted. Use wild_test(), or drop "
                "the terms that rest on one cluster."
            ] * bool(troubled)
        elif self.columns:
            covariance, is_mended = by_cluster.multiway(fitted, self._kept(problem))
            warnings += [
                "The multiway covariance gave some combination of the coefficients a negative "
                "variance, which was raised to zero. A clustering may have too few clusters."
            ] * is_mended
        else:
            covariance = sandwich_covariance(problem, fitted.maximum, problem.clusters)
        counts = [int(np.count_nonzero(own)) for own in sizes]
        finding = f"Clusters: {' and '.join(f'{count:,}' for count in counts)}"
        if self.kind == "cluster":
            warnings += few_clusters(sizes[int(np.argmin(counts))])
            return covariance, replace(self, finding=finding, warnings=(*warnings,))
        finding += f"; the tests have {(df := min(counts) - 1)} degrees of freedom"
        return covariance, replace(self, df=float(df), finding=finding, warnings=(*warnings,))

    def _for_rows(self, fitted: Fitted) -> tuple[Square, "OtherErrors"]:
        problem = fitted.problem
        if self.kind == _NEWEY_WEST:
            time, *series = self._kept(problem)
            usual = int(4 * (len(np.unique(time)) / 100) ** (2 / 9))
            lags = usual if self.lags is None else self.lags
            groups = series[0] if series else np.zeros(problem.size, int)
            covariance = by_row.newey_west(fitted, groups, time, lags)
            return covariance, replace(self, finding=f"Autocorrelation is allowed up to lag {lags}")
        if self.kind == "quasi":
            (covariance, dispersion), df = (
                by_row.quasi_likelihood(fitted),
                by_row.residual_df(fitted),
            )
            finding = (
                f"Pearson's statistic is {dispersion:.4g} times its {df:,.12g} degrees of freedom"
            )
            return covariance, replace(self, df=df, finding=finding)
        if self.kind == "hc1":
            factor = problem.nobs / by_row.residual_df(fitted)
            return factor * sandwich_covariance(problem, fitted.maximum, None), self
        return by_row.leverage_adjusted(fitted, 0.5 if self.kind == "hc2" else 1), self

    def finished(self, fitted: Fitted) -> Fitted:
        if not fitted.converged:
            return with_covariance(fitted, np.nan * fitted.maximum.covariance, self)
        estimator = self._for_clusters if self.kind in _BY_CLUSTER else self._for_rows
        return with_covariance(fitted, *estimator(fitted))

    @property
    def error_df(self) -> float:
        return self.df

    @property
    def error_words(self) -> str:
        if self.kind == _NEWEY_WEST:
            return "Newey-West"
        return "multiway " * bool(self.columns) + _WORDS.get(self.kind, "cluster-robust")

    def notes(self, fitted: Fitted) -> list[str]:
        return [*self.warnings]

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return [self.finding] * bool(self.finding)

    def as_truth(self, fitted: Fitted) -> Feature:
        raise ModelError(self.refusal(Operation.STUDY, Operation.STUDY.subject))
