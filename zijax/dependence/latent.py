"""Normal random effects, integrated out by Laplace's method or adaptive Gauss-Hermite rules."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zijax.dependence.autoregression import Autoregression
from zijax.dependence.effects import Block
from zijax.dependence.field import Arrangement, Field, link_of, states_of
from zijax.dependence.modes import find_mode
from zijax.dependence.precision import PINNED, Curvatures, Effects, Factor, Nested, own_matrices
from zijax.dependence.taylor import Taylor, contract, moved
from zijax.families.base import Family, weighted_mean, weighted_spread
from zijax.models.dependent import ByUnit, Joint, Wanted
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Rows, spans_of
from zijax.numerics import linear, loops
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.groups import Codes, sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import static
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


class Expansion(NamedTuple):
    """The rows' log-densities and their derivatives, each expanded to second order."""

    mode: Effects
    factor: Factor
    """Of the precision there."""
    local: Taylor
    scores: list[Taylor]
    """For each random part."""
    bends: dict[tuple[int, int], Taylor]
    """For each pair of them."""
    at_nodes: Taylor | None


class _PartsAlone(Family):
    """What is left of a family once it is expanded, so that one program serves them all."""

    names: tuple[str, ...] = static()

    @property
    def parts(self) -> tuple[str, ...]:
        return self.names

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        raise TypeError("A detached model has only the expansion of its density.")


def _symmetric(upper: dict[tuple[int, int], Values]) -> Curvatures:
    places = range(1 + max(upper)[0])
    return [[upper[min(a, b), max(a, b)] for b in places] for a in places]


class Latent(Joint):
    """Block k has its levels in the rows' context "codes k", and its columns in "slopes k"."""

    name = "random effects"

    blocks: tuple[Block, ...] = static(default=())
    arrangement: Arrangement = static(default=Arrangement(()))
    nodes: int = static(default=1)
    """For each effect."""
    unit: Any = 1.0
    """Of the main predictor."""
    expansion: Expansion | None = None
    """Set if the model is `detached`."""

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

    def expand(self, rows: Rows, coef: Coefficients, nodes: bool) -> Expansion:
        """All that the stand-ins need of the family. The host can find it without compiling."""
        parts, random, field = self.family.parts, self.random_parts, self.field(rows, coef)
        eta, places = rows.predictors(self.family, coef), [parts.index(p) for p in random]

        def taylor(by: tuple[str, ...], eta: Predictors) -> Taylor:
            return Taylor.of_density(self.family, by, rows, eta)

        mode = find_mode(field, lambda shift: taylor(random, moved(eta, random, shift)))
        at_mode = moved(eta, random, field.shift(mode))
        # The families state only two derivatives in a form that does not cancel.
        local, third, fourth = differentiate(
            lambda move: taylor(parts, moved(at_mode, parts, move)), len(parts), coef.dtype
        )
        scores = [
            Taylor(local.first[a], local.second[a], [t.second[a] for t in third]) for a in places
        ]
        bends = {
            (i, j): Taylor(
                *jax.tree.map(
                    lambda t, a=a, b=b: t.second[a][b], (local, third, fourth), is_leaf=_is_taylor
                )
            )
            for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(places), 2)
        }
        curvatures, at_nodes = _symmetric({k: -bend.value for k, bend in bends.items()}), None
        if nodes and self.nodes > 1:
            at = self._placed(Posterior(field, mode, eta, local.value, curvatures))[1]
            points = hermite_rule(self.nodes, self.blocks[0].size)[0]
            at_nodes = loops.each(lambda point: taylor(parts, at(point)[1]), points)
        return Expansion(mode, field.factor(curvatures), local, scores, bends, at_nodes)

    def detached(self, rows: Rows, coef: Coefficients, wanted: Wanted) -> "Latent":
        found = None if wanted == "nothing" else self.expand(rows, coef, wanted == "likelihood")
        return dataclasses.replace(self, family=_PartsAlone(self.family.parts), expansion=found)

    def posterior_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], Posterior]:
        """Exact up to second derivatives, which take the rows' third and fourth."""
        return partial(self._posterior, rows, self.expansion or self.expand(rows, coef, False))

    def _posterior(self, rows: Rows, expansion: Expansion, coef: Coefficients) -> Posterior:
        parts, random, effects = self.family.parts, self.random_parts, expansion.mode
        field, eta = self.field(rows, coef), rows.predictors(self.family, coef)
        for _ in range(2):  # each step makes one more derivative of the mode right
            shifted = moved(eta, random, field.shift(effects))
            scores = [score.at(parts, shifted) for score in expansion.scores]
            step = expansion.factor.solve(field.gradient(effects, scores))
            effects = [u + d for u, d in zip(effects, step, strict=True)]
        shifted = moved(eta, random, field.shift(effects))
        bends = {pair: -bend.at(parts, shifted) for pair, bend in expansion.bends.items()}
        return Posterior(field, effects, eta, expansion.local.at(parts, shifted), _symmetric(bends))

    def _placed(self, found: Posterior) -> tuple[Factor, Callable]:
        """What spreads the nodes; and the effects at a node, with the predictors that they give."""
        factor = _floored(found)

        def at(point: Array) -> tuple[Effects, Predictors]:
            effects = [found.mode[0] + factor.spread([point[:, None]])[0]]
            return effects, moved(found.eta, self.random_parts, found.field.shift(effects))

        return factor, at

    def near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], ByUnit]:
        expansion = self.expansion or self.expand(rows, coef, True)

        def laplace(coef: Coefficients) -> ByUnit:
            field, mode, _, by_row, curvatures = self._posterior(rows, expansion, coef)
            log_size = field.by_unit(field.factor(curvatures).log_sizes)
            return field.log_posterior(mode, by_row) - log_size / 2

        def quadrature(coef: Coefficients) -> ByUnit:
            points, log_weights = hermite_rule(self.nodes, self.blocks[0].size)
            found = self._posterior(rows, expansion, coef)
            factor, at = self._placed(found)

            def height(node: tuple[Any, Taylor]) -> ByUnit:
                effects, eta = at(node[0])
                return found.field.log_posterior(effects, node[1].at(self.family.parts, eta))

            # Inside a scan, reverse mode would drop the rule for second derivatives.
            heights = jax.vmap(height)((points, expansion.at_nodes)) + log_weights[:, None]  # type: ignore[arg-type]
            return jax.nn.logsumexp(heights, axis=0) - factor.log_sizes[0] / 2

        return laplace if self.nodes == 1 else quadrature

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
