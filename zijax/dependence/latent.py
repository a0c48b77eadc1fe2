"""Normal random effects, integrated out by Laplace's method or adaptive Gauss-Hermite rules."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from zijax.dependence.autoregression import Autoregression
from zijax.dependence.effects import Block
from zijax.dependence.field import Arrangement, Field, link_of, states_of
from zijax.dependence.modes import find_mode
from zijax.dependence.precision import PINNED, Curvatures, Effects, Factor, Nested, own_matrices
from zijax.dependence.taylor import Taylor, contract, moved
from zijax.families.base import weighted_mean, weighted_spread
from zijax.models.dependent import ByUnit, Joint
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Rows, spans_of
from zijax.numerics import linear
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.groups import Codes, sum_by
from zijax.numerics.library import xp
from zijax.numerics.stencil import differentiate

PART = "random"


class Posterior(NamedTuple):
    """The normal approximation of the effects, given the data."""

    field: Field
    mode: Effects
    eta: Predictors
    """Without the effects."""
    by_row: Values
    """The weighted log-densities at the mode."""
    curvatures: Curvatures


class Latent(Joint):
    """Block k has its levels in the rows' context "codes k", and its columns in "slopes k"."""

    name = "random effects"

    blocks: tuple[Block, ...] = eqx.field(static=True, default=())
    arrangement: Arrangement = eqx.field(static=True, default=Arrangement(()))
    nodes: int = eqx.field(static=True, default=1)
    """For each effect."""
    unit: Any = 1.0
    """Of the main predictor."""

    @property
    def own_parts(self) -> tuple[str, ...]:
        return (PART,)

    @property
    def constant_parts(self) -> tuple[str, ...]:
        return (PART,)

    @property
    def random_parts(self) -> tuple[str, ...]:
        return tuple(p for p in self.family.parts if any(p in b.parts for b in self.blocks))

    def meaning(self, part: str) -> str:
        if part == PART:
            return "log standard deviations, and atanh of correlations"
        return self.family.meaning(part)

    def in_unit(self, unit: Values) -> "Latent":
        return dataclasses.replace(self, family=Rescaled(self.family, unit), unit=unit)

    def parameters(self, own: Any) -> list[Any]:
        """Each block's, from the coefficients of the part "random"."""
        widths: Any = dict(enumerate(block.width for block in self.blocks))
        return [own[span] for span in spans_of(widths).values()]

    def _units_of(self, block: Block) -> Float[Array, " effects"]:
        return xp.array([self.unit if p == self.parts[0] else 1.0 for p in block.parts])

    def origin(self, rows: Rows) -> Coefficients:
        """Effects of moderate size, which would be independent if their columns were centred."""
        pieces = []
        for k, block in enumerate(self.blocks):
            slopes, shares = rows.context[f"slopes {k}"], rows.weights
            means, spreads = (
                xp.stack([moment(column, shares) for column in slopes])
                for moment in (weighted_mean, weighted_spread)
            )
            constant = xp.all((slopes == 1) | (shares == 0), axis=1)
            kinds = np.array([block.sets, [self.parts.index(p) for p in block.parts]])
            beside = np.all(kinds[:, None] == kinds[..., None], axis=0) & constant[:, None]
            centred = xp.any(beside, axis=0) & ~constant
            sizes = xp.where(centred, 2 * spreads, xp.where(constant, 1, xp.hypot(means, spreads)))
            root = (xp.eye(block.size) - beside * centred * means) / sizes
            root = 0.5 * self._units_of(block)[:, None] * root
            pieces.append(block.parameters_of(linear.cholesky(root @ root.T)))
        return xp.set_at(super().origin(rows), rows.spans(self)[PART], xp.concatenate(pieces))

    def units(self, rows: Rows) -> tuple[Codes, int]:
        if self.arrangement.crossing:
            return xp.zeros(rows.size, xp.int32), 1
        outer = self.arrangement.sparse[-1]
        name = "series" if self.blocks[outer].serial else f"codes {outer}"
        return rows.context[name], self.blocks[outer].count

    def field(self, rows: Rows, coef: Coefficients) -> Field:
        parameters, links, chain = self.parameters(coef[rows.spans(self)[PART]]), [], None
        for k in self.arrangement.order:
            block, context = self.blocks[k], rows.context
            root = block.root(parameters[k]) / self._units_of(block)[:, None]
            arrays = (context[f"slopes {k}"], context[f"codes {k}"])
            links.append(link_of(block, root, *arrays, self.random_parts))
            if block.serial:
                gaps = states_of(context, k, block)
                chain = Autoregression.of(block.correlation(parameters[k]), gaps)
        return Field(links, len(self.arrangement.sparse), chain, self.units(rows))

    def _expand(self, rows: Rows, eta: Predictors, parts: tuple[str, ...]) -> Taylor:
        return Taylor.of(self.family.log_density, parts, rows, eta)

    def posterior_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], Posterior]:
        """Exact up to second derivatives, which take the rows' third and fourth."""
        parts, random, field = self.family.parts, self.random_parts, self.field(rows, coef)
        eta, places = rows.predictors(self.family, coef), [parts.index(p) for p in random]
        mode = find_mode(field, lambda shift: self._expand(rows, moved(eta, random, shift), random))
        at_mode = moved(eta, random, field.shift(mode))
        # The families state only two derivatives in a form that does not cancel.
        local, third, fourth = differentiate(
            lambda move: self._expand(rows, moved(at_mode, parts, move), parts),
            len(parts),
            coef.dtype,
        )
        scores = [
            Taylor(local.first[a], local.second[a], [t.second[a] for t in third]) for a in places
        ]
        bends = {
            (a, b): Taylor(
                *jax.tree.map(
                    lambda t, a=a, b=b: t.second[a][b], (local, third, fourth), is_leaf=_is_taylor
                )
            )
            for a, b in itertools.combinations_with_replacement(places, 2)
        }

        def curvatures(eta: Predictors) -> Curvatures:
            found = {pair: -bend.at(parts, eta) for pair, bend in bends.items()}
            return [[found[min(a, b), max(a, b)] for b in places] for a in places]

        factor = field.factor(curvatures(at_mode))

        def at(coef: Coefficients) -> Posterior:
            field, eta, effects = self.field(rows, coef), rows.predictors(self.family, coef), mode
            for _ in range(2):  # each step makes one more derivative of the mode right
                shifted = moved(eta, random, field.shift(effects))
                step = factor.solve(field.gradient(effects, [s.at(parts, shifted) for s in scores]))
                effects = [u + d for u, d in zip(effects, step, strict=True)]
            shifted = moved(eta, random, field.shift(effects))
            return Posterior(field, effects, eta, local.at(parts, shifted), curvatures(shifted))

        return at

    def near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], ByUnit]:
        posterior = self.posterior_near(rows, coef)
        if self.nodes > 1:
            return self._by_quadrature(rows, posterior, coef)

        def laplace(coef: Coefficients) -> ByUnit:
            field, mode, _, by_row, curvatures = posterior(coef)
            log_size = field.by_unit(field.factor(curvatures).log_sizes)
            return field.log_posterior(mode, by_row) - log_size / 2

        return laplace

    def _by_quadrature(self, rows: Rows, posterior: Callable, coef: Coefficients) -> Callable:
        points, log_weights = hermite_rule(self.nodes, self.blocks[0].size)
        parts, random = self.family.parts, self.random_parts

        def placed(coef: Coefficients) -> tuple[Factor, Callable]:
            """The effects at a node, with the predictors that they give."""
            found = posterior(coef)
            factor = _floored(found)

            def at(point: Array) -> tuple[Field, Effects, Predictors]:
                effects = [found.mode[0] + factor.spread([point[:, None]])[0]]
                return found.field, effects, moved(found.eta, random, found.field.shift(effects))

            return factor, at

        first = placed(coef)[1]
        at_nodes = lax.map(lambda point: self._expand(rows, first(point)[2], parts), points)

        def integral(coef: Coefficients) -> ByUnit:
            factor, at = placed(coef)

            def height(node: tuple[Any, Taylor]) -> ByUnit:
                field, effects, eta = at(node[0])
                return field.log_posterior(effects, node[1].at(parts, eta))

            # Inside a scan, reverse mode would drop the rule for second derivatives.
            heights = jax.vmap(height)((points, at_nodes)) + log_weights[:, None]
            return jax.nn.logsumexp(heights, axis=0) - factor.log_sizes[0] / 2

        return integral

    def predictors_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], tuple]:
        posterior = self.posterior_near(rows, coef)

        def at(coef: Coefficients) -> tuple[Predictors, Array]:
            field, mode, eta, _, curvatures = posterior(coef)
            covariances = field.row_covariances(jnp.array(curvatures))
            return moved(eta, self.random_parts, field.shift(mode)), covariances

        return at

    def unseen_covariances(self, rows: Rows, coef: Coefficients) -> Array:
        """Of each row's effects, were those of all levels with weight known."""
        field, size = self.field(rows, coef), len(self.random_parts)
        links = []
        for link in field.links:
            seen = sum_by(rows.weights, link.codes, link.shape[1]) > 0
            pinned = PINNED * seen * jnp.eye(len(link.root))[..., None]
            links.append(link._replace(prior=link.prior + pinned))
        return dataclasses.replace(field, links=links).row_covariances(
            jnp.zeros((size, size, rows.size))
        )

    def group_effects(self, rows: Rows, coef: Coefficients) -> list[tuple[Array, Array]]:
        """For each block, its effects' modes and their standard deviations given the data."""
        field, mode, _, _, curvatures = self.posterior_near(rows, coef)(coef)

        def log_determinant(priors: list[Array]) -> Array:
            links = [link._replace(prior=p) for link, p in zip(field.links, priors, strict=True)]
            return dataclasses.replace(field, links=links).log_determinant(curvatures)

        covariances = jax.grad(log_determinant)([link.prior for link in field.links])
        parameters, found = self.parameters(coef[rows.spans(self)[PART]]), {}
        for k, effects, covariance in zip(self.arrangement.order, mode, covariances, strict=True):
            root = self.blocks[k].root(parameters[k])
            found[k] = root @ effects, jnp.sqrt(jnp.einsum("ia,abg,ib->ig", root, covariance, root))
        return [found[k] for k in range(len(found))]


def _is_taylor(node: Any) -> bool:
    return isinstance(node, Taylor)


def hermite_rule(nodes: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The product rule for the integral of a function, over the normal constant."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + points**2 / 2
    chosen = np.array(list(itertools.product(range(nodes), repeat=size)))
    return points[chosen], log_weights[chosen].sum(axis=1)


def _floored(posterior: Posterior) -> Nested:
    """The precision that spreads the nodes. Where a mixture's mode is about to split it vanishes,
    and the rule would reward that. The floor fades to fourth order at the prior's precision."""
    (link,) = posterior.field.links
    matrices = own_matrices([link], posterior.curvatures)

    def times(left: Array, right: Array) -> Array:
        return contract(left.swapaxes(0, 1)[:, :, None], right)

    inverse = linear.invert_each(matrices + 2 * link.prior)
    gap = 2 * inverse - link.prior
    half = times(times(gap, gap), inverse)
    return Nested.of([link], matrices + times(half, half))
