"""A formula's random effects and AR(1) state, sampled and not integrated."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from zijax.bayes.coefficients import StartingValues
from zijax.bayes.components import Component, LevelDraws, ModelAddition, RowPlacement, match_levels
from zijax.bayes.priors import Hyperparameter, Scalar, Vector, correlation_hyper, scale_hyper
from zijax.features.mixed.arranged_field import states_of
from zijax.features.mixed.effects import Block
from zijax.features.mixed.field import link_of
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.precision import (
    PINNED,
    BlockDesign,
    Nested,
    Tridiagonal,
    mixed,
    own_matrices,
)
from zijax.features.mixed.results import blocks_of
from zijax.features.mixed.structures.state import FirstOrderState
from zijax.formula.columns import joined, level_labels
from zijax.models.rows import Coefficients, Context, Rows
from zijax.numerics.arrays import Predictors
from zijax.numerics.autoregression import Autoregression, gaps_of
from zijax.numerics.groups import Codes, look_up
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.problem.structure import places_of
from zijax.results.archive import Stored


class _BlockPrecision(NamedTuple):
    """For each level of a block, what the prior and the data say of its effects."""

    prior: Float[Array, "effects effects levels"]
    data: Float[Array, "effects effects levels"]


class _NewGroups(NamedTuple):
    """A block's levels among the fitted and the new rows together."""

    sources: Codes
    """Each one's fitted level, or -1."""
    gaps: Float[Array, " levels"] | None


class Groups(Component[list[Array], Context, list[_BlockPrecision], list[_NewGroups]]):
    """Its hypers are the standard deviations and the partial correlations, not their logs."""

    blocks: tuple[Block, ...] = static()
    gaps: Float[Array, " levels"] | None
    """For each level of the serial block, the time since the one before."""

    @property
    def size(self) -> int:
        return sum(block.size * block.count for block in self.blocks)

    def _each(self, hypers: Vector) -> Iterator[tuple[Block, Array, Array]]:
        """The block, the root of its covariance, and its serial correlation."""
        pieces = jnp.split(hypers, np.cumsum([block.width for block in self.blocks])[:-1])
        for block, own in zip(self.blocks, pieces, strict=True):
            parameters = jnp.concatenate(
                [jnp.log(own[: block.size]), jnp.arctanh(own[block.size :])]
            )
            yield block, block.root(parameters), FirstOrderState.correlation(parameters)

    def _link(self, k: int, context: Context) -> BlockDesign:
        block = self.blocks[k]
        arrays = context.slopes[k], context.codes[k]
        return link_of(block, jnp.eye(block.size), *arrays, block.parts)

    def tune(self, context: Context, curvatures: Predictors) -> list[_BlockPrecision]:
        found = []
        for k, block in enumerate(self.blocks):
            own = [[curvatures[a] * (a == b) for b in block.parts] for a in block.parts]
            link = self._link(k, context)
            found.append(_BlockPrecision(link.prior, own_matrices([link], own)))
        return found

    def realize(
        self, hypers: Vector, raw: Vector, tuning: list[_BlockPrecision]
    ) -> tuple[list[Array], Scalar]:
        pieces = jnp.split(raw, np.cumsum([block.size * block.count for block in self.blocks])[:-1])
        effects, total = [], jnp.asarray(-raw.size * math.log(2 * math.pi) / 2)
        for (block, root, correlation), own, (prior, sums) in zip(
            self._each(hypers), pieces, tuning, strict=True
        ):
            matrices = mixed(root.T, mixed(root.T, sums).swapaxes(0, 1))
            factor: Nested | Tridiagonal
            if block.serial:
                assert self.gaps is not None
                chain = Autoregression.of(correlation, self.gaps)
                diagonal, beside = chain.precision()
                factor = Tridiagonal.of(diagonal + matrices[0, 0], beside)
            else:
                factor = Nested.of([BlockDesign(root, None, [], None, prior)], matrices)  # type: ignore[arg-type]
            (standard,) = factor.spread([own.reshape(block.size, block.count)])
            total += jnp.sum(chain.log_density(standard) if block.serial else -(standard**2) / 2)
            total -= jnp.sum(factor.log_sizes[0]) / 2
            effects.append(root @ standard)
        return effects, total

    def draw(self, key: PRNGKeyArray, hypers: Vector) -> list[Array]:
        effects = []
        for k, (block, root, correlation) in enumerate(self._each(hypers)):
            noise: Array = jax.random.normal(jax.random.fold_in(key, k), (block.size, block.count))
            if block.serial:
                assert self.gaps is not None
                noise = Autoregression.of(correlation, self.gaps).from_noise(noise)
            effects.append(root @ noise)
        return effects

    def extend(
        self, key: PRNGKeyArray, hypers: Vector, effects: list[Array], extension: list[_NewGroups]
    ) -> list[Array]:
        found: list[Array] = []
        for k, (block, root, correlation) in enumerate(self._each(hypers)):
            sources, gaps = extension[k]
            noise: Array = jax.random.normal(jax.random.fold_in(key, k), (block.size, len(sources)))
            known = jnp.where(sources >= 0, look_up(effects[k], sources), 0)
            if block.serial:
                assert gaps is not None
                diagonal, beside = Autoregression.of(correlation, gaps).precision()
                factor = Tridiagonal.of(diagonal + PINNED * (sources >= 0), beside)
                noise = factor.spread([noise])[0] + factor.solve([PINNED * known / root[0, 0]])[0]
            found.append(jnp.where(sources >= 0, known, root @ noise))
        return found

    def apply(
        self,
        eta: Predictors,
        hypers: Vector,
        effects: list[Array],
        context: Context,
        coef: Coefficients,
    ) -> Predictors:
        eta = dict(eta)
        for k, block in enumerate(self.blocks):
            for part, slope, own in zip(block.parts, context.slopes[k], effects[k], strict=True):
                eta[part] = eta[part] + slope * look_up(own, context.codes[k])
        return eta


