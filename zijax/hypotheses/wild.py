"""The wild score bootstrap (Kline and Santos, 2012), with the null hypothesis imposed."""

import numpy as np
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.hypotheses.result import HypothesisTest
from zijax.hypotheses.wald import Restrictions, quadratic_form
from zijax.inference.fitted import Fitted, cluster_codes
from zijax.models.rows import Coefficients
from zijax.solvers.derivatives import Quadratic, cluster_scores
from zijax.solvers.estimate import Solver
from zijax.solvers.newton import MAX_STEPS, maximize
from zijax.solvers.status import Status

_FEW = 12
"""With fewer clusters, changes of sign alone give too few data sets."""
_SIX_POINTS = np.sqrt([0.5, 1, 1.5]) * [[-1], [1]]
_AT_ONCE = 2**22


def efficient_scores(
    fitted: Fitted, equations: Restrictions
) -> Float[np.ndarray, "equations clusters"]:
    """At the maximum under the null, less what the other coefficients' scores explain."""
    problem, (gradients, values) = fitted.problem, equations
    assert problem.clusters is not None
    codes = cluster_codes(problem, problem.clusters)[: problem.size]
    with host():
        likelihood, point, units = Solver().set_up(
            problem.model, problem.host_rows, fitted.maximum.coef
        )
        gradients = gradients * units
        tested, free = np.split(np.linalg.svd(gradients)[2].T, [len(gradients)], axis=1)
        # Where the null's maximum would be, if the log-likelihood were quadratic.
        moves = (fitted.maximum.covariance / units / units[:, None]) @ gradients.T
        start = point + moves @ np.linalg.solve(gradients @ moves, values - gradients @ point)

        def under_null(move: Coefficients) -> Quadratic:
            value, gradient, information = likelihood(start + free @ move)
            return Quadratic(value, gradient @ free, free.T @ information @ free)

        if free.size:
            found = maximize(under_null, np.zeros(free.shape[1]), MAX_STEPS, likelihood.unit)
            if found.status != Status.CONVERGED:
                raise ModelError(
                    "The fit under this hypothesis did not converge, so it has no wild test."
                )
            start = start + free @ found.coef
        information = likelihood(start).information
        scores = cluster_scores(likelihood.model, likelihood.rows, start, codes, codes.max() + 1)
    others = np.linalg.pinv(free.T @ information @ free, rtol=1e-9, hermitian=True)
    efficient = (tested.T - tested.T @ information @ free @ others @ free.T) @ scores
    return np.asarray(efficient[:, problem.clusters.counts(problem.weights)[: codes.max() + 1] > 0])


def wild_test(fitted: Fitted, equations: Restrictions, count: int, seed: int) -> HypothesisTest:
    scores = efficient_scores(fitted, equations)
    width, clusters = scores.shape
    statistic = float(quadratic_form(scores.sum(axis=1), scores @ scores.T))
    if clusters <= width or np.isnan(statistic):
        raise ModelError(f"{clusters} clusters are too few to test {width} such equation(s).")
    scores = np.linalg.qr(scores.T)[0].T  # the statistic does not depend on the basis
    rng, found = np.random.default_rng(seed), []
    points = _SIX_POINTS.ravel() if clusters < _FEW else np.array([-1.0, 1.0])
    for size in np.diff([*range(0, count, 1 + _AT_ONCE // scores.size), count]):
        changed = scores * rng.choice(points, (size, 1, clusters))
        totals = changed.sum(axis=2, keepdims=True)
        found.append((totals.mT @ np.linalg.solve(changed @ changed.mT, totals)).ravel())
    draws = np.concatenate(found)
    p_value = (1 + np.sum(draws >= statistic * (1 - 1e-9))) / (1 + count)
    weights = "Webb's" if clusters < _FEW else "Rademacher"
    reference = f"{count:,} draws of {weights} weights for {clusters:,} clusters"
    return HypothesisTest(
        "Wild score bootstrap test",
        statistic,
        float(p_value),
        width,
        reference,
        draws=draws,
        seed=seed,
    )
