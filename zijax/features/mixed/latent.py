"""Normal random effects, integrated out by Laplace's method or adaptive Gauss-Hermite rules."""

import dataclasses
import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from zijax.compilation.host import on_host
from zijax.compilation.jit import quick_jit
from zijax.families.base import Family, weighted_mean, weighted_spread
from zijax.features.mixed.arranged_field import ArrangedField, states_of
from zijax.features.mixed.effects import Block
from zijax.features.mixed.expansion import Expansion, NormalApproximation, symmetric
from zijax.features.mixed.factor_start import rough_loadings
from zijax.features.mixed.field import Arrangement, Field, link_of
from zijax.features.mixed.gradient import Gradient, NodeSums, gradient
from zijax.features.mixed.heights import has_large_groups, sum_over_nodes
from zijax.features.mixed.modes import find_mode
from zijax.features.mixed.nodes import Placement, hermite_rule
from zijax.features.mixed.precision import PINNED, Effects, Factor, mixed
from zijax.features.mixed.relation import Relation
from zijax.features.mixed.spreads import spreads_of
from zijax.features.mixed.structures.reduced_rank import ReducedRank
from zijax.formula.columns import ranks
from zijax.models.dependent import ByUnit
from zijax.models.normal_mixture import NormalMixture
from zijax.models.reparameterized import Rescaled
from zijax.models.rows import Coefficients, Context, Rows, spans_of
from zijax.numerics import linear, loops
from zijax.numerics.arrays import Mask, Predictors, Values, moved
from zijax.numerics.differences import differentiate
from zijax.numerics.groups import Codes, look_up, one_for_each, sum_by
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.joint import Joint
from zijax.solvers.maximum import Maximum
from zijax.solvers.taylor import Stack, Taylor, contract

PART = "random"

_MANY_NODES = 25


class NormalPosterior(NamedTuple):
    mode: Effects
    factor: Factor
    """Of the precision."""