@dataclass(frozen=True)
class SampledEffects(ModelAddition[Groups, list[np.ndarray]]):
    _stored_name = "RandomEffects"
    _is_normalized = True

    def bind(self, problem: Problem) -> Groups:
        assert isinstance(problem.model, Latent)
        blocks, context = problem.model.blocks, problem.rows.context
        with jax.enable_x64(True):
            gaps = (
                np.asarray(states_of(context, len(blocks) - 1, blocks[-1]))
                if blocks[-1].serial
                else None
            )
        return Groups(blocks, gaps)

    def hypers(
        self, problem: Problem, component: Groups, start: StartingValues
    ) -> list[Hyperparameter]:
        """The correlations of a set are LKJ(2), through their partial correlations."""
        found = []
        for k, (named, block) in enumerate(zip(blocks_of(problem), component.blocks, strict=True)):
            names = iter(
                [(PART, name.removeprefix("log_").removeprefix("atanh_")) for name in named.names]
            )
            slopes = problem.rows.context.slopes[k][:, : problem.size]
            for part, column in zip(block.parts, slopes, strict=True):
                size = np.sqrt(np.average(column**2, weights=problem.weights))
                found.append(scale_hyper(next(names), start.unit_of(problem, part) / size))
            for i, _ in block.pairs:
                later = block.sets[i + 1 :].count(block.sets[i])
                found.append(correlation_hyper(next(names), 2 + (later - 1) / 2))
            found += [correlation_hyper(name, 1.0) for name in names]
        return found

    def locate(
        self, problem: Problem, component: Groups, rows: Rows, columns: Mapping, new: bool
    ) -> RowPlacement:
        found, extension = [own[: problem.size] for own in problem.rows.context.codes], []
        for k, named in enumerate(blocks_of(problem)):
            if not new:
                continue
            fitted, own = (
                [source[name] for name in named.factor] for source in (problem.columns, columns)
            )
            codes, sources = match_levels(fitted, own)
            found[k], gaps = codes[problem.size :], None
            if named.serial:
                both = dict(zip(named.factor, map(joined, fitted, own), strict=True))
                places = places_of(problem.specification.structure, both, len(codes))
                first = np.unique(codes, return_index=True)[1]
                with jax.enable_x64(True):
                    gaps = np.asarray(
                        gaps_of(places.series[first], places.time[first], np.array(True))
                    )
            extension.append(_NewGroups(sources, gaps))
        context = Context(codes=(*found,), slopes=rows.context.slopes)
        return RowPlacement(context, extension if new else None)

    def levels(
        self, problem: Problem, component: Groups, hypers: np.ndarray, effects: list[np.ndarray]
    ) -> Iterator[LevelDraws]:
        for k, named in enumerate(blocks_of(problem)):
            codes = np.asarray(problem.rows.context.codes[k][: problem.size])
            labels = level_labels([problem.columns[name] for name in named.factor], codes)
            for j, effect in enumerate(named.effects):
                yield LevelDraws(
                    named.label, effect.label, labels, effects[k][..., j, : len(labels)]
                )

    def stored(self) -> Stored:
        return {}

    @classmethod
    def restored(cls, stored: Stored) -> "SampledEffects":
        return cls()
