"""Damped Newton ascent, with a trust radius for each eigendirection of the information.

Where the function curves down and the Newton step is short, that step is taken. Where it is
flat or curves up, the step goes uphill to the radius. So an indefinite Hessian needs no second
algorithm, and a coefficient that runs off to infinity does not hold back the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
from jaxtyping import Bool, Float, Int

from zijax.compilation.host import on_host
from zijax.compilation.target import current_target, runs_long
from zijax.models.rows import Coefficients
from zijax.numerics import linear, loops
from zijax.numerics.arrays import choose, epsilon
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic
from zijax.solvers.iteration import iterate
from zijax.solvers.solution import Solution, Spectrum
from zijax.solvers.status import RUNNING, Status, first_status

Scalar = Float[Array, ""]
Memory = TypeVar("Memory")

MAX_STEPS = 300
_FIRST_RADIUS = 2.0


class Proposal(NamedTuple):
    step: Coefficients
    gain: Scalar
    length: Scalar


def _step_scale(coef: Coefficients) -> Coefficients:
    """Steps are measured in these units, in which a huge coefficient moves by shares of itself."""
    return 1 / xp.maximum(1, xp.abs(coef) / 30)


def _scaled(
    information: Matrix, coef: Coefficients, unit: Scalar | float
) -> tuple[Matrix, Coefficients]:
    # Huge curvatures are capped: their rounding would drown the small ones that reveal a boundary.
    largest = 2e-9 / epsilon(coef) if epsilon(coef) < 1e-10 else 1e2
    scale = xp.maximum(
        _step_scale(coef),
        xp.sqrt(xp.abs(xp.diagonal(information)) / (unit * largest)),
    )
    return information / (unit * scale * scale[:, None]), scale


def decompose(information: Matrix, coef: Coefficients, unit: Scalar | float) -> Spectrum:
    """`unit` is the weight of a typical row, in which curvatures are then measured."""
    matrix, scale = _scaled(information, coef, unit)
    curvatures, axes = linear.eigh(matrix)
    return Spectrum(curvatures, axes, scale)


def _spectrum_for_step(
    local: Quadratic, coef: Coefficients, unit: Scalar | float, radius: Scalar | float
) -> Spectrum:
    """A short Newton step on a well-curved function is the same along any conjugate axes.

    Those cost a fraction of the eigenvectors, which every other step needs.
    """
    is_worth_it = not on_host() and (runs_long() or not current_target().is_cpu)
    if not (is_worth_it and 1 < coef.size <= linear.SMALL_SIZE):
        return decompose(local.information, coef, unit)
    matrix, scale = _scaled(local.information, coef, unit)
    curvatures, axes = linear.conjugate_axes(matrix)
    lengths = xp.abs(xp.sum((local.gradient / (unit * scale))[:, None] * axes, axis=0)) / curvatures
    # The axes change a step's measured length, so it must be too short to widen the radius.
    is_plain = xp.all(curvatures > 0.5) & (3 * xp.sum(lengths) < xp.minimum(radius, 8))
    curvatures, axes = loops.if_needed(~is_plain, lambda: linear.eigh(matrix), (curvatures, axes))
    return Spectrum(curvatures, axes, scale)


def _propose(
    coef: Coefficients,
    gradient: Coefficients,
    spectrum: Spectrum,
    radius: Scalar | float,
    stretch: Scalar | float,
    tolerance: Scalar,
) -> tuple[Proposal, Scalar]:
    """A step, and the gain still to be had within an ordinary radius."""
    curvatures, directions = spectrum.curvatures, spectrum.directions
    slopes = xp.sum(gradient[:, None] * directions, axis=0)
    resolution = 8 * epsilon(slopes) * xp.max(xp.abs(curvatures))
    curvatures = xp.where(xp.abs(curvatures) > resolution, curvatures, 0)
    per_step = xp.rsqrt(xp.sum((directions * _step_scale(coef)[:, None]) ** 2, axis=0))
    # A direction that rounding has flattened keeps to the short steps of the capped scale.
    per_step = xp.where(curvatures > 0, per_step, 1)
    radius = radius * per_step
    newton = xp.where(curvatures > 0, xp.abs(slopes) / curvatures, xp.inf)

    def gains(lengths: Array) -> Array:
        return lengths * (xp.abs(slopes) - 0.5 * curvatures * lengths)

    available = gains(xp.minimum(newton, _FIRST_RADIUS * per_step))
    # Along a ridge there is nothing to gain, and moving would only follow rounding errors.
    idle = (newton > 0.01) & (available < 0.1 * tolerance / slopes.size)
    lengths = xp.where(idle, 0, xp.minimum(newton, radius))
    expected = gains(lengths)
    in_tail = ((curvatures < 1) | (expected > 1e6)) & (expected > 0.05 * xp.max(expected))
    lengths = xp.where(in_tail, xp.minimum(stretch * lengths, radius), lengths)
    step = xp.sum(directions * xp.where(slopes < 0, -lengths, lengths), axis=1)
    return Proposal(step, xp.sum(expected), xp.max(lengths / per_step)), xp.sum(available)


class ConvergenceCheck(NamedTuple):
    spectrum: Spectrum
    proposal: Proposal
    is_flat: Bool[Array, ""]
    """Nothing that matters is left to gain nearby."""
    steady: Bool[Array, ""]
    """The last step hardly changed the curvature."""


def _least_gain(like: Array) -> float:
    return epsilon(like) ** 0.64  # 1e-10 in float64


def check_convergence(
    local: Quadratic,
    before: Quadratic,
    coef: Coefficients,
    unit: Scalar | float,
    radius: Scalar | float = _FIRST_RADIUS,
    stretch: Scalar | float = 1.0,
    least_gain: Scalar | float | None = None,
) -> ConvergenceCheck:
    """Newton's next step, and the two conditions that together mean convergence."""
    eps, spectrum = epsilon(coef), _spectrum_for_step(local, coef, unit, radius)
    rounding = xp.minimum(0.1 * eps * xp.abs(local.value) / unit, 1e-6)
    tolerance = xp.maximum(_least_gain(coef) if least_gain is None else least_gain, rounding)
    proposal, available = _propose(
        coef, local.gradient / unit, spectrum, radius, stretch, tolerance
    )
    # With huge counts, rounding keeps the gain above any tolerance once the steps are tiny.
    settled = (proposal.length < xp.minimum(eps**0.38, 0.5 * radius)) & (available < 1e-4)
    # One wild row can lend its curvature to a direction, and hide what is left to gain there.
    # That curvature decays from step to step, whereas at a maximum it stays.
    now, earlier = (xp.diagonal(q.information) / unit for q in (local, before))
    same = xp.abs(now - earlier) <= 0.1 * xp.abs(now) + 1e-3 * spectrum.scale**2
    return ConvergenceCheck(spectrum, proposal, (available < tolerance) | settled, xp.all(same))


