"""Generalized estimating equations for inflated models (Hall and Zhang, 2004).

The expectation step turns each part's complete-data residual into the row's own score s. With
the working information I of the part's predictor, its equations are Σ X' √I R⁻¹ (s / √I) = 0.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from zijax.families.base import Family
from zijax.families.kernels import Kernel
from zijax.models.dependent import Dependent, in_time_order
from zijax.models.inflation import Inflated
from zijax.models.reparameterized import Reparameterized
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import dense
from zijax.numerics import linear
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.autoregression import Autoregression, gaps_of
from zijax.numerics.groups import Codes, earlier, look_up, sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, cross_product
from zijax.solvers.iteration import iterate
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Scalar
from zijax.solvers.status import Status, first_status, reached_supremum
from zijax.solvers.taylor import Taylor

_STRONGEST = 0.99
_CLOSE = 1e-8  # in the standard errors of independent rows


class _Exchangeable(NamedTuple):
    weights: Values
    groups: Codes

    def _sums(self, values: Values) -> Values:
        return look_up(sum_by(self.weights * values, self.groups, len(self.groups)), self.groups)

    @property
    def sizes(self) -> Values:
        return self._sums(xp.ones_like(self.weights))

    def products(self, residuals: Values) -> Values:
        """Each row's residual times those of its partners."""
        return residuals * (self._sums(residuals) - residuals)

    @property
    def least(self) -> Array:
        return -_STRONGEST / xp.maximum(xp.max(self.sizes) - 1, 1)

    def solve(self, correlation: Array, values: Values) -> Values:
        shared = correlation / (1 + (self.sizes - 1) * correlation)
        return (values - shared * self._sums(values)) / (1 - correlation)

    def from_noise(self, correlation: Scalar | float, noise: Values) -> Values:
        mean = self._sums(noise) / self.sizes
        whole = xp.sqrt(1 + (self.sizes - 1) * correlation)
        return xp.sqrt(1 - correlation) * (noise - mean) + whole * mean


class _Serial(NamedTuple):
    order: Codes
    gaps: Array
    least: float = -_STRONGEST

    def _unsorted(self, values: Values) -> Values:
        return xp.set_at(xp.zeros_like(values), (..., self.order), values)

    def products(self, residuals: Values) -> Values:
        ordered = residuals[self.order]
        return self._unsorted(xp.where(self.gaps == 1, ordered * earlier(ordered), 0))

    def solve(self, correlation: Array, values: Values) -> Values:
        chain = Autoregression.of(correlation, self.gaps)
        return self._unsorted(chain.precision_times(values[..., self.order]))

    def from_noise(self, correlation: Scalar | float, noise: Values) -> Values:
        return self._unsorted(Autoregression.of(correlation, self.gaps).from_noise(noise))


@partial(Kernel, static=1)
def _working_information(part: str, model: Family, eta: Predictors) -> Values:
    """(dμ/dη)² over the variance, for the family's response or an inflation's indicator."""

    def moments(own: Values) -> tuple[Values, Values]:
        law = model
        at: Predictors = {**eta, part: own}
        if part in law.inflation_parts:
            while isinstance(law, Reparameterized):
                at = law.inner(at)
                law = law.family
            assert isinstance(law, Inflated)
            share = xp.exp(law.log_shares(at)[0][law.inflation_parts.index(part)])
            return share, share * (1 - share)
        while isinstance(law, Reparameterized | Inflated):
            at = law.inner(at) if isinstance(law, Reparameterized) else at
            law = law.family
        return law.moments(at)

    (_, variance), (slope, _) = jax.jvp(moments, (eta[part],), (xp.ones_like(eta[part]),))
    found = slope**2 / variance
    return xp.where(found > 1e-100, found, 1e-100)


class _Linearized(NamedTuple):
    scores: Float[Array, "coefficients rows"]
    """Each row's share of the equations."""
    sensitivity: Matrix
    correlations: Float[Array, " regressed"]


