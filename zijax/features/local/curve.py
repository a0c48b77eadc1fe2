"""The curve of the log-odds, given the rest of the model: step 3 of Roemmele (2019, §2.2).

His EM-like iteration takes each row's posterior membership from the interpolated curve, and then
fits the memberships locally at each knot. Here the memberships are binned to the knots, the local
fit is a polynomial, and Newton's method finds the iteration's fixed point in a few passes.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Bool, Float, Int, PyTree

from zijax.families.base import Family
from zijax.families.kernels import Kernel
from zijax.features.local.windows import KernelWindow, KnotPrior, Knots, Pairs
from zijax.models.banded import Banded
from zijax.models.rows import Coefficients, Rows
from zijax.numerics import linear
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.numerics.xla import materialized
from zijax.solvers.iteration import iterate

_MOST_PASSES = 200

Polynomials = Float[Array, "terms knots"]


class Curve(NamedTuple):
    polynomials: Polynomials
    converged: Bool[Array, ""]
    smoother: Pairs
    """How one local fit moves each knot, as the memberships at each knot change."""
    feedback: Pairs
    """The identity, less how the knots then move again by changing the memberships."""
    prior_errors: Knots
    """The standard error of one local fit that is due to its prior."""

    @property
    def log_odds(self) -> Knots:
        return self.polynomials[0]


def curve_basis(rows: Rows, part: str) -> Banded:
    """The weights that interpolate each row from the knots."""
    basis = rows.designs[part]
    assert isinstance(basis, Banded)
    return basis


def level(window: KernelWindow, log_odds: Knots) -> Polynomials:
    """Polynomials without slopes, to start from."""
    return xp.set_at(xp.zeros(window.terms.shape[:2], log_odds.dtype), 0, log_odds)


def held(rows: Rows, part: str, log_odds: Knots) -> Rows:
    """The rows of the parametric model in which this curve is an offset."""
    nothing = xp.zeros((0, rows.size), log_odds.dtype)
    return rows.replace(
        designs=rows.designs | {part: nothing},
        offsets=rows.offsets | {part: curve_basis(rows, part).combine(log_odds)},
    )


@Kernel
def _log_joint(model: Family, response: PyTree, eta: Predictors) -> tuple[Values, Values]:
    return model.log_joint(response, eta)


def even_joints(model: Family, rows: Rows, coef: Coefficients) -> tuple[Values, Values]:
    """Each prepared row's log-likelihood from each source, if the two were equally likely."""
    eta = rows.predictors(model, coef) | {model.inflation_parts[0]: xp.zeros((), coef.dtype)}
    return _log_joint(model, rows.response, eta)


def evidence_of(model: Family, rows: Rows, coef: Coefficients) -> Values:
    """What each row adds to the log-odds that it was inflated. The curve needs no more of it."""
    from_inflation, from_family = even_joints(model, rows, coef)
    return xp.where(from_inflation == -xp.inf, -xp.inf, from_inflation - from_family)


def _memberships(rows: Rows, log_odds: Knots) -> tuple[Knots, Pairs]:
    """The inflated observations at each knot, and their derivatives by the curve."""

    def of_block(block: Rows) -> tuple[Knots, Pairs]:
        block = materialized(block)
        basis = curve_basis(block, "curve")
        share = xp.sigmoid(materialized(basis.combine(log_odds)) + block.response)
        return basis.sums(block.weigh(share)), basis.gram(block.weigh(share * (1 - share)))

    return rows.total(of_block)


class _CurveState(NamedTuple):
    curve: Curve
    passes: Int[Array, ""]


@dataclass(frozen=True)
class _CurveIteration:
    """Newton's method for the fixed point. The response of its rows is their evidence."""

    rows: Rows
    start: Polynomials
    counts: Knots
    prior: KnotPrior
    terms: Float[Array, "terms knots knots"]
    trials: Pairs
    """The observations that each knot lends to each window."""
    slopes: Float[Array, "terms knots knots"]
    """Of each local fit's scores, by the inflated observations at each knot."""
    identity: Pairs
    tolerance: float

    def init(self) -> _CurveState:
        curve = Curve(self.start, xp.array(False), self.identity, self.identity, self.counts)
        return _CurveState(curve, xp.int32(0))

    def step(self, state: _CurveState) -> _CurveState:
        prior, terms, slopes, identity = self.prior, self.terms, self.slopes, self.identity
        polynomials = state.curve.polynomials
        inflated, rates = _memberships(self.rows, polynomials[0])
        shares = xp.sigmoid(xp.sum(polynomials[:, :, None] * terms, axis=0))
        expected = self.trials * shares
        scores = slopes @ inflated - xp.sum(terms * expected, axis=-1)
        scores = xp.add_at(scores, 0, prior.successes) - prior.ridge[:, None] * polynomials
        information = xp.einsum("agj,bgj->abg", terms * (expected * (1 - shares)), terms)
        inverse = linear.invert_each(information + xp.diag(prior.ridge)[:, :, None])

        smoother = xp.sum(inverse[0][:, :, None] * slopes, axis=0)
        plain = xp.sum(inverse[0] * scores, axis=0)
        echo = smoother @ rates
        # Far from the fixed point, the full feedback could lead to one that EM would flee.
        trust = 1 / (1 + xp.minimum(xp.max(xp.abs(plain)), 1) * xp.maximum(echo.sum(1), 0))
        moves = linear.solve(identity - trust[:, None] * echo, plain)
        steps = xp.sum(inverse * (scores + trust * (slopes @ (rates @ moves))), axis=1)
        lengths = xp.sum(xp.abs(steps), axis=0) + 1e-300

        known = xp.diagonal(shares) * (1 - xp.diagonal(shares)) * prior.trials
        prior_errors = xp.sqrt(inverse[0, 0] ** 2 * known + prior.ridge @ inverse[0] ** 2)
        polynomials = polynomials + steps * xp.log1p(lengths) / lengths
        done = xp.max(lengths) < self.tolerance
        curve = Curve(polynomials, done, smoother, identity - echo, prior_errors)
        return _CurveState(curve, state.passes + 1)

    def is_running(self, state: _CurveState) -> Bool[Array, ""]:
        finite = xp.isfinite(xp.sum(state.curve.polynomials))
        return ~state.curve.converged & finite & (state.passes < _MOST_PASSES)


def solve_curve(
    window: KernelWindow,
    basis: Banded,
    evidence: Values,
    weights: Values,
    start: Polynomials,
    tolerance: float = 1e-6,
) -> Curve:
    """It stops after a step below `tolerance`, which leaves an error of about its square."""
    rows, counts = Rows(evidence, weights, {"curve": basis}, {}), basis.sums(weights)
    prior, terms, identity = window.prior(counts), window.terms, xp.eye(basis.width)
    trials = window.kernel * counts + identity * prior.trials
    slopes = xp.add_at(terms * window.kernel, 0, prior.borrowed)

    iteration = _CurveIteration(
        rows, start, counts, prior, terms, trials, slopes, identity, tolerance
    )
    return iterate(iteration).curve