def not_started(start: Coefficients) -> Solution[Quadratic]:
    """A loop's first state. The loop evaluates the start too, to compile the objective once."""
    vector, matrix = xp.zeros_like(start), xp.zeros((start.size, start.size), start.dtype)
    local = Quadratic(xp.full((), -xp.inf, start.dtype), vector, matrix)
    return Solution(start, local, xp.int32(-1), xp.int32(RUNNING), Spectrum(vector, matrix, vector))


class _TrustRegionState(NamedTuple):
    best: Solution[Quadratic]
    proposal: Proposal
    radius: Scalar
    stretch: Scalar
    """What multiplies the step along a direction that leads to an asymptote."""
    steady: Bool[Array, ""] | bool
    may_stop: Bool[Array, ""] | bool
    """False while a maximum must still be confirmed by one more evaluation."""


@dataclass(frozen=True)
class _Newton(Generic[Memory]):
    objective: Callable[[Coefficients, Memory], tuple[Quadratic, Memory]]
    start: Coefficients
    memory: Memory
    max_steps: Int[Array, ""] | int
    unit: Scalar | float
    confirm: bool
    least_gain: Scalar | float
    is_confirmed: Bool[Array, ""] | bool
    eps: float
    rounding: float

    def init(self) -> _TrustRegionState:
        zero = xp.zeros((), self.start.dtype)
        stay = Proposal(xp.zeros_like(self.start), zero, zero)
        nothing = not_started(self.start)._replace(memory=self.memory)
        return _TrustRegionState(
            nothing, stay, zero + _FIRST_RADIUS, zero + 1, False, not self.confirm
        )

    def step(self, state: _TrustRegionState) -> _TrustRegionState:
        best, proposal, radius, stretch, steady, may_stop = state
        unit, eps, least_gain = self.unit, self.eps, self.least_gain
        trial = best.coef + proposal.step
        local, kept = self.objective(trial, best.memory)
        finite, gain = local.finite, (local.value - best.local.value) / unit
        noise = eps**0.8 * xp.abs(local.value) / unit + 0.1 * least_gain + self.rounding / unit
        accepted = finite & (gain >= -noise)
        coef, local, kept = choose(
            accepted, (trial, local, kept), (best.coef, best.local, best.memory)
        )

        first = best.steps < 0
        ratio = xp.where(first | (proposal.gain < noise), 1, gain / proposal.gain)
        poor = ~accepted | (ratio < 0.1)
        grown = xp.where(ratio > 0.5, 3 * proposal.length, proposal.length)
        radius = xp.where(poor, proposal.length / 4, xp.maximum(grown, xp.minimum(radius, 8)))
        # Towards an asymptote Newton creeps by one unit a step and gains more than it expected.
        stretch = xp.where(accepted & (ratio > 1.15), xp.minimum(2 * stretch, 4), 1)

        check = check_convergence(local, best.local, coef, unit, radius, stretch, least_gain)
        steady, steps = (
            xp.where(accepted, check.steady | (first & self.is_confirmed), steady),
            best.steps + 1,
        )
        arrived = steady & check.is_flat
        done = arrived & (may_stop | (steps >= self.max_steps) | (check.proposal.length < eps**0.6))
        status = first_status(
            (first & ~finite, Status.NOT_FINITE),
            (done, Status.CONVERGED),
            (radius * xp.max(check.spectrum.scale) < eps**0.7, Status.STALLED),
            (steps >= self.max_steps, Status.MAX_STEPS),
            otherwise=RUNNING,
        )
        best = Solution(coef, local, steps, status, check.spectrum, memory=kept)
        return _TrustRegionState(best, check.proposal, radius, stretch, steady, may_stop | arrived)

    def is_running(self, state: _TrustRegionState) -> Bool[Array, ""]:
        return state.best.status == RUNNING


