"""Classify a `Solution` as an interior maximum or a supremum at infinity."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.compilation.host import on_host
from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import Stacked
from zijax.numerics import loops
from zijax.numerics.arrays import Mask, epsilon
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Matrix, Quadratic, Slope
from zijax.solvers.likelihood import Likelihood
from zijax.solvers.newton import Scalar
from zijax.solvers.solution import Solution, Spectrum
from zijax.solvers.status import Status, first_status, reached_supremum

_FLAT = 1e-5
"""A curvature below this determines nothing."""
_LOST = 1e-8


class Influence(NamedTuple):
    """An estimate errs by `bread` times the rows' scores at `centre`, and by something more."""

    centre: Coefficients
    bread: Matrix
    allowance: Matrix | float
    """The covariance of that something."""


class Smoothing(NamedTuple):
    """What a smoothed fit has beyond a parametric one."""

    df: Scalar
    """The effective number of parameters of the whole model."""
    parameters: Float[Array, " parameters"]
    """Those that say how smooth it is."""
    tried: Float[Array, "candidates parameters+1"] | None
    """If they were chosen from a list: each entry, and then how well it did."""
    influence: Influence | None


class Maximum(Module):
    """The classified result of a fit, in the coordinates of the designs that it was given."""

    coef: Coefficients
    loglik: Scalar
    covariance: Matrix
    """The inverse of the observed information, over the directions that are not flat.

    With `smoothing`, the smoother's own covariance. None if no Hessian was taken.
    """
    flat: Matrix
    """The same over the flat directions: how loosely they hold each coefficient.

    Without a covariance, it is a vector that is 1 for each coefficient that ran off.
    """
    status: Int[Array, ""]
    steps: Int[Array, ""]
    limits: Int[Array, " parts"]
    """For each part, the status that it alone would give."""
    path: Float[Array, " steps"] | None = None
    drift: Coefficients | None = None
    """A flat direction, if there is one: the way that the coefficients were running off."""
    smoothing: Smoothing | None = None
    products: int = static(default=0)
    """How many coefficients follow from the others through a tie, or a penalty holds at 0."""

    @property
    def df(self) -> Scalar | int:
        return self.coef.size - self.products if self.smoothing is None else self.smoothing.df

    @property
    def influence(self) -> Influence:
        own = self.smoothing and self.smoothing.influence
        return own or Influence(self.coef, self.covariance, 0)

    def in_units(self, units: Coefficients) -> "Maximum":
        """For coefficients that are `units` times these."""
        if self.covariance is None:
            return dataclasses.replace(self, coef=units * self.coef)
        squares, smoothing = units * units[:, None], self.smoothing
        if smoothing and (own := smoothing.influence):
            own = Influence(units * own.centre, squares * own.bread, squares * own.allowance)
            smoothing = smoothing._replace(influence=own)
        return dataclasses.replace(
            self,
            coef=units * self.coef,
            covariance=squares * self.covariance,
            flat=squares * self.flat,
            drift=units * xp.asarray(self.drift),
            smoothing=smoothing,
        )

    def undetermined(
        self, gradients: Float[Array | np.ndarray, "functions coefficients"]
    ) -> Bool[Array, " functions"]:
        """Which linear functions of the coefficients move along a flat direction."""
        looseness = ((gradients @ self.flat) * gradients).sum(-1)
        return looseness > 10 * ((gradients @ self.covariance) * gradients).sum(-1)


def invert(
    spectrum: Spectrum, unit: Scalar, is_final: bool = False
) -> tuple[Matrix, Matrix, Matrix]:
    """The regular and flat parts of the inverse information, and the projector on the flat."""
    curvatures, directions = spectrum.curvatures, spectrum.directions
    threshold = max(_FLAT, epsilon(curvatures) ** 0.4)
    is_flat = ~(curvatures > threshold)
    if is_final:
        # Curvatures are relative to the size of huge coefficients. When those have run off, that
        # makes the next direction look curved, although it is lost in the same way.
        is_lost = curvatures < _LOST * xp.sum(directions**2, axis=0)
        is_flat = is_flat | (is_lost & xp.any(is_flat))

    def outer(axes: Matrix, sizes: Array) -> Matrix:
        return xp.matmul(axes * sizes, axes.T, precision="highest")

    inverse = 1 / (unit * xp.maximum(curvatures, 1e-3 * threshold))
    return (
        outer(directions, xp.where(is_flat, 0, inverse)),
        outer(directions, xp.where(is_flat, inverse, 0)),
        outer(spectrum.axes, is_flat.astype(inverse.dtype)),
    )


def along_flat(spectrum: Spectrum, projector: Matrix, vector: Coefficients) -> Coefficients:
    return xp.sum(projector * (spectrum.scale * vector), axis=1) / spectrum.scale


def _sides_seen(block: Rows, model: Family, coef: Coefficients) -> Int[Array, "parts 3"]:
    """Whether a predictor is above zero in some row, below it, and at the edge of its range."""
    eta = block.predictors(model, coef)
    edges = model.at_edge(eta)
    kinds = [[eta[p] > 0, eta[p] <= 0, edges.get(p, False)] for p in model.parts]
    seen = xp.array([[kind & (block.weights != 0) for kind in of] for of in kinds])
    return seen.any(axis=-1).astype(xp.int32)


