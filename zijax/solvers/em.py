"""EM for any mixture of point masses and a family, with Louis' information.

The missing datum is each row's source. With one value this is Lambert's (1992) algorithm, and
with several the multi-point one. Where the family has a dispersion, the M-step is two
conditional maximizations (ECM; Meng and Rubin, 1993).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, PyTree

from zijax.families.base import Family
from zijax.families.kernels import Kernel
from zijax.models.rows import Coefficients, Rows
from zijax.models.wrapper import Wrapper
from zijax.numerics import loops
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.special import logistic_terms
from zijax.numerics.types import Array
from zijax.solvers.acceleration import squarem
from zijax.solvers.derivatives import Matrix, Quadratic, expand, sum_rows
from zijax.solvers.iteration import iterate
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.newton import Scalar, check_convergence, maximize, not_started
from zijax.solvers.row_derivatives import RowDerivatives, row_derivatives
from zijax.solvers.solution import Solution
from zijax.solvers.status import RUNNING, Status, first_status

_M_STEPS = 30


class Sources(NamedTuple):
    """The posterior probabilities of a row's two possible sources."""

    inflation: Values
    family: Values


@Kernel
def sources(model: Family, prepared: PyTree, eta: Predictors) -> Sources:
    from_inflation, from_family = model.log_joint(prepared, eta)
    return Sources(*logistic_terms(from_inflation - from_family)[:2])


class _Completed(Wrapper):
    """The expected complete-data log-likelihood, of a response that comes with its sources."""

    def log_density(self, prepared: tuple[PyTree, Sources], eta: Predictors) -> Values:
        inflation, family = (
            xp.where(share > 0, share * log_joint, 0)
            for share, log_joint in zip(
                prepared[1], self.family.log_joint(prepared[0], eta), strict=True
            )
        )
        return inflation + family


def _e_step(rows: Rows, model: Family, coef: Coefficients) -> Rows:
    posterior = sources(model, rows.response, rows.predictors(model, coef))
    return rows.replace(response=(rows.response, posterior))


@Kernel
def _log_odds_derivatives(model: Family, prepared: PyTree, eta: Predictors) -> RowDerivatives:
    """Of the posterior log-odds that a row was inflated."""
    return row_derivatives(
        lambda y, eta: xp.subtract(*model.log_joint(y, eta)), model.parts, prepared, eta
    )


def louis(model: Family, rows: Rows, coef: Coefficients) -> tuple[Matrix, Matrix]:
    """The complete and the missing information of prepared rows (Louis, 1982).

    The missing information is the posterior variance of the complete-data score.
    """
    completed = _e_step(rows, model, coef)

    def missing(block: Rows) -> Matrix:
        prepared, posterior = block.response
        _, gaps, pairs = _log_odds_derivatives(model, prepared, block.predictors(model, coef))
        spread = posterior.inflation * posterior.family
        products = {(a, b): xp.where(spread > 0, spread * gaps[a] * gaps[b], 0) for a, b in pairs}
        return sum_rows(block, {part: gaps[part] for part in model.parts}, products)[1]

    return expand(_Completed(model), completed, coef).information, completed.total(missing)


def _em_step(likelihood: Likelihood, point: Coefficients) -> Coefficients:
    model, unit = likelihood.model, likelihood.unit
    rows = likelihood.rows.mapped(_e_step, model, likelihood.coef(point))
    completed = likelihood.replace(model=_Completed(model), rows=rows)
    first = np.zeros(point.size, point.dtype)
    for part, span in likelihood.spans.items():
        first[span] = part in model.regressed_parts
    blocks = np.stack([first, 1 - first])
    if isinstance(likelihood.free, np.ndarray):  # a block that is wholly held needs no step
        blocks = blocks * likelihood.free
    blocks = blocks[blocks.any(axis=1)] * (1 if likelihood.free is None else likelihood.free)

    def maximize_over(point: Coefficients, free: Coefficients) -> tuple[Coefficients, None]:
        return maximize(completed.replace(free=free), point, _M_STEPS, unit).coef, None

    return loops.scan(maximize_over, point, blocks)[0]


class _EMState(NamedTuple):
    solution: Solution[Quadratic]
    longest: Scalar
    """The limit on the next extrapolation."""


@dataclass(frozen=True)
class _EM:
    likelihood: Likelihood
    start: Coefficients
    max_steps: int
    accelerate: bool
    unit: Scalar

    def init(self) -> _EMState:
        path = xp.full(self.max_steps + 1, xp.nan, self.start.dtype)
        return _EMState(not_started(self.start)._replace(path=path), xp.ones((), self.start.dtype))

    def _update(self, coef: Coefficients) -> tuple[Coefficients, Scalar]:
        coef = _em_step(self.likelihood, coef)
        return coef, self.likelihood.value(coef)

    def step(self, state: _EMState) -> _EMState:
        last, longest = state
        first = last.steps < 0
        coef, longest = loops.cond(
            first,
            lambda: (last.coef, longest),
            lambda: (
                squarem(self._update, last.coef, longest)[::2]
                if self.accelerate
                else (self._update(last.coef)[0], longest)
            ),
        )
        local, steps = self.likelihood(coef), last.steps + 1
        check = check_convergence(local, last.local, coef, self.unit)
        status = first_status(
            (~local.finite, Status.NOT_FINITE),
            (check.steady & check.is_flat, Status.CONVERGED),
            (~first & xp.all(coef == last.coef), Status.STALLED),
            (steps >= self.max_steps, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        path = xp.set_at(last.path, steps, local.value)
        return _EMState(Solution(coef, local, steps, status, check.spectrum, path), longest)

    def is_running(self, state: _EMState) -> Bool[Array, ""]:
        return state.solution.status == RUNNING


def expectation_maximization(
    likelihood: Likelihood, start: Coefficients, max_steps: int, accelerate: bool
) -> Solution[Quadratic]:
    """It ends by the test that ends Newton's method."""
    return iterate(_EM(likelihood, start, max_steps, accelerate, likelihood.unit)).solution