class LatentEstimator(Module):
    """It takes the place of maximum likelihood."""

    @abstractmethod
    def estimate(
        self, model: "Latent", rows: Rows, maximize: Callable[[Family, Rows], Maximum]
    ) -> Maximum: ...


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
    estimator: LatentEstimator | None = None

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
        is_costly = self.nodes ** self.blocks[0].rank >= _MANY_NODES
        return dataclasses.replace(self, nodes=1) if is_costly else None

    @property
    def can_stack(self) -> bool:
        return not self.arrangement.crossing

    def in_unit(self, unit: Values) -> "Latent":
        return dataclasses.replace(self, family=Rescaled(self.family, unit), unit=unit)

    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], Maximum], max_steps: int
    ) -> Maximum:
        own = self.estimator
        return maximize(self, rows) if own is None else own.estimate(self, rows, maximize)

    def without_effects(self, rows: Rows, coef: Coefficients) -> Predictors:
        """The family's predictors in a level whose effects are zero."""
        return rows.predictors(self.family, coef)

    def parameters(self, own: Coefficients) -> list[Coefficients]:
        """Each block's, from the coefficients of the part "random"."""
        widths = dict(enumerate(block.width for block in self.blocks))
        return [own[span] for span in spans_of(widths).values()]

    def _units_of(self, block: Block) -> Float[Array, " effects"]:
        """What its root is divided by. Loadings are in the predictors' units already."""
        unit = 1.0 if isinstance(block.covariance, ReducedRank) else self.unit
        return xp.array([unit if p == self.parts[0] else 1.0 for p in block.parts])

    def _factor_blocks(self, rows: Rows) -> Iterator[tuple[int, Block, ReducedRank, slice]]:
        """Those whose parameters are loadings, with where these lie among all coefficients."""
        end = rows.spans(self)[PART].start
        for k, block in enumerate(self.blocks):
            first, end = end, end + block.width
            if isinstance(block.covariance, ReducedRank):
                yield k, block, block.covariance, slice(first, end)

    def own_units(self, rows: Rows) -> Coefficients:
        found = xp.ones(rows.width, rows.weights.dtype)
        for _, block, own, span in self._factor_blocks(rows):
            is_main = np.equal(block.parts, self.parts[0])[own.places(block.size)[0]]
            found = xp.set_at(found, span, xp.where(is_main, self.unit, 1))
        return found

    def signs(self, rows: Rows, coef: Coefficients) -> Coefficients | None:
        found = None
        for _, block, own, span in self._factor_blocks(rows):
            found = xp.ones_like(coef) if found is None else found
            found = xp.set_at(found, span, own.signs(coef[span], block.size))
        return found

    def own_start(self, rows: Rows, coef: Coefficients) -> Coefficients:
        found, parts = self.origin(rows), self.random_parts
        for k, block, own, span in self._factor_blocks(rows):
            eta, slopes = rows.predictors(self.family, coef), rows.context.slopes[k]
            eta = {part: xp.broadcast_to(values, rows.size) for part, values in eta.items()}
            local = Taylor.of_density(self.family, parts, rows.prepared_for(self), eta)
            places = [parts.index(part) for part in block.parts]
            scores = slopes * xp.stack([local.first[a] for a in places])
            bends = slopes**2 * xp.stack([local.second[a][a] for a in places])
            sizes = xp.linalg.norm(block.root(found[span]), axis=1)
            rough = rough_loadings(scores, bends, rows.context.codes[k], block.count, sizes, own.d)
            better = own.from_factors(rough)
            found = xp.set_at(found, span, xp.where(xp.isfinite(better).all(), better, found[span]))
        return found

    def roots(self, parameters: list[Coefficients]) -> list[Array]:
        """Each block's, in the units of the predictors."""
        pairs = zip(self.blocks, parameters, strict=True)
        return [block.root(own) / self._units_of(block)[:, None] for block, own in pairs]

    def relation(self, rows: Rows, block: int) -> Relation | None:
        """Of that block's levels, if the model keeps one."""
        return None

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
            root = linear.cholesky(root @ root.T)
            pieces.append(block.covariance.start(root, self.relation(rows, k)))
        return xp.set_at(super().origin(rows), rows.spans(self)[PART], xp.concatenate(pieces))

    def units(self, rows: Rows) -> tuple[Codes, int]:
        if self.arrangement.crossing:
            return xp.zeros(rows.size, xp.int32), 1
        outer = self.arrangement.sparse[-1]
        codes = rows.context.series if self.blocks[outer].serial else rows.context.codes[outer]
        return codes, self.blocks[outer].count

    def for_shares(self, context: Context) -> "Latent":
        pairs = zip(self.blocks, context.codes, strict=True)
        blocks = (dataclasses.replace(b, count=int(codes.max()) + 1) for b, codes in pairs)
        return dataclasses.replace(self, blocks=(*blocks,))

    def field(self, rows: Rows, coef: Coefficients) -> Field:
        parameters, context = self.parameters(coef[rows.spans(self)[PART]]), rows.context
        roots, links, serial = self.roots(parameters), [], None
        for k in self.arrangement.order:
            arrays = (context.slopes[k], context.codes[k])
            links.append(link_of(self.blocks[k], roots[k], *arrays, self.random_parts))
            if self.blocks[k].serial:
                serial = parameters[k], states_of(context, k, self.blocks[k])
        return ArrangedField(links, self.units(rows), len(self.arrangement.sparse), serial)

    def mode(self, field: Field, expand: Callable[[Stack], Taylor]) -> Effects:
        """The search starts at zero. A mixture can have two modes, and with a warm start the
        likelihood would depend on the path."""
        return find_mode(field, expand)

    def mode_of(self, rows: Rows, eta: Predictors, field: Field) -> Effects:
        """Of prepared rows, whose predictors without the effects are `eta`."""
        random = self.random_parts
        return self.mode(
            field,
            lambda shift: Taylor.of_density(self.family, random, rows, moved(eta, random, shift)),
        )

    def expand(self, rows: Rows, coef: Coefficients) -> Expansion:
        parts, random, field = self.family.parts, self.random_parts, self.field(rows, coef)
        eta, places = self.without_effects(rows, coef), [parts.index(p) for p in random]
        mode = self.mode_of(rows, eta, field)
        at_mode = moved(eta, random, field.shift(mode))

        def moved_from_mode(move: Values) -> Taylor:
            shifted = moved(at_mode, random, [move[k] for k in range(len(random))])
            return Taylor.of_density(self.family, parts, rows, shifted)

        # The families state only two derivatives in a form that does not cancel. The order of
        # differentiation is free, so the differences need only move the random parts.
        local, third, fourth = differentiate(moved_from_mode, len(random), coef.dtype)
        scores = [
            Taylor(local.first[a], local.second[a], third[i].second) for i, a in enumerate(places)
        ]
        bends = {
            (i, j): Taylor(local.second[a][b], third[i].second[b], fourth[i][j].second)
            for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(places), 2)
        }
        factor = field.factor(symmetric({pair: -bend.value for pair, bend in bends.items()}))
        return Expansion(parts, random, mode, factor, local, scores, bends)

    def _posterior(
        self, rows: Rows, expansion: Expansion, coef: Coefficients
    ) -> NormalApproximation:
        field, eta = self.field(rows, coef), self.without_effects(rows, coef)
        return expansion.posterior(field, eta, order=int(np.iscomplexobj(coef)) if on_host() else 2)

    def posterior_near(
        self, rows: Rows, coef: Coefficients
    ) -> Callable[[Coefficients], NormalApproximation]:
        """Exact up to second derivatives, or on the host up to a complex step."""
        expansion = self.expand(rows, coef)
        return lambda coef: self._posterior(rows, expansion, coef)

    @property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        return hermite_rule(self.nodes, self.blocks[0].rank)

    def _at_nodes(self, rows: Rows, expansion: Expansion, coef: Coefficients) -> Taylor:
        """The rows' log-densities, with the nodes on a first axis."""
        found = expansion.posterior(self.field(rows, coef), self.without_effects(rows, coef), 0)
        placed = Placement.of(found)

        def at(point: Array) -> Taylor:
            eta = moved(found.eta, self.random_parts, found.field.shift(placed.at(point)))
            return Taylor.of_density(self.family, self.family.parts, rows, eta)

        return loops.each(at, self._rule[0])

    def _sums_groups_once(self, rows: Rows) -> bool:
        """`sum_over_nodes` needs `without_effects` to be linear in the family's coefficients."""
        return has_large_groups(rows, self.blocks[0])

    def near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], ByUnit]:
        expansion = self.expand(rows, coef)
        at_nodes = self._at_nodes(rows, expansion, coef) if self.nodes > 1 else None
        if at_nodes is not None and self._sums_groups_once(rows):
            posterior = partial(self._posterior, rows, expansion)
            return sum_over_nodes(rows, expansion, posterior, self._rule, at_nodes, coef)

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
        return self.gradient_from(self.expand(rows, coef), rows, coef)

    def gradient_from(
        self, expansion: Expansion, rows: Rows, coef: Coefficients
    ) -> Callable[[Coefficients], tuple[ByUnit, Coefficients]]:
        copies, nodes = self.copies(rows), None
        if self.nodes > 1:
            places = [self.family.parts.index(part) for part in self.random_parts]
            at_nodes = self._at_nodes(rows, expansion, coef)
            nodes = NodeSums(self._posterior(rows, expansion, coef), places, self._rule, at_nodes)

        def at(coef: Coefficients) -> tuple[ByUnit, Coefficients]:
            found = gradient(expansion, self._posterior(rows, expansion, coef), nodes, copies)
            by_own = self._by_parameters(rows, coef, found)
            return found.value, xp.concatenate([*found.by_eta, *by_own])

        return at

    def _spans(self, length: Callable[[Block], int]) -> dict[int, slice]:
        return spans_of({k: length(self.blocks[k]) for k in self.arrangement.order})

    def _by_parameters(self, rows: Rows, coef: Coefficients, found: Gradient) -> list[Array]:
        parameters, pieces = self.parameters(coef[rows.spans(self)[PART]]), {}
        down, across = self._spans(lambda b: b.size), self._spans(lambda b: b.rank)
        for link, k in enumerate(self.arrangement.order):
            by_root = found.by_root[down[k], across[k]] / self._units_of(self.blocks[k])[:, None]
            own = self.blocks[k].covariance.by_parameters(parameters[k], by_root)
            pieces[k] = own + found.by_priors.get(link, 0)
        return [pieces[k] for k in range(len(pieces))]

    def predictors_near(self, rows: Rows, coef: Coefficients) -> Callable[[Coefficients], tuple]:
        posterior = self.posterior_near(rows, coef)

        def at(coef: Coefficients) -> tuple[Predictors, Array]:
            field, mode, eta, _, curvatures = posterior(coef)
            covariances = field.row_covariances(curvatures)
            return moved(eta, self.random_parts, field.shift(mode)), covariances

        return at

    def prior_covariances(
        self, rows: Rows, coef: Coefficients, part: str | None = None
    ) -> Float[Array, "parts parts rows"]:
        """Of what the effects add to each row's predictors, in a level drawn at random.

        With a `part`, only the blocks that enter it count.
        """
        parameters, terms = self.parameters(coef[rows.spans(self)[PART]]), []
        for k, (block, root) in enumerate(zip(self.blocks, self.roots(parameters), strict=True)):
            if part is not None and part not in block.parts:
                continue
            enters = np.equal.outer(block.parts, self.random_parts)[..., None]
            loadings = mixed(root.T, enters * rows.context.slopes[k][:, None])
            variance = block.covariance.level_variance(parameters[k])
            terms.append(variance * contract(loadings[:, :, None], loadings))
        return sum(terms[1:], terms[0])

    def population_law(self, rows: Rows, coef: Coefficients) -> tuple[Family, Predictors]:
        spreads = spreads_of(self.prior_covariances(rows, coef))
        law = NormalMixture(self.family, self.random_parts)
        return law, {**self.without_effects(rows, coef), **spreads}

    def unseen_covariances(self, rows: Rows, coef: Coefficients, kriged: bool = False) -> Array:
        """Of each row's effects, were those of all levels with weight known.

        With `kriged`, the new levels of a field count as known too.
        """
        field, size = self.field(rows, coef), len(self.random_parts)
        links = []
        for k, link in zip(self.arrangement.order, field.links, strict=True):
            seen = sum_by(rows.weights, link.codes, link.shape[1]) > 0
            seen |= kriged and self.blocks[k].covariance.is_kriged
            pinned = PINNED * seen * xp.eye(link.shape[0])[..., None]
            links.append(link._replace(prior=link.prior + pinned))
        return dataclasses.replace(field, links=links).row_covariances(
            xp.zeros((size, size, rows.size))
        )

    def by_level(self, rows: Rows, block: int, values: Array) -> Float[Array, "effects levels"]:
        """From values that a level's rows share. The levels are those of the rows' context."""
        codes, count = rows.context.codes[block], self.blocks[block].count
        return xp.stack([one_for_each(line, codes, count) for line in values])

    def group_effects(self, rows: Rows, coef: Coefficients) -> list[tuple[Array, Array]]:
        """For each block, its effects' modes and their standard deviations given the data."""
        field, mode, _, _, curvatures = self.posterior_near(rows, coef)(coef)
        covariances, spans = (
            field.covariances_by_row(field.factor(curvatures)),
            self._spans(lambda block: block.rank),
        )
        parameters, found = self.parameters(coef[rows.spans(self)[PART]]), {}
        for (k, span), effects, link in zip(spans.items(), mode, field.links, strict=True):
            root = self.blocks[k].root(parameters[k])
            spreads = xp.sqrt(xp.einsum("ia,abr,ib->ir", root, covariances[span, span], root))
            modes = look_up(root @ effects, link.codes)
            found[k] = self.by_level(rows, k, modes), self.by_level(rows, k, spreads)
        return [found[k] for k in range(len(found))]

    def own_designs(self, size: int) -> dict[str, Float[np.ndarray, "columns rows"]]:
        return {PART: np.zeros((sum(block.width for block in self.blocks), size))}

    @property
    def level_counts(self) -> list[int]:
        """The number of standardized effects in the sparse blocks, and in those that cross them."""
        sizes = [block.rank * block.count for block in self.blocks]
        return [sum(sizes[k] for k in chosen) for chosen in self.arrangement]

    def working_bytes(self, size: int) -> int:
        sparse, crossing = self.level_counts
        parts, nodes = len(self.family.parts), self.nodes ** self.blocks[0].rank
        by_row = (
            parts**4
            + 2 * sum(block.size for block in self.blocks) ** 2
            + (nodes + 4) * parts * (parts + 1) // 2
        )
        return 32 * size * by_row + 160 * crossing * (sparse + crossing)

    def suits(self, context: Context) -> Mask:
        """Whether the levels are no more than the blocks hold, and nest as they did."""
        codes, chain = context.codes, [context.codes[k] for k in self.arrangement.sparse]
        checks = [xp.max(own) < block.count for own, block in zip(codes, self.blocks, strict=True)]
        checks += [xp.max(ranks(a, b)) == xp.max(a) for a, b in itertools.pairwise(chain)]
        return xp.all(xp.stack(checks))

    def posterior_for_drawing(self, rows: Rows, coef: Coefficients) -> PyTree:
        """What `before_drawing` must be given, to draw the effects given the data."""
        with jax.enable_x64(True):
            return _normal_posterior(self, rows, coef)

    def before_drawing(
        self, rows: Rows, coef: Coefficients, key: PRNGKeyArray, given: PyTree
    ) -> tuple[PRNGKeyArray, PyTree]:
        """`given` is what the effects add to the random parts, or their normal posterior."""
        field = self.field(rows, coef)
        assert isinstance(field, ArrangedField)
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


@quick_jit
def _normal_posterior(model: Latent, rows: Rows, coef: Coefficients) -> NormalPosterior:
    found = model.posterior_near(rows.prepared_for(model), coef)(coef)
    return NormalPosterior(found.mode, found.field.factor(found.curvatures))
