"""What a fit's weights and clusters mean for its errors and tests, in words."""

import numpy as np

from zijax.errors import warn
from zijax.formula.columns import Numbers
from zijax.inference.fitted import has_own_errors
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem

_ENOUGH_CLUSTERS = 30
_SURVEY = "If they are sampling weights, pass them as sampling_weights=."


def _mean_of_fractions(problem: Problem) -> float | None:
    """The mean weight, if the weights cannot be numbers of copies."""
    if problem.withheld and problem.streamed:
        return None if problem.withheld.has_whole_weights else problem.nobs / problem.streamed.size
    if problem.streamed:
        return problem.nobs / problem.streamed.size if problem.nobs % 1 else None
    return problem.mean_of_fractions


def few_clusters(sizes: Numbers, what: str = "clusters") -> list[str]:
    """Clusters of unequal size count as fewer (Kish, 1965)."""
    count, effective = np.count_nonzero(sizes), sizes.sum() ** 2 / (sizes @ sizes)
    if count < _ENOUGH_CLUSTERS:
        return [_few(f"There are only {count} {what}")]
    if effective < _ENOUGH_CLUSTERS / 3:
        return [_few(f"The {count:,} {what} are so unequal that they count as {effective:.1f}")]
    return []


def _few(finding: str) -> str:
    return (
        f"{finding}. With fewer than about {_ENOUGH_CLUSTERS}, errors that rest on them are "
        "too small and vary much, and tests reject too often."
    )


def sampling_notes(problem: Problem, cov: str) -> list[str]:
    if has_own_errors(problem.features) and problem.likelihood_penalty is None:
        return []
    if problem.withheld:
        return list(problem.withheld.sampling_notes)
    if cov == "cluster" and problem.clusters is not None:
        notes = few_clusters(problem.clusters.counts(problem.weights))
        is_offered = problem.features.allow(Operation.WILD_BOOTSTRAP)
        return [note + " See cov='jackknife' and wild_test()." * is_offered for note in notes]
    if cov == "cluster" and problem.streamed and problem.streamed.clusters:
        return few_clusters(np.ones(min(problem.streamed.clusters, _ENOUGH_CLUSTERS)))
    notes = []
    if cov == "robust" and (units := problem.linked_groups) is not None:
        notes += few_clusters(np.bincount(units, problem.weights), "independent groups")
    mean = _mean_of_fractions(problem) if cov in ("observed", "robust") else None
    # Without cov="robust", weights that average 1 are an ordinary weighted likelihood.
    if mean is not None and (cov == "robust" or not 2 / 3 < mean < 3 / 2):
        notes.append(
            f"The weights are not whole numbers, but the errors take them as copies of a row: "
            f"{problem.nobs:,.6g} observations in all. {_SURVEY}"
        )
    return notes


def warn_if_not_independent(
    problem: Problem, what: str, remedy: str, *, allows_clusters: bool = False
) -> list[str]:
    """For what counts independent observations. It gives what it said."""
    if allows_clusters and has_own_errors(problem.features):
        return []
    if problem.clusters is not None or (problem.streamed and problem.streamed.clusters):
        # A model of dependent rows allows for its groups by itself.
        if allows_clusters or not problem.dependence.is_independent:
            return []
        note = (
            f"{what} takes the rows as independent, and the fit's clusters say that they are not. "
            f"{remedy}"
        )
    elif _mean_of_fractions(problem) is not None:
        note = (
            f"{what} takes the weights as copies of a row, and they are not whole numbers. With "
            "sampling weights it is not valid."
        )
    else:
        return []
    warn(note)
    return [note]