class MarginalModel(Dependent):
    """The groups are the rows' series. A dispersion keeps its own score equation."""

    name = "GEE"

    structure: str = static()
    correlation: Scalar | float | None = None
    """For every part, if it is not to be estimated."""

    def units(self, rows: Rows) -> tuple[Codes, int]:
        return rows.context.series, rows.size

    def _partners(self, rows: Rows) -> _Exchangeable | _Serial:
        series = rows.context.series
        if self.structure != "ar1":
            return _Exchangeable(rows.weights, series)
        order = in_time_order(rows)
        gaps = gaps_of(series[order], rows.context.time[order], rows.weights[order] != 0)
        return _Serial(order, gaps)

    def _estimated(
        self, partners: _Exchangeable | _Serial, shares: Values, residuals: Values
    ) -> Array:
        """The mean product of neighbours' residuals, over the mean square."""
        if self.structure == "independence" or self.correlation is not None:
            given = 0.0 if self.correlation is None else self.correlation
            return xp.where(given < partners.least, xp.nan, given)
        pairs, products = (shares @ partners.products(r) for r in (xp.ones_like(shares), residuals))
        found = products / pairs * xp.sum(shares) / (shares @ residuals**2)
        return xp.clip(xp.nan_to_num(found), partners.least, _STRONGEST)

    def linearized(self, rows: Rows, coef: Coefficients) -> _Linearized:
        """The rows are not prepared."""
        law, partners, copies = self.family, self._partners(rows), rows.context.multiplicity
        eta, counted = rows.predictors(law, coef), 1.0 * (rows.weights != 0)
        local = Taylor.of_density(
            law, law.parts, rows.prepared_for(law).replace(weights=counted), eta
        )
        eta = {name: xp.broadcast_to(values, (rows.size,)) for name, values in eta.items()}
        scores, lines, correlations, shares = [], [], [], rows.weights * copies
        for k, part in enumerate(law.parts):
            design = counted[None] if (own := rows.designs[part]) is None else dense(own)
            if part in law.regressed_parts:
                root = xp.where(counted > 0, xp.sqrt(_working_information(part, law, eta)), 1)
                correlations.append(self._estimated(partners, shares, local.first[k] / root))
                design = partners.solve(correlations[-1], design * root * counted) / root
            scores.append(design * rows.weights * local.first[k])
            lines.append(
                [
                    cross_product(design, shares * bend, rows.designs[other])
                    for other, bend in zip(law.parts, local.second[k], strict=True)
                ]
            )
        return _Linearized(xp.concatenate(scores), -xp.block(lines), xp.array(correlations))

    def bread(self, sensitivity: Matrix, independent: Maximum) -> Matrix:
        """Its inverse, over the directions that the independent fit determined."""
        regular, flat = independent.covariance, independent.flat
        held = linear.solve(regular + flat, flat).T
        return linear.solve(regular @ sensitivity + held, regular)

    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], Maximum], max_steps: int
    ) -> Maximum:
        """From the fit of independent rows, whose covariance the result keeps as a yardstick."""
        counted = rows.replace(weights=rows.weights * rows.context.multiplicity)
        independent = maximize(self.family, counted)
        errors = xp.sqrt(xp.diagonal(independent.covariance + independent.flat))
        steps, coef, length, _ = iterate(_Scoring(self, rows, independent, errors, max_steps))
        status = first_status(
            (xp.isnan(length), Status.STALLED), (length > _CLOSE, Status.MAX_STEPS), otherwise=0
        )
        status = xp.where(reached_supremum(independent.status), status, 0)
        return dataclasses.replace(
            independent,
            coef=xp.where(xp.isnan(length), independent.coef, coef),
            loglik=independent.loglik * xp.nan,
            covariance=xp.where(status == 0, independent.covariance, xp.nan),
            status=xp.maximum(status, independent.status),
            steps=independent.steps + steps,
            path=None,
        )

    def influences(self, rows: Rows, maximum: Maximum) -> Float[Array, "coefficients units"]:
        scores, sensitivity, _ = self.linearized(rows, maximum.coef)
        return self.bread(sensitivity, maximum) @ sum_by(scores, *self.units(rows))

    def uniforms(self, key: PRNGKeyArray, rows: Rows) -> Values:
        """From the Gaussian copula of this structure and `correlation`."""
        noise, partners = jax.random.normal(key, (rows.size,)), self._partners(rows)
        return ndtr(
            partners.from_noise(0.0 if self.correlation is None else self.correlation, noise)
        )

    def draws_in_order(self, has_lags: bool) -> bool:
        return False

    def draw_at_once(
        self, key: PRNGKeyArray, rows: Rows, eta: Predictors, given: PyTree
    ) -> tuple[Values, Predictors]:
        return self.family.quantile(self.uniforms(key, rows), eta), eta


class _ScoringState(NamedTuple):
    steps: Int[Array, ""]
    coef: Coefficients
    length: Scalar
    """Of the last full step, in standard errors."""
    share: Scalar
    """How much of a full step is taken."""


@dataclass(frozen=True)
class _Scoring:
    """Damped Newton steps on the equations, with the correlations estimated again in each."""

    model: MarginalModel
    rows: Rows
    independent: Maximum
    errors: Coefficients
    max_steps: int

    def init(self) -> _ScoringState:
        return _ScoringState(xp.int32(0), self.independent.coef, xp.asarray(xp.inf), xp.ones(()))

    def step(self, state: _ScoringState) -> _ScoringState:
        (steps, coef, before, share), copies = state, self.rows.context.multiplicity
        scores, sensitivity, _ = self.model.linearized(self.rows, coef)
        step = self.model.bread(sensitivity, self.independent) @ xp.sum(scores * copies, axis=1)
        length = xp.max(xp.abs(step) / self.errors)
        # The correlations move with the coefficients, which can set up an oscillation.
        share = xp.where(length > 0.9 * before, xp.maximum(share / 2, 1 / 16), share)
        coef = coef + share * step * xp.minimum(1, 3 / length)
        return _ScoringState(steps + 1, coef, length, share)

    def is_running(self, state: _ScoringState) -> Bool[Array, ""]:
        return (state.length > _CLOSE) & (state.steps < self.max_steps)
