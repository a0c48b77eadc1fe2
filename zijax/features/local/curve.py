"""The curve of the log-odds, given the rest of the model: step 3 of Roemmele (2019, §2.2).

His EM-like iteration takes each row's posterior membership from the interpolated curve, and then
fits the memberships locally at each knot. Here the memberships are binned to the knots, the local
fit is a polynomial, and Newton's method finds the iteration's fixed point in a few passes.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, PyTree

from zijax.families.base import Family
from zijax.families.kernels import Kernel
from zijax.features.local.windows import Knots, Pairs, Window
from zijax.models.banded import Banded
from zijax.models.rows import Coefficients, Rows, stored
from zijax.numerics import linear, loops
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.types import Array

_MOST_PASSES = 200

Polynomials = Float[Array, "terms knots"]


class Curve(NamedTuple):
    polynomials: Polynomials
    converged: Bool[Array, ""]
    smoother: Pairs
    """How one local fit moves each knot, as the memberships at each knot change."""
    feedback: Pairs
    """The identity, less how the knots then move again by changing the memberships."""
    looseness: Knots
    """The standard error of one local fit that is due to its prior."""

    @property
    def log_odds(self) -> Knots:
        return self.polynomials[0]


def level(window: Window, log_odds: Knots) -> Polynomials:
    """Polynomials without slopes, to start from."""
    return xp.set_at(xp.zeros(window.terms.shape[:2], log_odds.dtype), 0, log_odds)


def held(rows: Rows, part: str, log_odds: Knots) -> Rows:
    """The rows of the parametric model in which this curve is an offset."""
    nothing = xp.zeros((0, rows.size), log_odds.dtype)
    return rows.replace(
        designs=rows.designs | {part: nothing},
        offsets=rows.offsets | {part: rows.designs[part].combine(log_odds)},  # type: ignore[union-attr]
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
        block = stored(block)
        basis: Banded = block.designs["curve"]  # type: ignore[assignment]
        share = xp.sigmoid(stored(basis.combine(log_odds)) + block.response)
        return basis.sums(block.weigh(share)), basis.gram(block.weigh(share * (1 - share)))

    return rows.total(of_block)


def solve_curve(
    window: Window,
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

    def advance(state: tuple[Curve, Array]) -> tuple[Curve, Array]:
        polynomials = state[0].polynomials
        inflated, rates = _memberships(rows, polynomials[0])
        shares = xp.sigmoid(xp.sum(polynomials[:, :, None] * terms, axis=0))
        expected = trials * shares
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
        looseness = xp.sqrt(inverse[0, 0] ** 2 * known + prior.ridge @ inverse[0] ** 2)
        polynomials = polynomials + steps * xp.log1p(lengths) / lengths
        done = xp.max(lengths) < tolerance
        return Curve(polynomials, done, smoother, identity - echo, looseness), state[1] + 1

    def running(state: tuple[Curve, Array]) -> Array:
        finite = xp.isfinite(xp.sum(state[0].polynomials))
        return ~state[0].converged & finite & (state[1] < _MOST_PASSES)

    first = Curve(start, xp.array(False), identity, identity, counts)
    return loops.while_loop(running, advance, (first, xp.int32(0)))[0]
