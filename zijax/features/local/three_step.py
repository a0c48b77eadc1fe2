"""The backfitting estimator of Roemmele (2019, §2.2), for a family with a main part alone.

1. Fit the probability and the coefficients locally, by an EM-like iteration.
2. Hold that curve, and fit the coefficients globally.
3. Hold those coefficients, and fit the curve again.
"""

import dataclasses
from typing import Any

from jaxtyping import Bool, Float, PyTree

from zijax.families.base import Family
from zijax.families.kernels import Kernel
from zijax.features.local.curve import held, level
from zijax.features.local.profile import Places, Point, point_at
from zijax.features.local.windows import Knots, Window
from zijax.models.banded import Banded
from zijax.models.rows import BLOCK_ROWS, Coefficients, Rows, stored
from zijax.models.stacked import dense
from zijax.numerics import linear, loops
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.acceleration import squarem
from zijax.solvers.estimate import Solver, with_restarts
from zijax.solvers.likelihood import Likelihood, typical_weight
from zijax.solvers.maximum import Maximum, classify
from zijax.solvers.row_derivatives import row_derivatives
from zijax.solvers.status import Status

_TOLERANCE, _BINNED_TOLERANCE = 1e-5, 1e-4
_ANCHOR = 10

Local = Float[Array, "columns knots"]
Sums = tuple[Knots, Float[Array, "knots columns"], Float[Array, "knots columns columns"]]


@Kernel
def _family_terms(model: Family, response: PyTree, eta: Predictors) -> tuple[Values, ...]:
    main = model.parts[0]
    _, first, second = row_derivatives(
        lambda y, eta: model.log_joint(y, eta)[1], (main,), response, eta
    )
    return xp.subtract(*model.log_joint(response, eta)), first[main], xp.abs(second[main, main])


