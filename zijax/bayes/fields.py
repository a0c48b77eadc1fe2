"""Gaussian Markov fields on a graph, whose densities and draws take only sums over its edges."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from zijax.bayes.priors import Scalar
from zijax.formula.adjacency import Adjacency, SparseMatrix
from zijax.numerics.arrays import spread_rows
from zijax.numerics.groups import look_up, sum_by
from zijax.numerics.module import Module
from zijax.numerics.types import Array

Surface = Float[Array, "*each areas"]

_MAX_LOG_RANGE = 14.0
"""The largest -log(1 - ρ), which keeps a proper field's precision invertible."""
_DEGREE = 40
_SAMPLED_AREAS = 400


def _factorized(matrix: SparseMatrix) -> SuperLU:
    options = {"SymmetricMode": True}
    return splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _typical_variance(laplacian: sparse.csc_array) -> float:
    """The geometric mean of a connected intrinsic field's variances (Sørbye and Rue, 2014).

    In a large one it is taken over an even sample of the areas.
    """
    size, factor = laplacian.shape[0], _factorized(laplacian[1:, 1:])
    variances = []
    for area in np.arange(size)[spread_rows(size, _SAMPLED_AREAS)]:
        contrast = ((np.arange(size) == area) - 1 / size)[1:]
        variances.append(contrast @ factor.solve(contrast))
    return float(np.exp(np.mean(np.log(variances))))


class Graph(Module):
    """The precision is ρ (D - W) + (1 - ρ) D. An island has an independent standard normal."""

    ends: Int[Array, "2 edges"]
    weights: Float[Array, " edges"]
    degrees: Float[Array, " areas"]
    regions: Int[Array, " areas"]
    """The connected components."""
    sizes: Float[Array, " regions"]
    series: Float[Array, " terms"] | None
    """The Chebyshev series of the log-determinant. None for the intrinsic field, where ρ is 1 and
    each region sums to zero and is scaled to a typical variance of 1."""

    @classmethod
    def of(cls, adjacency: Adjacency, intrinsic: bool) -> "Graph":
        matrix, weights, series = adjacency.matrix, adjacency.weights, None
        regions = connected_components(matrix, directed=False)[1]
        sizes, degrees = np.bincount(regions), matrix.sum(axis=0)
        if intrinsic:
            laplacian, scales = (
                sparse.csc_array(sparse.diags(degrees) - matrix),
                np.ones(len(sizes)),
            )
            for region in np.flatnonzero(sizes > 1):
                own = np.flatnonzero(regions == region)
                scales[region] = _typical_variance(laplacian[own][:, own])
            weights, degrees = (
                weights * scales[regions[adjacency.ends[0]]],
                degrees * scales[regions],
            )
        else:
            diagonal = sparse.diags(np.where(degrees > 0, degrees, 1))

            def log_determinant(points: np.ndarray) -> np.ndarray:
                strengths = -np.expm1(-_MAX_LOG_RANGE * (points + 1) / 2)
                factors = (_factorized(diagonal - rho * matrix) for rho in strengths)
                return np.array([np.log(factor.U.diagonal()).sum() for factor in factors])

            # The stubs say that the function takes one point; it takes them all.
            series = np.polynomial.chebyshev.chebinterpolate(log_determinant, _DEGREE)  # type: ignore[type-var]
        return cls(adjacency.ends, weights, degrees, regions, 1.0 * sizes, series)

    @property
    def diagonal(self) -> Float[Array, " areas"]:
        return jnp.where(self.degrees > 0, self.degrees, 1)

    @property
    def rank(self) -> Int[Array, ""]:
        return len(self.degrees) - (self.series is None) * jnp.sum(self.sizes > 1)

    def strength(self, rho: Scalar | float) -> Scalar | float:
        return 1.0 if self.series is None else rho * -np.expm1(-_MAX_LOG_RANGE)

    def means(self, surface: Surface) -> Float[Array, "*each regions"]:
        return sum_by(surface, self.regions, len(self.sizes)) / self.sizes

    def centred(self, surface: Surface) -> Surface:
        if self.series is not None:
            return surface
        return surface - look_up(self.means(surface) * (self.sizes > 1), self.regions)

    def _independent_precision(self, rho: Scalar | float) -> Array:
        return self.diagonal - self.strength(rho) * self.degrees

    def _sum_by_area(self, flows: Array) -> Surface:
        first, second = (sum_by(flows, end, len(self.degrees)) for end in self.ends)
        return first - second

    def _steps(self, surface: Surface) -> Array:
        return look_up(surface, self.ends[0]) - look_up(surface, self.ends[1])

    def log_density(self, surface: Surface, rho: Scalar | float) -> Float[Array, ""]:
        """Of independent surfaces, up to a constant."""
        between = self.strength(rho) * jnp.sum(self.weights * self._steps(surface) ** 2)
        total = -(between + jnp.sum(self._independent_precision(rho) * surface**2)) / 2
        if self.series is None:
            return total
        point = -2 * jnp.log1p(-self.strength(rho)) / _MAX_LOG_RANGE - 1
        # Clenshaw's recurrence.
        first, second = jax.lax.scan(
            lambda b, c: ((c + 2 * point * b[0] - b[1], b[0]), None),
            (jnp.zeros(()), jnp.zeros(())),
            self.series[:0:-1],
        )[0]
        return total + surface[..., 0].size * (self.series[0] + point * first - second) / 2

    def draw(self, key: PRNGKeyArray, rho: Scalar | float, count: int) -> Surface:
        """Noise whose covariance is the precision, solved by conjugate gradients."""
        pulls, alone = self.strength(rho) * self.weights, self._independent_precision(rho)
        flows, own = (
            jnp.sqrt(sizes) * jax.random.normal(k, (count, len(sizes)))
            for k, sizes in zip(jax.random.split(key), (pulls, alone), strict=True)
        )

        def times(surface: Surface) -> Surface:
            return self._sum_by_area(pulls * self._steps(surface)) + alone * surface

        noise = self._sum_by_area(flows) + own
        return self.centred(jax.scipy.sparse.linalg.cg(times, noise, tol=1e-9)[0])
