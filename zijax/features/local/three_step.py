"""The backfitting estimator of Roemmele (2019, §2.2), for a family with a main part alone.

1. Fit the probability and the coefficients locally, by an EM-like iteration.
2. Hold that curve, and fit the coefficients globally.
3. Hold those coefficients, and fit the curve again.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Bool, Float, Int, PyTree

from zijax.families.base import Family
from zijax.families.kernels import Kernel
from zijax.features.local.curve import curve_basis, held, level
from zijax.features.local.profile import CurveFit, CurvePlaces, point_at
from zijax.features.local.windows import KernelWindow, KnotPrior, Knots
from zijax.models.rows import BLOCK_ROWS, Coefficients, Rows
from zijax.models.stacked import dense
from zijax.numerics import linear
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.numerics.xla import materialized
from zijax.solvers.acceleration import squarem
from zijax.solvers.estimate import Solver, with_restarts
from zijax.solvers.iteration import iterate
from zijax.solvers.likelihood import Likelihood, typical_weight
from zijax.solvers.maximum import Maximum, classify
from zijax.solvers.newton import Scalar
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


class _LocalSums:
    """Step 1's passes over the rows. `estimates` are each knot's log-odds and coefficients."""

    def __init__(self, model: Family, rows: Rows, window: KernelWindow):
        self.model, self.rows, self.window = model, rows, window
        self.main, self.part = model.parts

    def _design(self, rows: Rows) -> Array:
        return (
            xp.ones((1, rows.size))
            if (design := rows.designs[self.main]) is None
            else dense(design)
        )

    def _family(self, rows: Rows, main: Values) -> tuple[Values, ...]:
        """The log-odds that each row gives of inflation, and its family's slope and curvature."""
        eta = rows.offsets | {self.part: xp.zeros(())}
        eta[self.main] = main + eta.get(self.main, 0)
        return _family_terms(self.model, rows.response, eta)

    def _e_step(self, rows: Rows, estimates: Array) -> tuple[Values, ...]:
        """The weights from each source, and the family's terms at the interpolated coefficients."""
        at_rows = materialized(curve_basis(rows, self.part).combine(estimates))
        # Column by column, since XLA is slow to reduce a short axis.
        main = xp.asarray(sum(map(xp.multiply, at_rows[1:], self._design(rows))))
        evidence, slope, curvature = self._family(rows, main)
        inflated = rows.weigh(xp.sigmoid(at_rows[0] + evidence))
        return inflated, rows.weights - inflated, main, slope, curvature

    def exact_sums(self, estimates: Array, kernel: Float[Array, "knots rows"]) -> Sums:
        """The inflated observations at each knot; each local regression's score and information."""
        rows, x = self.rows, self._design(self.rows)
        inflated, rest, *_ = self._e_step(rows, estimates)
        _, slope, curvature = self._family(rows, estimates[1:].T @ x)
        weights = kernel * rest
        slope, curvature = (xp.where(weights > 0, weights * v, 0) for v in (slope, curvature))
        information = curvature @ (x * x[:, None]).reshape(-1, rows.size).T
        basis = curve_basis(rows, self.part)
        return basis.sums(inflated), slope @ x.T, information.reshape(-1, len(x), len(x))

    def binned_sums(self, estimates: Array) -> Sums:
        """The same to first order in the gap between a knot's coefficients and a row's.

        The gap shrinks as the rows grow, and each row is then visited once, not once a knot.
        """

        def of_block(block: Rows) -> Array:
            inflated, rest, main, slope, curvature = self._e_step(block, estimates)
            x = self._design(block)
            working, curvature = (
                xp.where(rest > 0, rest * v, 0) for v in (slope + curvature * main, curvature)
            )
            inflated, working, curvature, x = materialized((inflated, working, curvature, x))
            products = (curvature * x * x[:, None]).reshape(-1, block.size)
            terms = materialized(xp.vstack([inflated, working * x, products]))
            return curve_basis(block, self.part).sums(terms)

        sums, width = self.rows.total(of_block), len(estimates) - 1
        moments = self.window.kernel @ sums[:, 1:]
        information = moments[:, width:].reshape(-1, width, width)
        scores = moments[:, :width] - xp.sum(information * estimates[1:].T[:, None], axis=-1)
        return sums[:, 0], scores, information