def _sides(
    likelihood: Likelihood, point: Coefficients, wanted: Bool[Array, ""] | bool
) -> Bool[Array, "3 parts"]:
    """They cost a pass over the rows, which most fits can skip."""
    model, rows, coef = likelihood.model, likelihood.rows, likelihood.coef(point)

    def edges() -> dict[str, Mask]:
        return model.at_edge(rows.predictors(model, coef))

    has_edges = bool(edges() if on_host() else jax.eval_shape(edges))
    unseen = xp.zeros((len(model.parts), 3), xp.int32)
    seen = loops.if_needed(wanted | has_edges, lambda: rows.total(_sides_seen, model, coef), unseen)
    return seen.T > 0


def _limits(
    likelihood: Likelihood, solution: Solution[Quadratic], projector: Matrix
) -> Int[Array, " parts"]:
    model = likelihood.model
    above, below, at_edge = _sides(likelihood, solution.coef, xp.trace(projector) > 1e-2)
    member = np.zeros((len(model.parts), solution.coef.size), projector.dtype)
    for row, span in zip(member, likelihood.spans.values(), strict=True):
        row[span] = 1
    flatness = xp.sum(member * xp.diagonal(projector), axis=1)
    shared = xp.sum(member[:, :, None] * (1 - member[:, None]) * projector**2, axis=(1, 2)) > 1e-2
    unpenalized = member if likelihood.ridge is None else member * (likelihood.ridge == 0)
    unpenalized = unpenalized if likelihood.free is None else unpenalized * likelihood.free
    one_sided = (flatness > unpenalized.sum(axis=1) - 0.5) & ~(above & below)
    boundary = shared | one_sided | ~np.isin(model.parts, model.regressed_parts)
    # A fit that has not gone far along its flat directions is on a ridge, not on its way out.
    way = solution.coef - likelihood.origin
    travelled = xp.sum(projector * way * way[:, None]) > 2.5**2
    return first_status(
        (at_edge, Status.BOUNDARY),
        (flatness < 1e-2, Status.CONVERGED),
        (~travelled, Status.UNIDENTIFIED),
        (boundary, Status.BOUNDARY),
        otherwise=Status.SEPARATION,
    )


def classify(likelihood: Likelihood, solution: Solution[Quadratic]) -> Maximum:
    """Tell an interior maximum from a supremum at infinity, by the flat directions."""
    assert solution.spectrum is not None
    covariance, flat, projector = invert(solution.spectrum, likelihood.unit, is_final=True)
    limits = _limits(likelihood, solution, projector)
    reached = reached_supremum(solution.status)
    # On a ridge nothing ran off, so any direction along it will do.
    on_ridge = xp.any(limits == Status.UNIDENTIFIED.value)
    anywhere = np.sqrt(np.arange(2, solution.coef.size + 2, dtype=projector.dtype))
    if likelihood.free is not None:  # the same direction, however the columns are padded
        anywhere = likelihood.free * xp.sqrt(1 + xp.cumsum(likelihood.free))
    way = xp.where(on_ridge, anywhere, solution.coef - likelihood.origin)
    drift = along_flat(solution.spectrum, projector, way)
    if likelihood.reparameterization is not None:
        jacobian = likelihood.reparameterization.jacobian(solution.coef)
        covariance, flat = (
            xp.multi_dot([jacobian, matrix, jacobian.T], precision="highest")
            for matrix in (covariance, flat)
        )
        drift = xp.sum(jacobian * drift, axis=1)
    return Maximum(
        coef=likelihood.coef(solution.coef),
        loglik=xp.where(solution.status == Status.NOT_FINITE.value, xp.nan, solution.local.value),
        covariance=xp.where(reached, covariance, xp.nan),
        flat=xp.where(reached, flat, 0),
        status=xp.where(reached, xp.max(limits), solution.status),
        steps=solution.steps,
        limits=limits,
        path=solution.path,
        drift=drift,
        products=drift.size - solution.coef.size,
    )


def _with_reference_levels(
    likelihood: Likelihood, local: Slope, flat: Bool[Array, " coefficients"]
) -> Bool[Array, " coefficients"]:
    """A wide factor's reference level runs off as the intercept does, against all the others."""
    for part, span in likelihood.spans.items():
        design = likelihood.rows.designs[part]
        if isinstance(design, Stacked) and len(design.narrow):
            blocks = design.split(np.arange(span.start, span.stop))[1:]
            for levels in (blocks[place] for place in design.factors):
                slope, bend = (xp.abs(v[span.start] - xp.sum(v[levels])) for v in local[1:])
                moved = np.r_[span.start, levels]
                long_step = slope > bend / 2  # that Newton's method would still take
                flat = xp.set_at(flat, moved, flat[moved] | long_step)
    return flat


def classify_without_hessian(likelihood: Likelihood, solution: Solution[Slope]) -> Maximum:
    """Of the ways to run off, it sees only a coefficient alone or a wide factor's level."""
    model, reached = likelihood.model, reached_supremum(solution.status)
    flat = xp.abs(solution.local.diagonal) < _FLAT * likelihood.unit
    flat = reached & _with_reference_levels(likelihood, solution.local, flat)
    some, every = (
        xp.array([test(flat[span]) for span in likelihood.spans.values()])
        for test in (xp.any, xp.all)
    )
    single = np.array([not isinstance(likelihood.rows.designs[p], Stacked) for p in model.parts])
    regressed = np.isin(model.parts, model.regressed_parts)
    limits = first_status(
        (_sides(likelihood, solution.coef, False)[2], Status.BOUNDARY),
        (~some, Status.CONVERGED),
        ((every & single) | ~regressed, Status.BOUNDARY),
        otherwise=Status.SEPARATION,
    )
    status = xp.where(reached, xp.max(limits), solution.status)
    coef, loglik = solution.coef, solution.local.value
    return Maximum(coef, loglik, None, 1.0 * flat, status, solution.steps, limits)  # type: ignore[arg-type]
