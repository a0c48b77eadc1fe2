"""Coordinates in which the posterior is roughly standard normal, from the penalized fit."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from zijax.bayes.density import Density, UnconstrainedPoint
from zijax.bayes.priors import Scalar, Vector
from zijax.compilation.host import host
from zijax.compilation.jit import quick_jit
from zijax.numerics import linear
from zijax.numerics.arrays import Predictors
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic, column_sums
from zijax.solvers.newton import maximize
from zijax.solvers.taylor import Taylor

Square = Float[Array, "free free"]
Standard = dict[str, Vector]
"""Under "top" the coefficients and the hypers, and under "latent" the rest."""

_MOST_CONJUGATE_STEPS = 500
_PROBES, _PROBE_SPREAD = 64, 1.5


class Whitened(NamedTuple):
    density: Density
    centre: UnconstrainedPoint
    root: Square
    hyper_scales: Vector
    latent_slopes: Float[Array, "free latent"]
    """How the latent values move with the coefficients, as group effects do with an intercept."""

    def point(self, standard: Standard) -> UnconstrainedPoint:
        move, hypers = (
            self.root @ standard["top"][: len(self.root)],
            standard["top"][len(self.root) :],
        )
        latent = standard.get("latent", 0) + move @ self.latent_slopes
        return UnconstrainedPoint(
            self.centre.coef + move, self.centre.hypers + self.hyper_scales * hypers, latent
        )

    def zeros(self) -> Standard:
        sizes = {
            "top": len(self.root) + len(self.hyper_scales),
            "latent": self.latent_slopes.shape[1],
        }
        return {name: xp.zeros(size) for name, size in sizes.items() if size}

    def log_density(self, standard: Standard) -> Scalar:
        return self.density(self.point(standard))

    def log_density_and_gradient(self, standard: Standard) -> tuple[Scalar, Standard]:
        """On the host, by the program that found the centre."""
        point = self.point(standard)
        value, slope, _ = jax.device_get(derivatives(self.density, point, 0 * point.coef))
        by_coef = (slope.coef + self.latent_slopes @ slope.latent) @ self.root
        gradient = {"top": np.r_[by_coef, self.hyper_scales * slope.hypers], "latent": slope.latent}
        return value, {name: gradient[name] for name in standard}

    def is_nearly_normal(self) -> bool:
        """Whether the log density stays within 1 of a standard normal's, well into the tails.

        The coefficient of a level with fewer than about 50 events is too skewed to pass.
        """
        if self.centre.hypers.size or self.centre.latent.size:
            return False

        def excess(top: Vector) -> float:
            return float(self.log_density_and_gradient({"top": top})[0] + top @ top / 2)

        probes = np.random.default_rng(0).normal(0, _PROBE_SPREAD, (_PROBES, len(self.root)))
        with host():
            at_mode = excess(0 * probes[0])
            return all(abs(excess(probe) - at_mode) < 1 for probe in probes)

    @property
    def log_volume(self) -> float:
        return np.linalg.slogdet(self.root)[1] + np.sum(np.log(self.hyper_scales))


def _tuned(density: Density, start: UnconstrainedPoint) -> tuple[Density, Predictors]:
    """The density with its `tuning` set, and the size of each row's second derivatives."""
    likelihood, law, coefficient = (
        density.likelihood,
        density.likelihood.dependence.family,
        density.coefficient,
    )
    coef = coefficient.realize(
        start.coef, jnp.ones(density.widths[0]), 0, likelihood.model, likelihood.rows
    )[0]
    local = Taylor.of(
        likelihood.log_density, law.parts, likelihood.rows, likelihood.rows.predictors(law, coef)
    )
    curvatures = {part: jnp.abs(local.second[k][k]) for k, part in enumerate(law.parts)}
    information = jnp.zeros(len(coef))
    for part, span in likelihood.rows.spans(law).items() if coefficient.penalized else ():
        squares = jax.tree.map(jnp.square, likelihood.rows.designs[part])
        information = information.at[span].set(column_sums(squares, curvatures[part]))
    tuning = [
        c.tune(context, curvatures)
        for c, context in zip(likelihood.components, likelihood.contexts, strict=True)
    ]
    return dataclasses.replace(
        density, tuning=(information[coefficient.penalized_places], *tuning)
    ), curvatures


def _hessian_product(
    density: Density, centre: UnconstrainedPoint, curvatures: Predictors
) -> Callable[[UnconstrainedPoint], UnconstrainedPoint]:
    """Multiplies by minus the Hessian, with the rows' curvatures made positive."""
    likelihood, fixed = (
        density.likelihood,
        density.likelihood.predictors(density.realize(centre)[0]),
    )

    def quadratic_model(point: UnconstrainedPoint) -> Scalar:
        draw, log_prior = density.realize(point)
        eta = likelihood.predictors(draw)
        return (
            sum(jnp.sum(v * (eta[p] - fixed[p]) ** 2) for p, v in curvatures.items()) / 2
            - log_prior
        )

    return jax.linearize(jax.grad(quadratic_model), centre)[1]