class _LocalEMState(NamedTuple):
    estimates: Local
    closeness: Scalar
    """Minus the size of the last change."""
    longest: Scalar
    """The limit on the next extrapolation."""
    steps: Int[Array, ""] | int


@dataclass(frozen=True)
class _LocalEM:
    """Step 1."""

    sums: _LocalSums
    log_odds: Knots
    anchor: Coefficients
    """Where each knot's coefficients start. A prior of the precision `pull` holds them near."""
    pull: Scalar
    counts: Knots
    prior: KnotPrior
    kernel: Float[Array, "knots rows"] | None
    """None if there are so many rows that they are binned."""
    max_steps: int

    @classmethod
    def of(cls, sums: _LocalSums, start: Coefficients, max_steps: int) -> "_LocalEM":
        rows, window, places = sums.rows, sums.window, CurvePlaces.of(sums.model, sums.rows)
        basis = curve_basis(rows, sums.part)
        counts, anchor = basis.sums(rows.weights), start[places.others]
        prior, pull = window.prior(counts), _ANCHOR * window.strength
        kernel = window.kernel @ dense(basis) if rows.size <= BLOCK_ROWS else None
        return cls(sums, start[places.curve], anchor, pull, counts, prior, kernel, max_steps)

    @property
    def tolerance(self) -> float:
        return _BINNED_TOLERANCE if self.kernel is None else _TOLERANCE

    def init(self) -> _LocalEMState:
        first = xp.vstack([self.log_odds, xp.tile(self.anchor[:, None], len(self.counts))])
        return _LocalEMState(first, -xp.ones(()), xp.ones(()), 0)

    def _update(self, estimates: Local) -> tuple[Local, Scalar]:
        window, prior, anchor, pull = self.sums.window, self.prior, self.anchor, self.pull
        inflated, scores, information = (
            self.sums.binned_sums(estimates)
            if self.kernel is None
            else self.sums.exact_sums(estimates, self.kernel)
        )
        successes = (window.kernel + prior.borrowed) @ inflated + prior.successes
        failures = (window.kernel + prior.borrowed) @ (self.counts - inflated) + prior.successes
        # A window of zeros alone says nothing of the coefficients, so they need an anchor.
        inverse = linear.invert_each((information + pull * xp.eye(anchor.size)).T).T
        scores = scores - pull * (estimates[1:].T - anchor)
        moves = xp.sum(inverse * scores[:, None], axis=-1)
        sizes = xp.sqrt(xp.sum(scores * moves, axis=1) / (successes + failures))
        moves = moves / xp.maximum(1, xp.max(xp.abs(moves), axis=1, keepdims=True))
        log_odds = xp.log(successes / failures)
        change = xp.sigmoid(log_odds) - xp.sigmoid(estimates[0])
        left = xp.sqrt(xp.mean(change**2 + sizes**2))
        return xp.vstack([log_odds, estimates[1:] + moves.T]), -left

    def step(self, state: _LocalEMState) -> _LocalEMState:
        return _LocalEMState(
            *squarem(self._update, state.estimates, state.longest), state.steps + 1
        )

    def is_running(self, state: _LocalEMState) -> Bool[Array, ""]:
        return (-state.closeness > self.tolerance) & (state.steps < self.max_steps)


def three_step(
    model: Family, rows: Rows, window: KernelWindow, start: Coefficients, solver: Solver
) -> tuple[Maximum, CurveFit]:
    """As `profile`."""
    local_em = _LocalEM.of(_LocalSums(model, rows, window), start, 3 * solver.max_steps)
    end = iterate(local_em)
    rough, converged = end.estimates[0], -end.closeness <= local_em.tolerance
    parametric = held(rows, model.inflation_parts[0], rough)
    solution = with_restarts(
        lambda others: solver.maximize(Likelihood(model, parametric), others),
        start[CurvePlaces.of(model, rows).others],
        typical_weight(rows),
    )
    maximum = classify(Likelihood(model, parametric), solution)
    point = point_at(model, rows, window, maximum.coef, level(window, rough))
    unfinished = xp.where(converged & point.curve.converged, 0, Status.MAX_STEPS.value)
    return dataclasses.replace(maximum, status=xp.maximum(maximum.status, unfinished)), point
