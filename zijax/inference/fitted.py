"""A solved problem, and its solution in the user's coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from zijax.compilation.jit import quick_jit
from zijax.errors import DataError, ModelError, check_choice
from zijax.formula.columns import Factor, Numbers
from zijax.inference.driving import driving
from zijax.models.dependent import DependenceModel
from zijax.models.rows import Rows
from zijax.numerics.groups import Codes
from zijax.parallel.padding import pad, padded_size
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem, for_each_response
from zijax.problem.specification import Features, Specification, first_answer
from zijax.solvers.derivatives import Matrix
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status, reached_supremum

if TYPE_CHECKING:
    from zijax.streaming.stream import Stream

Clusters = TypeVar("Clusters")
Vector = Float[np.ndarray, " coefficients"]
Square = Float[np.ndarray, "coefficients coefficients"]

COVARIANCE_WORDS = {
    "observed": "observed information",
    "robust": "robust (HC0)",
    "cluster": "cluster-robust",
    "none": "not computed",
}
COVARIANCES = tuple(COVARIANCE_WORDS)


@partial(quick_jit, static_argnums=4)
def _sandwich(
    model: DependenceModel, rows: Rows, maximum: Maximum, clusters: Codes | None, count: int | None
) -> Matrix:
    return model.sandwich(rows, maximum, clusters, None, count)


def clusters_for(specification: Specification, cluster: Clusters) -> Clusters | str | None:
    """Those given, or else the groups if the errors must be over them."""
    is_needed = any(feature.needs_sandwich for feature in specification.features)
    return specification.structure.group if cluster is None and is_needed else cluster


def has_own_errors(features: Features) -> bool:
    return any(feature.error_words for feature in features)


def resolve_covariance(cov: object, cluster: object, specification: Specification) -> str:
    if has_own_errors(specification.features):  # they take the place of the solver's
        return "observed"
    if any(own.needs_sandwich for own in specification.features) and cov not in (None, "cluster"):
        raise ModelError("GEE always has sandwich errors over its groups. Leave cov= out.")
    lacking = [own.label for own in specification.features if not own.has_likelihood]
    if lacking and cov not in (None, "robust", "cluster"):
        raise ModelError(
            f"cov={cov!r} is not available {lacking[0]}, which has no likelihood. Its errors are "
            "always those of a sandwich."
        )
    usual = "robust" if lacking else "observed"
    cov = (usual if cluster is None else "cluster") if cov is None else cov
    check_choice("cov", cov, COVARIANCES)
    assert isinstance(cov, str)
    if (cov == "cluster") != (cluster is not None):
        raise ModelError(f"cov={cov!r} {'needs' if cluster is None else 'does not use'} cluster=.")
    return cov


def labelled(labels: Sequence[tuple[str, str]]) -> pd.MultiIndex:
    # Levels in order of appearance keep the codes sorted, which pandas wants for lookups.
    columns = list(zip(*labels, strict=True))
    levels = [{name: k for k, name in enumerate(dict.fromkeys(c))} for c in columns]
    codes = [[level[name] for name in c] for level, c in zip(levels, columns, strict=True)]
    return pd.MultiIndex(
        [list(level) for level in levels], codes, names=["part", "term"], verify_integrity=False
    )


_remembered_index = lru_cache(maxsize=16)(labelled)  # it saves about 7% of a small fit's time


class Starts(NamedTuple):
    """How the climb from each of several starts ended."""

    loglik: Float[np.ndarray, " starts"]
    status: Int[np.ndarray, " starts"]
    steps: Int[np.ndarray, " starts"]


class Selected(NamedTuple):
    """How a fit's terms were chosen; for a penalized fit, with its path."""

    note: str
    table: dict[str, np.ndarray] | None = None
    coef: Float[np.ndarray, "points coefficients"] | None = None
    chosen: int | None = None