@quick_jit
def _prepared(
    density: Density, coef: Vector, hypers: Vector
) -> tuple[Density, UnconstrainedPoint, Predictors, Square]:
    """With the start, the rows' curvatures there, and the coefficients' slopes by raw ones."""
    likelihood, coefficient = density.likelihood.prepared(), density.coefficient
    historical = density.historical and density.historical.prepared_for(likelihood.model)
    density = dataclasses.replace(density, likelihood=likelihood, historical=historical)
    latent = jnp.zeros(sum(component.size for component in likelihood.components))
    start = UnconstrainedPoint(
        coefficient.prior.unconstrain(coef), density.hyper_prior.unconstrain(hypers), latent
    )
    if likelihood.components or coefficient.penalized or hypers.size:
        density, curvatures = _tuned(density, start)
    else:  # nothing needs them, and they are slow to compile
        density, curvatures = dataclasses.replace(density, tuning=(jnp.zeros(0),)), {}
    slopes = jax.jacfwd(lambda raw: density.realize(start._replace(coef=raw))[0].coef)(start.coef)
    return density, start, curvatures, slopes[coefficient.places]


@quick_jit
def derivatives(
    density: Density, point: UnconstrainedPoint, move: Vector
) -> tuple[Scalar, UnconstrainedPoint, Vector]:
    """The log posterior, its gradient, and its Hessian by the coefficients times `move`."""

    def at(coef: Vector) -> tuple[Scalar, UnconstrainedPoint]:
        return jax.value_and_grad(density)(point._replace(coef=coef))

    (value, gradient), (_, change) = jax.jvp(at, (point.coef,), (move,))
    return value, gradient, change.coef


class _Elimination(NamedTuple):
    steps: Int[Array, ""] | int
    latent: Vector
    product: UnconstrainedPoint
    """Of the whole move so far. Its latent part is minus the residual."""
    direction: UnconstrainedPoint
    square: Scalar | float
    """Of the residual."""
    enough: Scalar | float


def _eliminated(
    times: Callable[[UnconstrainedPoint], UnconstrainedPoint],
    move: UnconstrainedPoint,
    most_steps: Int[Array, ""],
) -> tuple[Vector, UnconstrainedPoint]:
    """The latent values that follow a move, by conjugate gradients, and the product of both.

    The move itself is the loop's first step, since XLA would compile each call of `times` apart.
    """
    nothing = jax.tree.map(jnp.zeros_like, move)

    def step(last: _Elimination) -> _Elimination:
        is_first, along, change = last.steps == 0, last.direction.latent, times(last.direction)
        length = jnp.where(is_first, 1, last.square / (along @ change.latent))
        product = jax.tree.map(lambda old, new: old + length * new, last.product, change)
        square = product.latent @ product.latent
        direction = nothing._replace(latent=square / last.square * along - product.latent)
        enough = jnp.where(is_first, 1e-16 * square, last.enough)
        latent = last.latent + length * along
        return _Elimination(last.steps + 1, latent, product, direction, square, enough)

    def is_running(last: _Elimination) -> Bool[Array, ""]:
        return (last.square > last.enough) & (last.steps <= most_steps)

    end = lax.while_loop(is_running, step, _Elimination(0, nothing.latent, nothing, move, 1.0, 0.0))
    return end.latent, end.product


@quick_jit
def _given_latent(
    density: Density, centre: UnconstrainedPoint, curvatures: Predictors, basis: Square
) -> tuple[Vector, Square | None, Float[Array, "free latent"]]:
    """The hypers' scales. If there are latent values, also the information that the coefficients
    have without them, and how they move along each column of the basis."""
    times, hypers = _hessian_product(density, centre, curvatures), centre.hypers.size
    count = hypers + (len(basis) if centre.latent.size else 0)

    def along(index: Int[Array, ""]) -> tuple[Vector, UnconstrainedPoint]:
        """A hyper alone, or else a column of the basis with the latent values that follow it."""
        unit = (jnp.arange(hypers + len(basis)) == index).astype(basis.dtype)
        move = UnconstrainedPoint(basis @ unit[hypers:], unit[:hypers], 0 * centre.latent)
        return _eliminated(times, move, (index >= hypers) * _MOST_CONJUGATE_STEPS)

    moves, products = lax.map(along, jnp.arange(count))
    scales = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diagonal(products.hypers)), 4))
    if not centre.latent.size:
        return scales, None, jnp.zeros((len(basis), 0))
    return scales, products.coef[hypers:] @ basis, moves[hypers:]


def whiten(density: Density, coef: Vector, hypers: Vector, units: Vector) -> Whitened:
    """From rough values, by the posterior mode at these hypers and without latent effects.

    The host drives the search, so that only the density's derivatives are compiled.
    """
    places = density.coefficient.places
    density, start, curvatures, slopes = _prepared(density, coef, hypers)
    start, slopes = jax.device_get(start), np.asarray(slopes) / np.asarray(units)[places, None]
    with host():
        # Newton's method wants coordinates in which a step of 1 changes a predictor by about 1.
        basis = linear.solve(slopes, np.eye(coef.size))

        def at(move: Vector) -> UnconstrainedPoint:
            return start._replace(coef=start.coef + basis @ move)

        def expansion(move: Vector) -> Quadratic:
            point = at(move)
            found = jax.device_get([derivatives(density, point, column) for column in basis.T])
            hessian = np.array([change for _, _, change in found]) @ basis
            return Quadratic(found[0][0], found[0][1].coef @ basis, -(hessian + hessian.T) / 2)

        mode = maximize(expansion, np.zeros(coef.size), 100, least_gain=1e-4)
        centre, information = at(mode.coef), mode.local.information
        scales, moves = np.zeros(0), np.zeros((coef.size, 0))
        if start.latent.size or hypers.size:
            scales, own, moves = jax.device_get(_given_latent(density, centre, curvatures, basis))
            information = information if own is None else own
        sizes, axes = linear.eigh(information)
        root = basis @ axes / np.sqrt(np.maximum(np.abs(sizes), 0.05))
    return Whitened(density, centre, root, scales, slopes.T @ moves)
