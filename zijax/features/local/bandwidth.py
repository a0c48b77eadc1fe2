"""Choose the bandwidth by repeated K-fold cross-validation of the log-likelihood."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import on_host
from zijax.families.base import Family
from zijax.features.local.curve import (
    Polynomials,
    curve_basis,
    even_joints,
    evidence_of,
    level,
    solve_curve,
)
from zijax.features.local.windows import Bandwidth, KernelWindow
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import loops
from zijax.numerics.arrays import Values
from zijax.numerics.groups import Codes
from zijax.numerics.library import xp
from zijax.numerics.special import log_sigmoids
from zijax.numerics.types import Array
from zijax.solvers.likelihood import typical_weight

SAMPLE_ROWS = 2**15
"""The most rows that take part in the choice."""

Size = Float[Array, ""] | float

RULES: dict[str, Callable[[Size], Size]] = {
    "cv": lambda size: 1.0,
    "under": lambda size: size ** (-2 / 15),
    "over": lambda size: 2.0,
}
"""What multiplies the cross-validated bandwidth (Roemmele, 2019, §2.2)."""


def reference_bandwidth(spreads: Bandwidth, size: Size) -> Bandwidth:
    """The normal reference rule, as a Gaussian kernel's standard deviation."""
    return 1.06 * spreads * size ** (-1 / (4 + len(spreads)))


def fold_numbers(folds: int, repeats: int, seed: int) -> Int[np.ndarray, "repeats units"]:
    """Each run of K units is shared among the K folds, so any number of them is assigned evenly."""
    hands = np.tile(np.arange(folds, dtype=np.int32), (repeats, -(-SAMPLE_ROWS // folds), 1))
    return np.random.default_rng(seed).permuted(hands, axis=-1).reshape(repeats, -1)


def held_out_weights(
    rows: Rows, assigned: Int[Array, "repeats units"], folds: int, clusters: Codes | None
) -> Float[Array, "fits rows"]:
    """A row of weight w stands for w copies, which would fall into the folds at random.

    Moving √w of it to one fold and sharing the rest gives the folds the same variances.
    """
    weights, unit = rows.weights, typical_weight(rows)
    units = xp.cumsum(weights > 0) - 1 if clusters is None else clusters
    moved = xp.minimum(weights, xp.sqrt(unit * weights)) if clusters is None else weights
    chosen = xp.take(assigned, units, axis=1, mode="wrap")[:, None] == xp.arange(folds)[:, None]
    return ((weights - moved) / folds + moved * chosen).reshape(-1, rows.size)


def log_scores(
    model: Family,
    rows: Rows,
    coef: Coefficients,
    window_at: Callable[[Bandwidth], KernelWindow],
    bandwidths: Float[Array, "candidates covariates"],
    held_out: Float[Array, "fits rows"],
) -> Float[Array, " candidates"]:
    """The mean held-out log-likelihood at each bandwidth, the widest first.

    Only the curve is fitted again: the other coefficients are few, and hardly depend on it.
    """
    part = model.inflation_parts[0]
    basis = curve_basis(rows, part)
    evidence, joints = evidence_of(model, rows, coef), even_joints(model, rows, coef)

    def of_fold(
        window: KernelWindow, weights: Values, start: Polynomials
    ) -> tuple[Polynomials, Array]:
        curve = solve_curve(window, basis, evidence, rows.weights - weights, start, 0.03)
        log_odds = basis.combine(curve.log_odds)
        log_shares = (
            (xp.log_sigmoid(log_odds), xp.log_sigmoid(-log_odds))
            if on_host()
            else log_sigmoids(log_odds)
        )
        scores = xp.logaddexp(*map(xp.add, joints, log_shares)) + xp.log(2)
        return curve.polynomials, xp.sum(xp.where(weights > 0, weights * scores, 0))

    def of_bandwidth(starts: Array, bandwidth: Bandwidth) -> tuple[Array, Array]:
        window = window_at(bandwidth)
        found, sums = loops.each_at_once(lambda fold: of_fold(window, *fold), (held_out, starts))
        return xp.where(xp.isfinite(found), found, starts), xp.sum(sums) / xp.sum(held_out)

    average = xp.full(basis.width, xp.mean(coef[rows.spans(model)[part]]))
    start = level(window_at(bandwidths[0]), average)
    return loops.scan(of_bandwidth, xp.stack([start] * len(held_out)), bandwidths)[1]