@dataclass(frozen=True)
class Fitted:
    problem: Problem
    maximum: Maximum
    """NumPy arrays, in the solver's coordinates."""
    cov: str
    covariance: Square
    """Of the kind `cov`, in the solver's coordinates; None for the kind "none"."""
    method: str
    starts: Starts | None
    selected: Selected | None = None
    stream: "Stream | None" = None
    """Of a streamed fit, until it is saved or pickled."""

    @property
    def status(self) -> Status:
        return Status(int(self.maximum.status))

    @property
    def bare_maximum(self) -> Maximum:
        """The maximum without what only some fits keep, so that all share their compilations."""
        return replace(self.maximum, path=None, drift=None)

    @property
    def converged(self) -> bool:
        return bool(reached_supremum(self.status))

    @property
    def df(self) -> int | float:
        own = first_answer(feature.effective_df for feature in self.problem.features)
        return np.asarray(self.maximum.df).item() if own is None else own

    @property
    def error_df(self) -> float:
        """Of the t and F laws that its tests and intervals use; infinite for the normal and χ²."""
        return min((own.error_df for own in self.problem.features), default=np.inf)

    @property
    def error_words(self) -> str:
        """What kind of standard errors it has."""
        own = first_answer(feature.error_words for feature in self.problem.features)
        return own or COVARIANCE_WORDS[self.cov]

    @property
    def index(self) -> pd.MultiIndex:
        """A new one each time, since a user can rename it in place."""
        return _remembered_index(tuple(self.problem.parameters.labels)).copy()

    @cached_property
    def coef(self) -> Vector:
        parameters = self.problem.parameters
        found = parameters.for_user(self.maximum.coef) + parameters.fixed_values
        return np.where(parameters.redundant, np.nan, parameters.on_bounds(found))

    @cached_property
    def undetermined(self) -> Bool[np.ndarray, " coefficients"]:
        if self.cov == "none":
            return self.problem.parameters.for_user(self.maximum.flat) != 0
        return np.asarray(self.maximum.undetermined(self.problem.parameters.transform))

    def user_covariance(self, covariance: Square) -> Square:
        parameters = self.problem.parameters
        unknown = ~parameters.estimated | parameters.pinned | self.undetermined
        whole = parameters.for_user(parameters.for_user(covariance).T)
        return np.where(unknown | unknown[:, None], np.nan, (whole + whole.T) / 2)

    @cached_property
    def vcov(self) -> Square:
        self.require_errors("vcov")
        return self.user_covariance(self.covariance)

    @property
    def se(self) -> Vector:
        if self.cov == "none":
            return np.full(len(self.coef), np.nan)
        return np.sqrt(np.maximum(np.diagonal(self.vcov), 0))

    def errors_of(self, gradients: Float[np.ndarray, "coefficients quantities"]) -> Vector:
        """Delta-method errors, from gradients in the solver's coordinates; NaN if undetermined."""
        variances = np.sum(self.covariance @ gradients * gradients, axis=0)
        loose = self.maximum.undetermined(gradients.T) | self.problem.parameters.is_held(
            gradients.T
        )
        return np.where(loose, np.nan, np.sqrt(np.maximum(variances, 0)))

    def member(self, index: int) -> "Fitted":
        return replace(self, problem=replace(self.problem, member=index))

    def for_each_response(self, compute: Callable[["Fitted"], Numbers]) -> Numbers:
        """If there are several, their results stand along a last axis."""
        return for_each_response(
            self.problem.law, lambda j: compute(self if j is None else self.member(j))
        )

    def position(self, part: str, term: str) -> int:
        check_choice("part", part, self.problem.model.parts)
        check_choice("term", term, self.problem.names[part])
        return self.problem.parameters.labels.index((part, term))

    def require_errors(self, purpose: str) -> None:
        self.problem.features.require(Operation.ERRORS, purpose)
        if self.cov == "none":
            raise ModelError(f"This fit has cov='none', which rules out {purpose}.")

    def require_converged(self, purpose: str) -> None:
        self.require_errors(purpose)
        if not self.converged:
            raise ModelError(
                f"This fit did not converge (status {self.status.label!r}), so {purpose} would "
                "not be valid. Mend the fit first."
            )


def require_same_clusters(first: Fitted, second: Fitted) -> None:
    one, other = first.problem.clusters, second.problem.clusters
    if (one is None) != (other is None) or (
        one is not None and other is not None and not np.array_equal(one.codes, other.codes)
    ):
        raise ModelError("The fits have different clusters. Give them the same cluster=.")


def require_same_covariance(first: Fitted, second: Fitted) -> None:
    if first.cov != second.cov and not any(
        has_own_errors(f.problem.features) for f in (first, second)
    ):
        raise ModelError(f"The fits have cov={first.cov!r} and {second.cov!r}. Give them the same.")
    if first.error_words != second.error_words:
        raise ModelError(
            f"The fits' errors are {first.error_words!r} and {second.error_words!r}. Give them "
            "the same."
        )
    one, other = first.problem.extras, second.problem.extras
    if one.keys() != other.keys() or not all(np.array_equal(one[k], other[k]) for k in one):
        raise ModelError("The fits' errors rest on different designs, clusters or times.")
    require_same_clusters(first, second)


def cluster_codes(problem: Problem, clusters: Factor) -> np.ndarray:
    if np.count_nonzero(clusters.counts(problem.weights)) < 2:
        raise DataError("There is only one cluster; at least two are needed.")
    return pad(clusters.codes, problem.rows.size).astype(np.int32)


def sandwich_covariance(problem: Problem, maximum: Maximum, clusters: Factor | None) -> Square:
    codes = None if clusters is None else cluster_codes(problem, clusters)
    count = clusters and min(problem.rows.size, padded_size(len(clusters.levels)))
    bare_maximum = replace(maximum, path=None, drift=None)
    with driving(problem) as rows:
        codes = None if codes is None else codes[: rows.size]
        return np.array(_sandwich.if_fused(problem.dependence, rows, bare_maximum, codes, count))
