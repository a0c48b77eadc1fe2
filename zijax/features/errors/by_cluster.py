"""Errors for crossed clusters, and the jackknife for few clusters."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Int

from zijax.formula.columns import Factor
from zijax.inference.fitted import Fitted, Square, cluster_codes, sandwich_covariance
from zijax.inference.reweighting import refits
from zijax.models.rows import Rows
from zijax.problem.rows_used import require_whole_units

Codes = Int[np.ndarray, " rows"]


def crossing(clusterings: Sequence[Codes]) -> Factor:
    """The combinations that occur."""
    cells, codes = np.unique(np.array(clusterings), axis=1, return_inverse=True)
    return Factor(codes.ravel(), tuple(map(str, range(cells.shape[1]))))


def multiway(fitted: Fitted, clusterings: Sequence[Codes]) -> tuple[Square, bool]:
    """By inclusion and exclusion (Cameron, Gelbach and Miller, 2011).

    That may give some combination of coefficients a negative variance. The flag says whether such
    eigenvalues were raised to zero.
    """
    problem, found = fitted.problem, np.zeros_like(fitted.maximum.covariance)
    for count in range(1, len(clusterings) + 1):
        for chosen in itertools.combinations(clusterings, count):
            require_whole_units(problem, clusters := crossing(chosen))
            found += (-1) ** (count + 1) * sandwich_covariance(problem, fitted.maximum, clusters)
    sizes, axes = np.linalg.eigh(found)
    if sizes[0] >= -1e-10 * sizes[-1]:
        return np.asarray(found), False
    return (axes * np.maximum(sizes, 0)) @ axes.T, True


def jackknife(fitted: Fitted) -> tuple[Square, int]:
    """Around the full estimate (MacKinnon, Nielsen and Webb, 2023), with the refits in trouble."""
    problem, clusters = fitted.problem, fitted.problem.clusters
    assert clusters is not None
    codes, present = (
        cluster_codes(problem, clusters),
        np.flatnonzero(clusters.counts(problem.weights)),
    )

    def without(cluster: int, rows: Rows) -> Rows:
        repeats = 1.0 * (np.arange(rows.size) != cluster)
        return problem.dependence.resampled(rows, repeats, codes[: rows.size])

    coef, troubled = refits(fitted, (partial(without, cluster) for cluster in present.tolist()))
    gaps = coef - fitted.maximum.coef
    return (1 - 1 / len(present)) * gaps.T @ gaps, troubled