def maximize(
    objective: Callable[[Coefficients], Quadratic],
    start: Coefficients,
    max_steps: Int[Array, ""] | int = MAX_STEPS,
    unit: Scalar | float = 1.0,
    confirm: bool = False,
    least_gain: Scalar | float | None = None,
    is_confirmed: Bool[Array, ""] | bool = False,
    rounding: float = 0.0,
) -> Solution[Quadratic]:
    """From `start`, in coordinates where a step of 1 changes a predictor by about 1.

    The status is CONVERGED when no nearby point is higher, whether or not that is at infinity.
    The information is then that of a point up to 1e-5 standard errors away; `confirm` spends
    one more evaluation to close that gap.

    `is_confirmed` says that another run ended at `start`, so that one evaluation can suffice.
    `rounding` is the error of an ill-conditioned objective's value, which may hide a small gain.
    """

    def without_memory(coef: Coefficients, _: None) -> tuple[Quadratic, None]:
        return objective(coef), None

    return maximize_with_memory(
        without_memory, start, None, max_steps, unit, confirm, least_gain, is_confirmed, rounding
    )


def maximize_with_memory(
    objective: Callable[[Coefficients, Memory], tuple[Quadratic, Memory]],
    start: Coefficients,
    memory: Memory,
    max_steps: Int[Array, ""] | int,
    unit: Scalar | float,
    confirm: bool = False,
    least_gain: Scalar | float | None = None,
    is_confirmed: Bool[Array, ""] | bool = False,
    rounding: float = 0.0,
) -> Solution[Quadratic]:
    """As `maximize`, for an objective that solves an inner problem from a warm start.

    It is given the `memory` of the best point so far, and returns its own as well. Its value is
    then less exact, and may need a larger `least_gain` than the default of 1e-10.
    """
    eps, least_gain = epsilon(start), _least_gain(start) if least_gain is None else least_gain
    newton = _Newton(
        objective, start, memory, max_steps, unit, confirm, least_gain, is_confirmed, eps, rounding
    )
    with jax.named_scope("newton"):  # by which its loop is found in a compiled program
        end = iterate(newton)
    best, proposal = end.best, end.proposal
    # The last Newton step needs no check, and squares the error of the coefficients.
    polish = (best.status == Status.CONVERGED.value) & (proposal.length < 0.01)
    return best._replace(coef=xp.where(polish, best.coef + proposal.step, best.coef))
