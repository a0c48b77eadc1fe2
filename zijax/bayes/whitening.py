"""Coordinates in which the posterior is roughly standard normal, from the penalized fit."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from zijax.bayes.density import Density, UnconstrainedPoint
from zijax.bayes.priors import Scalar, Vector
from zijax.compilation.jit import quick_jit
from zijax.numerics import linear
from zijax.numerics.arrays import Predictors
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic, column_sums
from zijax.solvers.newton import maximize
from zijax.solvers.taylor import Taylor

Standard = dict[str, Vector]
"""Under "top" the coefficients and the hypers, and under "latent" the rest."""


class Whitened(NamedTuple):
    density: Density
    centre: UnconstrainedPoint
    root: Float[Array, "free free"]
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
        return {name: jnp.zeros(size) for name, size in sizes.items() if size}

    def log_density(self, standard: Standard) -> Scalar:
        return self.density(self.point(standard))

    @property
    def log_volume(self) -> float:
        return np.linalg.slogdet(self.root)[1] + np.sum(np.log(self.hyper_scales))


def _quadratic(function: Callable[[Vector], Scalar], at: Vector) -> Quadratic:
    (value, gradient), change = jax.linearize(jax.value_and_grad(function), at)
    hessian = lax.map(lambda move: change(move)[1], jnp.eye(at.size))
    return Quadratic(value, gradient, -(hessian + hessian.T) / 2)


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

    return jax.jit(jax.linearize(jax.grad(quadratic_model), centre)[1])


@quick_jit
def whiten(density: Density, coef: Vector, hypers: Vector, units: Vector) -> Whitened:
    """From rough values, by the posterior mode at these hypers and without latent effects."""
    likelihood, coefficient = density.likelihood.prepared(), density.coefficient
    historical = density.historical and density.historical.prepared_for(likelihood.model)
    density = dataclasses.replace(density, likelihood=likelihood, historical=historical)
    latent = jnp.zeros(sum(component.size for component in likelihood.components))
    start = UnconstrainedPoint(
        coefficient.prior.unconstrain(coef), density.hyper_prior.unconstrain(hypers), latent
    )
    density, curvatures = _tuned(density, start)

    # Newton's method wants coordinates in which a step of 1 changes a predictor by about 1.
    slopes = jax.jacfwd(lambda raw: density.realize(start._replace(coef=raw))[0].coef)(start.coef)
    slopes = slopes[coefficient.places] / units[coefficient.places, None]
    basis = linear.solve(slopes, jnp.eye(coef.size))

    def at(move: Vector) -> UnconstrainedPoint:
        return start._replace(coef=start.coef + basis @ move)

    found = maximize(
        lambda move: _quadratic(lambda m: density(at(m)), move), 0 * coef, 100, least_gain=1e-4
    )
    centre, information = at(found.coef), found.local.information
    latent_slopes, scales = jnp.zeros((coef.size, latent.size)), jnp.ones_like(hypers)
    if latent.size or hypers.size:
        times, nothing = (
            _hessian_product(density, centre, curvatures),
            jax.tree.map(jnp.zeros_like, centre),
        )
        second_derivatives = lax.map(
            lambda move: times(nothing._replace(hypers=move)).hypers @ move, jnp.eye(hypers.size)
        )
        scales = lax.rsqrt(jnp.maximum(jnp.abs(second_derivatives), 4))
    if latent.size:

        def among_latent(move: Vector) -> Vector:
            return times(nothing._replace(latent=move)).latent

        def eliminated(direction: Vector) -> tuple[Vector, Vector]:
            move = nothing._replace(coef=direction)
            own = -jax.scipy.sparse.linalg.cg(
                among_latent, times(move).latent, tol=1e-8, maxiter=500
            )[0]
            return times(move._replace(latent=own)).coef @ basis, own

        information, latent_slopes = lax.map(eliminated, basis.T)
        latent_slopes = slopes.T @ latent_slopes
    sizes, axes = linear.eigh((information + information.T) / 2)
    root = basis @ axes * lax.rsqrt(jnp.maximum(jnp.abs(sizes), 0.05))
    return Whitened(density, centre, root, scales, latent_slopes)
