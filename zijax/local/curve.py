"""The curve of the log-odds, given the rest of the model: step 3 of Roemmele (2019, §2.2).

His EM-like iteration takes each row's posterior membership from the interpolated curve, and then
fits the memberships locally at each knot. Here the memberships are binned to the knots, the local
fit is a polynomial, and Newton's method finds the iteration's fixed point in a few passes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from zijax.families.base import Family
from zijax.local.windows import Knots, Pairs, Window
from zijax.models.banded import Banded
from zijax.models.rows import Coefficients, Rows, stored
from zijax.numerics import linear
from zijax.numerics.arrays import Values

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
    return jnp.zeros(window.terms.shape[:2], log_odds.dtype).at[0].set(log_odds)


def held(rows: Rows, part: str, log_odds: Knots) -> Rows:
    """The rows of the parametric model in which this curve is an offset."""
    nothing = jnp.zeros((0, rows.size), log_odds.dtype)
    return rows.replace(
        designs=rows.designs | {part: nothing},
        offsets=rows.offsets | {part: rows.designs[part].combine(log_odds)},  # type: ignore[union-attr]
    )


def even_joints(model: Family, rows: Rows, coef: Coefficients) -> tuple[Values, Values]:
    """Each prepared row's log-likelihood from each source, if the two were equally likely."""
    eta = rows.predictors(model, coef) | {model.inflation_parts[0]: jnp.zeros((), coef.dtype)}
    return model.log_joint(rows.response, eta)


def evidence_of(model: Family, rows: Rows, coef: Coefficients) -> Values:
    """What each row adds to the log-odds that it was inflated. The curve needs no more of it."""
    from_inflation, from_family = even_joints(model, rows, coef)
    return jnp.where(from_inflation == -jnp.inf, -jnp.inf, from_inflation - from_family)


def _memberships(rows: Rows, log_odds: Knots) -> tuple[Knots, Pairs]:
    """The inflated observations at each knot, and their derivatives by the curve."""

    def of_block(block: Rows) -> tuple[Knots, Pairs]:
        block = stored(block)
        basis: Banded = block.designs["curve"]  # type: ignore[assignment]
        share = jax.nn.sigmoid(stored(basis.combine(log_odds)) + block.response)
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
    prior, terms, identity = window.prior(counts), window.terms, jnp.eye(basis.width)
    trials = window.kernel * counts + identity * prior.trials
    slopes = (terms * window.kernel).at[0].add(prior.borrowed)

    def advance(state: tuple[Curve, Array]) -> tuple[Curve, Array]:
        polynomials = state[0].polynomials
        inflated, rates = _memberships(rows, polynomials[0])
        shares = jax.nn.sigmoid(jnp.sum(polynomials[:, :, None] * terms, axis=0))
        expected = trials * shares
        scores = slopes @ inflated - jnp.sum(terms * expected, axis=-1)
        scores = scores.at[0].add(prior.successes) - prior.ridge[:, None] * polynomials
        information = jnp.einsum("agj,bgj->abg", terms * (expected * (1 - shares)), terms)
        inverse = linear.invert_each(information + jnp.diag(prior.ridge)[:, :, None])

        smoother = jnp.sum(inverse[0][:, :, None] * slopes, axis=0)
        plain = jnp.sum(inverse[0] * scores, axis=0)
        echo = smoother @ rates
        # Far from the fixed point, the full feedback could lead to one that EM would flee.
        trust = 1 / (1 + jnp.minimum(jnp.max(jnp.abs(plain)), 1) * jnp.maximum(echo.sum(1), 0))
        moves = linear.solve(identity - trust[:, None] * echo, plain)
        steps = jnp.sum(inverse * (scores + trust * (slopes @ (rates @ moves))), axis=1)
        lengths = jnp.sum(jnp.abs(steps), axis=0) + 1e-300

        known = jnp.diagonal(shares) * (1 - jnp.diagonal(shares)) * prior.trials
        looseness = jnp.sqrt(inverse[0, 0] ** 2 * known + prior.ridge @ inverse[0] ** 2)
        polynomials = polynomials + steps * jnp.log1p(lengths) / lengths
        done = jnp.max(lengths) < tolerance
        return Curve(polynomials, done, smoother, identity - echo, looseness), state[1] + 1

    def running(state: tuple[Curve, Array]) -> Array:
        finite = jnp.isfinite(jnp.sum(state[0].polynomials))
        return ~state[0].converged & finite & (state[1] < _MOST_PASSES)

    first = Curve(start, jnp.array(False), identity, identity, counts)
    return lax.while_loop(running, advance, (first, jnp.int32(0)))[0]
