"""Normal random effects, integrated out by Laplace's method or adaptive Gauss-Hermite rules."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from zijax.compilation.host import on_host
from zijax.families.base import weighted_mean, weighted_spread
from zijax.features.mixed import selected_inverse
from zijax.features.mixed.effects import Block
from zijax.features.mixed.expansion import Expansion, NormalApproximation, symmetric
from zijax.features.mixed.field import Arrangement, Field, link_of, states_of
from zijax.features.mixed.gradient import Gradient, NodeSums, gradient
from zijax.features.mixed.modes import find_mode
from zijax.features.mixed.nodes import Placement, hermite_rule
from zijax.features.mixed.precision import PINNED, Effects, Factor
from zijax.formula.columns import ranks
from zijax.models.dependent import ByUnit
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Context, Rows, spans_of
from zijax.numerics import linear, loops
from zijax.numerics.arrays import Mask, Predictors, Values, moved
from zijax.numerics.autoregression import Autoregression
from zijax.numerics.differences import differentiate
from zijax.numerics.groups import Codes, one_for_each, sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.solvers.joint import Joint
from zijax.solvers.taylor import Taylor

PART = "random"

_MANY_NODES = 25


class NormalPosterior(NamedTuple):
    mode: Effects
    factor: Factor
    """Of the precision."""


class Latent(Joint):
    """Block k has its levels and its columns at place k of the rows' context."""

    name = "random effects"
    runs_on_host = has_random_effects = True

    blocks: tuple[Block, ...] = static(default=())
    arrangement: Arrangement = static(default=Arrangement(()))
    nodes: int = static(default=1)
    """For each effect."""
    unit: Values | float = 1.0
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

    @property
    def approximation(self) -> "Latent | None":
        is_costly = self.nodes ** self.blocks[0].size >= _MANY_NODES
        return dataclasses.replace(self, nodes=1) if is_costly else None

    def in_unit(self, unit: Values) -> "Latent":
        return dataclasses.replace(self, family=Rescaled(self.family, unit), unit=unit)

    def parameters(self, own: Coefficients) -> list[Coefficients]:
        """Each block's, from the coefficients of the part "random"."""
        widths = dict(enumerate(block.width for block in self.blocks))
        return [own[span] for span in spans_of(widths).values()]

    def _units_of(self, block: Block) -> Float[Array, " effects"]:
        return xp.array([self.unit if p == self.parts[0] else 1.0 for p in block.parts])

    def origin(self, rows: Rows) -> Coefficients:
        """Effects of moderate size, which would be independent if their columns were centred."""
        pieces = []
        for k, block in enumerate(self.blocks):
            slopes, shares = rows.context.slopes[k], rows.weights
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
        codes = rows.context.series if self.blocks[outer].serial else rows.context.codes[outer]
        return codes, self.blocks[outer].count

    def field(self, rows: Rows, coef: Coefficients) -> Field:
        parameters, links, chain = self.parameters(coef[rows.spans(self)[PART]]), [], None
        for k in self.arrangement.order:
            block, context = self.blocks[k], rows.context
            root = block.root(parameters[k]) / self._units_of(block)[:, None]
            arrays = (context.slopes[k], context.codes[k])
            links.append(link_of(block, root, *arrays, self.random_parts))
            if block.serial:
                gaps = states_of(context, k, block)
                chain = Autoregression.of(block.correlation(parameters[k]), gaps)
        return Field(links, len(self.arrangement.sparse), chain, self.units(rows))

    def expand(self, rows: Rows, coef: Coefficients) -> Expansion:
        parts, random, field = self.family.parts, self.random_parts, self.field(rows, coef)
        eta, places = rows.predictors(self.family, coef), [parts.index(p) for p in random]

        def taylor(by: tuple[str, ...], eta: Predictors) -> Taylor:
            return Taylor.of_density(self.family, by, rows, eta)

        mode = find_mode(field, lambda shift: taylor(random, moved(eta, random, shift)))
        at_mode = moved(eta, random, field.shift(mode))

        def moved_from_mode(move: Values) -> Taylor:
            return taylor(parts, moved(at_mode, parts, [move[k] for k in range(len(parts))]))

        # The families state only two derivatives in a form that does not cancel.
        local, third, fourth = differentiate(moved_from_mode, len(parts), coef.dtype)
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
        factor = field.factor(symmetric({pair: -bend.value for pair, bend in bends.items()}))
        return Expansion(parts, random, mode, factor, local, scores, bends)

    def _posterior(
        self, rows: Rows, expansion: Expansion, coef: Coefficients
    ) -> NormalApproximation:
        field, eta = self.field(rows, coef), rows.predictors(self.family, coef)
        return expansion.posterior(field, eta, order=1 if on_host() else 2)

    def posterior_near(
        self, rows: Rows, coef: Coefficients
    ) -> Callable[[Coefficients], NormalApproximation]:
        """Exact up to second derivatives, or on the host up to a complex step."""
        expansion = self.expand(rows, coef)
        return lambda coef: self._posterior(rows, expansion, coef)

    @property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        return hermite_rule(self.nodes, self.blocks[0].size)

    def _at_nodes(self, rows: Rows, expansion: Expansion, coef: Coefficients) -> Taylor:
        """The rows' log-densities, with the nodes on a first axis."""
        found = expansion.posterior(self.field(rows, coef), rows.predictors(self.family, coef), 0)
        placed = Placement.of(found)

        def at(point: Array) -> Taylor:
            eta = moved(found.eta, self.random_parts, found.field.shift(placed.at(point)))
            return Taylor.of_density(self.family, self.family.parts, rows, eta)

        return loops.each(at, self._rule[0])

    def near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], ByUnit]:
        expansion = self.expand(rows, coef)
        at_nodes = self._at_nodes(rows, expansion, coef) if self.nodes > 1 else None

        def by_unit(coef: Coefficients) -> ByUnit:
            found = self._posterior(rows, expansion, coef)
            if at_nodes is None:
                return found.laplace(found.field.factor(found.curvatures))
            (points, log_weights), placed = self._rule, Placement.of(found)

            def height(point: Array, densities: Taylor) -> ByUnit:
                effects = placed.at(point)
                eta = moved(found.eta, self.random_parts, found.field.shift(effects))
                return found.field.log_posterior(effects, densities.at(self.family.parts, eta))

            # Inside a scan, reverse mode would drop the rule for second derivatives.
            heights = jax.vmap(height)(points, at_nodes) + log_weights[:, None]
            return jax.nn.logsumexp(heights, axis=0) - placed.factor.log_sizes[0] / 2

        return by_unit

    def gradient_near(
        self, rows: Rows, coef: Coefficients
    ) -> Callable[[Coefficients], tuple[ByUnit, Coefficients]]:
        expansion, copies, nodes = self.expand(rows, coef), self.copies(rows), None
        if self.nodes > 1:
            places = [self.family.parts.index(part) for part in self.random_parts]
            at_nodes = self._at_nodes(rows, expansion, coef)
            nodes = NodeSums(self._posterior(rows, expansion, coef), places, self._rule, at_nodes)

        def at(coef: Coefficients) -> tuple[ByUnit, Coefficients]:
            found = gradient(expansion, self._posterior(rows, expansion, coef), nodes, copies)
            by_own = self._by_parameters(rows, coef, found)
            return found.value, xp.concatenate([*found.by_eta, *by_own])

        return at

    def _by_parameters(self, rows: Rows, coef: Coefficients, found: Gradient) -> list[Array]:
        parameters, pieces = self.parameters(coef[rows.spans(self)[PART]]), {}
        spans = spans_of({k: self.blocks[k].size for k in self.arrangement.order})
        for k, span in spans.items():
            block, by_correlation = self.blocks[k], xp.zeros(())
            if block.serial and found.by_links is not None:
                gaps, correlation = (
                    states_of(rows.context, k, block),
                    block.correlation(parameters[k]),
                )
                by_correlation = Autoregression.slopes(correlation, gaps) @ found.by_links
            by_root = found.by_root[span, span] / self._units_of(block)[:, None]
            pieces[k] = block.by_parameters(parameters[k], by_root, by_correlation)
        return [pieces[k] for k in range(len(pieces))]

    def predictors_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], tuple]:
        posterior = self.posterior_near(rows, coef)

        def at(coef: Coefficients) -> tuple[Predictors, Array]:
            field, mode, eta, _, curvatures = posterior(coef)
            covariances = field.row_covariances(curvatures)
            return moved(eta, self.random_parts, field.shift(mode)), covariances

        return at

    def unseen_covariances(self, rows: Rows, coef: Coefficients) -> Array:
        """Of each row's effects, were those of all levels with weight known."""
        field, size = self.field(rows, coef), len(self.random_parts)
        links = []
        for link in field.links:
            seen = sum_by(rows.weights, link.codes, link.shape[1]) > 0
            pinned = PINNED * seen * xp.eye(len(link.root))[..., None]
            links.append(link._replace(prior=link.prior + pinned))
        return dataclasses.replace(field, links=links).row_covariances(
            xp.zeros((size, size, rows.size))
        )

    def group_effects(self, rows: Rows, coef: Coefficients) -> list[tuple[Array, Array]]:
        """For each block, its effects' modes and their standard deviations given the data."""
        field, mode, _, _, curvatures = self.posterior_near(rows, coef)(coef)
        covariances = selected_inverse.by_row(field.factor(curvatures), field.links)
        parameters, found = self.parameters(coef[rows.spans(self)[PART]]), {}
        spans = spans_of({k: self.blocks[k].size for k in self.arrangement.order})
        for (k, span), effects, link in zip(spans.items(), mode, field.links, strict=True):
            root = self.blocks[k].root(parameters[k])
            by_row = xp.sqrt(xp.einsum("ia,abr,ib->ir", root, covariances[span, span], root))
            spreads = [one_for_each(values, link.codes, link.shape[1]) for values in by_row]
            found[k] = root @ effects, xp.stack(spreads)
        return [found[k] for k in range(len(found))]

    def own_designs(self, size: int) -> dict[str, Float[np.ndarray, "columns rows"]]:
        return {PART: np.zeros((sum(block.width for block in self.blocks), size))}

    def working_bytes(self, size: int) -> int:
        sparse, crossing = (
            sum(self.blocks[k].size * self.blocks[k].count for k in chosen)
            for chosen in self.arrangement
        )
        parts, nodes = len(self.family.parts), self.nodes ** self.blocks[0].size
        by_row = parts**4 + (nodes + 4) * parts * (parts + 1) // 2
        return 32 * size * by_row + 160 * crossing * (sparse + crossing)

    def suits(self, context: Context) -> Mask:
        """Whether the levels are no more than the blocks hold, and nest as they did."""
        codes, chain = context.codes, [context.codes[k] for k in self.arrangement.sparse]
        checks = [xp.max(own) < block.count for own, block in zip(codes, self.blocks, strict=True)]
        checks += [xp.max(ranks(a, b)) == xp.max(a) for a, b in itertools.pairwise(chain)]
        return xp.all(xp.stack(checks))

    def before_drawing(
        self, rows: Rows, coef: Coefficients, key: PRNGKeyArray, given: PyTree
    ) -> tuple[PRNGKeyArray, PyTree]:
        """`given` is what the effects add to the random parts, or their normal posterior."""
        field = self.field(rows, coef)
        if isinstance(given, NormalPosterior):
            key, own = jax.random.split(key)
            spread = given.factor.spread(field.noise(own))
            given = field.shift(jax.tree.map(xp.add, given.mode, spread))
        key, own = jax.random.split(key)
        return key, field.shift(field.draw(own)) if given is None else given

    def draw_at_once(
        self, key: PRNGKeyArray, rows: Rows, eta: Predictors, given: PyTree
    ) -> tuple[Values, Predictors]:
        return super().draw_at_once(key, rows, moved(eta, self.random_parts, given), None)

    def draw_next(
        self,
        draw: Callable[[Predictors], Values],
        eta: Predictors,
        given: PyTree,
        state: PyTree,
        is_first: Mask,
    ) -> tuple[Values, Predictors, PyTree]:
        return super().draw_next(draw, moved(eta, self.random_parts, given), None, state, is_first)


def _is_taylor(node: object) -> bool:
    return isinstance(node, Taylor)
