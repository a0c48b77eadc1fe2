"""Coordinates in which the posterior is roughly standard normal, from the penalized fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from zijax.bayes.density import Density, Point, Scalar
from zijax.bayes.priors import Vector
from zijax.compilation.jit import quick_jit
from zijax.models.dependent import law_of
from zijax.numerics import linear
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic, column_sums
from zijax.solvers.newton import maximize
from zijax.solvers.taylor import Taylor

Standard = dict[str, Vector]
"""Under "top" the coefficients and the hypers, and under "latent" the rest."""


class Whitened(NamedTuple):
    density: Density
    centre: Point
    root: Float[Array, "free free"]
    hyper_scales: Vector
    following: Float[Array, "free latent"]
    """How the latent values move with the coefficients, as group effects do with an intercept."""

    def point(self, standard: Standard) -> Point:
        move, hypers = (
            self.root @ standard["top"][: len(self.root)],
            standard["top"][len(self.root) :],
        )
        latent = standard.get("latent", 0) + move @ self.following
        return Point(
            self.centre.coef + move, self.centre.hypers + self.hyper_scales * hypers, latent
        )

    def zeros(self) -> Standard:
        sizes = {"top": len(self.root) + len(self.hyper_scales), "latent": self.following.shape[1]}
        return {name: jnp.zeros(size) for name, size in sizes.items() if size}

    def log_density(self, standard: Standard) -> Scalar:
        return self.density(self.point(standard))

    @property
    def log_volume(self) -> Any:
        return np.linalg.slogdet(self.root)[1] + np.sum(np.log(self.hyper_scales))


def _quadratic(function: Callable[[Vector], Scalar], at: Vector) -> Quadratic:
    (value, gradient), change = jax.linearize(jax.value_and_grad(function), at)
    hessian = lax.map(lambda move: change(move)[1], jnp.eye(at.size))
    return Quadratic(value, gradient, -(hessian + hessian.T) / 2)


def _tuned(density: Density, start: Point) -> tuple[Density, dict[str, Any]]:
    """With the size of each row's second derivatives."""
    scene, law, coefficient = density.scene, law_of(density.scene.model), density.coefficient
    coef = coefficient.realize(start.coef, jnp.ones(density.widths[0]), 0, scene.model, scene.rows)[
        0
    ]
    local = Taylor.of(scene.log_density, law.parts, scene.rows, scene.rows.predictors(law, coef))
    curvatures = {part: jnp.abs(local.second[k][k]) for k, part in enumerate(law.parts)}
    information = jnp.zeros(len(coef))
    for part, span in scene.rows.spans(law).items() if coefficient.penalized else ():
        squares = jax.tree.map(jnp.square, scene.rows.designs[part])
        information = information.at[span].set(column_sums(squares, curvatures[part]))
    tuning = [
        c.tune(context, curvatures)
        for c, context in zip(scene.components, scene.contexts, strict=True)
    ]
    return dataclasses.replace(
        density, tuning=[information[coefficient.penalized_places], *tuning]
    ), curvatures


def _stiffness(
    density: Density, centre: Point, curvatures: dict[str, Any]
) -> Callable[[Point], Point]:
    """Minus the Hessian, but with the rows' curvatures made positive."""
    scene, fixed = density.scene, density.scene.predictors(density.realize(centre)[0])

    def stand_in(point: Point) -> Scalar:
        draw, log_prior = density.realize(point)
        eta = scene.predictors(draw)
        return (
            sum(jnp.sum(v * (eta[p] - fixed[p]) ** 2) for p, v in curvatures.items()) / 2
            - log_prior
        )

    return jax.jit(jax.linearize(jax.grad(stand_in), centre)[1])


@quick_jit
def whiten(density: Density, coef: Vector, hypers: Vector, units: Vector) -> Whitened:
    """From rough values, by the posterior mode at these hypers and without latent effects."""
    scene, coefficient = density.scene.prepared(), density.coefficient
    historical = density.historical and density.historical.prepared_for(scene.model)
    density = dataclasses.replace(density, scene=scene, historical=historical)
    latent = jnp.zeros(sum(component.size for component in scene.components))
    start = Point(
        coefficient.prior.unconstrain(coef), density.hyper_prior.unconstrain(hypers), latent
    )
    density, curvatures = _tuned(density, start)

    # Newton's method wants coordinates in which a step of 1 changes a predictor by about 1.
    slopes = jax.jacfwd(lambda raw: density.realize(start._replace(coef=raw))[0].coef)(start.coef)
    slopes = slopes[coefficient.places] / units[coefficient.places, None]
    basis = linear.solve(slopes, jnp.eye(coef.size))

    def at(move: Vector) -> Point:
        return start._replace(coef=start.coef + basis @ move)

    found = maximize(
        lambda move: _quadratic(lambda m: density(at(m)), move), 0 * coef, 100, least_gain=1e-4
    )
    centre, information = at(found.coef), found.local.information
    following, scales = jnp.zeros((coef.size, latent.size)), jnp.ones_like(hypers)
    if latent.size or hypers.size:
        times, nothing = (
            _stiffness(density, centre, curvatures),
            jax.tree.map(jnp.zeros_like, centre),
        )
        bends = lax.map(
            lambda move: times(nothing._replace(hypers=move)).hypers @ move, jnp.eye(hypers.size)
        )
        scales = lax.rsqrt(jnp.maximum(jnp.abs(bends), 4))
    if latent.size:

        def among_latent(move: Vector) -> Vector:
            return times(nothing._replace(latent=move)).latent

        def eliminated(direction: Vector) -> tuple[Vector, Vector]:
            move = nothing._replace(coef=direction)
            own = -jax.scipy.sparse.linalg.cg(
                among_latent, times(move).latent, tol=1e-8, maxiter=500
            )[0]
            return times(move._replace(latent=own)).coef @ basis, own

        information, following = lax.map(eliminated, basis.T)
        following = slopes.T @ following
    sizes, axes = linear.eigh((information + information.T) / 2)
    root = basis @ axes * lax.rsqrt(jnp.maximum(jnp.abs(sizes), 0.05))
    return Whitened(density, centre, root, scales, following)