class _LocalFit:
    """Step 1. The state is each knot's log-odds, above its coefficients."""

    def __init__(self, model: Family, rows: Rows, window: Window):
        self.model, self.rows, self.window = model, rows, window
        self.main, self.part = model.parts

    def _design(self, rows: Rows) -> Array:
        return xp.ones((1, rows.size)) if (design := rows.designs[self.main]) is None else design  # type: ignore[return-value]

    def _family(self, rows: Rows, main: Values) -> tuple[Values, ...]:
        """The log-odds that each row gives of inflation, and its family's slope and curvature."""
        eta = rows.offsets | {self.part: xp.zeros(())}
        eta[self.main] = main + eta.get(self.main, 0)
        return _family_terms(self.model, rows.response, eta)

    def _e_step(self, rows: Rows, state: Array) -> tuple[Values, ...]:
        """The weights from each source, and the family's terms at the interpolated coefficients."""
        at_rows = stored(rows.designs[self.part].combine(state))  # type: ignore[union-attr]
        # Column by column, since XLA is slow to reduce a short axis.
        main: Any = sum(map(xp.multiply, at_rows[1:], self._design(rows)))
        evidence, slope, curvature = self._family(rows, main)
        inflated = rows.weigh(xp.sigmoid(at_rows[0] + evidence))
        return inflated, rows.weights - inflated, main, slope, curvature

    def exact_sums(self, state: Array, kernel: Float[Array, "knots rows"]) -> Sums:
        """The inflated observations at each knot; each local regression's score and information."""
        rows, x = self.rows, self._design(self.rows)
        inflated, rest, *_ = self._e_step(rows, state)
        _, slope, curvature = self._family(rows, state[1:].T @ x)
        weights = kernel * rest
        slope, curvature = (xp.where(weights > 0, weights * v, 0) for v in (slope, curvature))
        information = curvature @ (x * x[:, None]).reshape(-1, rows.size).T
        basis: Banded = rows.designs[self.part]  # type: ignore[assignment]
        return basis.sums(inflated), slope @ x.T, information.reshape(-1, len(x), len(x))

    def binned_sums(self, state: Array) -> Sums:
        """The same to first order in the gap between a knot's coefficients and a row's.

        The gap shrinks as the rows grow, and each row is then visited once, not once a knot.
        """

        def of_block(block: Rows) -> Array:
            inflated, rest, main, slope, curvature = self._e_step(block, state)
            x = self._design(block)
            working, curvature = (
                xp.where(rest > 0, rest * v, 0) for v in (slope + curvature * main, curvature)
            )
            inflated, working, curvature, x = stored((inflated, working, curvature, x))
            products = (curvature * x * x[:, None]).reshape(-1, block.size)
            terms = stored(xp.vstack([inflated, working * x, products]))
            return block.designs[self.part].sums(terms)  # type: ignore[union-attr]

        sums, width = self.rows.total(of_block), len(state) - 1
        moments = self.window.kernel @ sums[:, 1:]
        information = moments[:, width:].reshape(-1, width, width)
        scores = moments[:, :width] - xp.sum(information * state[1:].T[:, None], axis=-1)
        return sums[:, 0], scores, information

    def solve(self, start: Coefficients, max_steps: int) -> tuple[Knots, Bool[Array, ""]]:
        rows, window, places = self.rows, self.window, Places.of(self.model, self.rows)
        basis: Banded = rows.designs[self.part]  # type: ignore[assignment]
        counts, anchor = basis.sums(rows.weights), start[places.others]
        prior, pull = window.prior(counts), _ANCHOR * window.strength
        kernel = window.kernel @ dense(basis) if rows.size <= BLOCK_ROWS else None
        tolerance = _BINNED_TOLERANCE if kernel is None else _TOLERANCE

        def step(state: Array) -> tuple[Array, Array]:
            inflated, scores, information = (
                self.binned_sums(state) if kernel is None else self.exact_sums(state, kernel)
            )
            successes = (window.kernel + prior.borrowed) @ inflated + prior.successes
            failures = (window.kernel + prior.borrowed) @ (counts - inflated) + prior.successes
            # A window of zeros alone says nothing of the coefficients, so they need an anchor.
            inverse = linear.invert_each((information + pull * xp.eye(anchor.size)).T).T
            scores = scores - pull * (state[1:].T - anchor)
            moves = xp.sum(inverse * scores[:, None], axis=-1)
            sizes = xp.sqrt(xp.sum(scores * moves, axis=1) / (successes + failures))
            moves = moves / xp.maximum(1, xp.max(xp.abs(moves), axis=1, keepdims=True))
            log_odds = xp.log(successes / failures)
            change = xp.sigmoid(log_odds) - xp.sigmoid(state[0])
            left = xp.sqrt(xp.mean(change**2 + sizes**2))
            return xp.vstack([log_odds, state[1:] + moves.T]), -left

        def advance(loop: tuple) -> tuple:
            return *squarem(step, loop[0], loop[2]), loop[3] + 1

        first = xp.vstack([start[places.curve], xp.tile(anchor[:, None], basis.width)])
        state, closeness, *_ = loops.while_loop(
            lambda loop: (-loop[1] > tolerance) & (loop[3] < max_steps),
            advance,
            (first, -xp.ones(()), xp.ones(()), 0),
        )
        return state[0], -closeness <= tolerance


def three_step(
    model: Family, rows: Rows, window: Window, start: Coefficients, solver: Solver
) -> tuple[Maximum, Point]:
    """As `profile`."""
    rough, converged = _LocalFit(model, rows, window).solve(start, 3 * solver.max_steps)
    parametric = held(rows, model.inflation_parts[0], rough)
    solution = with_restarts(
        lambda others: solver.climb(Likelihood(model, parametric), others),
        start[Places.of(model, rows).others],
        typical_weight(rows),
    )
    maximum = classify(Likelihood(model, parametric), solution)
    point = point_at(model, rows, window, maximum.coef, level(window, rough))
    unfinished = xp.where(converged & point.curve.converged, 0, Status.MAX_STEPS.value)
    return dataclasses.replace(maximum, status=xp.maximum(maximum.status, unfinished)), point
