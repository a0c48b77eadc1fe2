"""What a fit without its data keeps of each group, and the predictions that follow from that.

A group's effects are kept as their modes, the derivatives of those by the coefficients, and their
covariance with the effects of the groups around it. Those of crossed groups are not kept: their
inverse would tell which groups met in a row, and that row's fitted value.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from zijax.compilation.host import host
from zijax.errors import ModelError, warn
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.expansion import NormalApproximation
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.spreads import spreads_of
from zijax.features.mixed.targets import EffectsTarget, apart
from zijax.formula.columns import Column, Factor, Numbers, is_missing, joined, level_labels, ranks
from zijax.formula.recipe import Cases
from zijax.inference.fitted import Fitted
from zijax.inference.joint_target import as_fitted, for_each_row
from zijax.models.rows import Coefficients, Rows, spans_of
from zijax.numerics.arrays import Predictors, moved
from zijax.numerics.complex_step import slopes_along
from zijax.numerics.groups import look_up
from zijax.numerics.library import block_diagonal
from zijax.problem.problem import Problem
from zijax.problem.structure import lies_within
from zijax.problem.withheld import WITHOUT_DATA
from zijax.results.archive import Stored
from zijax.results.stored_problem import read_column, write_column
from zijax.solvers.joint import ByPredictors


class Levels(NamedTuple):
    """Those of one block that have several rows. The effects of a single row would give it away."""

    labels: list[Column]
    """For each column of the factor."""
    modes: Float[np.ndarray, "effects levels"]
    gradients: Float[np.ndarray, "coefficients effects levels"]
    chain: list[int]
    """This block, and then those that it lies within."""
    places: Int[np.ndarray, "chain levels"]
    """Among the levels of each of those."""
    covariances: Float[np.ndarray, "chain_effects chain_effects levels"]
    left_out: int

    def stored(self) -> Stored:
        """The keys are the file format."""
        return {
            "labels": list(map(write_column, self.labels)),
            "modes": self.modes,
            "gradients": self.gradients,
            "chain": self.chain,
            "places": self.places,
            "covariances": self.covariances,
            "left_out": self.left_out,
        }

    @classmethod
    def restored(cls, stored: Stored) -> "Levels":
        others = ("modes", "gradients", "chain", "places", "covariances", "left_out")
        return cls(list(map(read_column, stored["labels"])), *(stored[key] for key in others))


class GroupModes(NamedTuple):
    """Of one block. The arrays may be padded."""

    labels: list[str]
    modes: Float[np.ndarray, "effects levels"]
    spreads: Float[np.ndarray, "effects levels"]
    """The standard deviations around the modes, at known coefficients."""
    gradients: Float[np.ndarray, "coefficients effects levels"] | None


def modes_with_gradients(
    fitted: Fitted,
) -> tuple[dict[int, Numbers], dict[int, Numbers], NormalApproximation]:
    """By block, on the host; and the approximation that they come from."""
    model, coef = fitted.problem.model, fitted.maximum.coef
    assert isinstance(model, Latent)
    own, order = ByPredictors.of(model, fitted.problem.host_rows, coef), model.arrangement.order
    near = model.posterior_near(own.rows.prepared_for(model), own.coef)

    def modes(at: Coefficients) -> dict[int, Numbers]:
        found = near(at)
        return {
            k: np.asarray(model.by_level(own.rows, k, look_up(link.root @ mode, link.codes)))
            for k, link, mode in zip(order, found.field.links, found.mode, strict=True)
        }

    return modes(own.coef), slopes_along(modes, own.coef, own.jacobian), near(own.coef)


def _covariances(model: Latent, found: NormalApproximation) -> Numbers:
    """Of each row's effects, in the order of the blocks."""
    (field, *_, curvatures), order = found, model.arrangement.order
    standardized = field.covariances_by_row(field.factor(curvatures))
    owners = np.repeat(order, [model.blocks[k].size for k in order])
    root = block_diagonal(*(np.asarray(link.root) for link in field.links))
    root = root[np.argsort(owners, kind="stable")]
    return np.einsum("ia,abr,jb->ijr", root, standardized, root, optimize=True)


def _without_unused(column: Column) -> Column:
    return column.without_unused() if isinstance(column, Factor) else column


def _check_shapes(kept: list[Levels], blocks: list[NamedBlock], width: int) -> None:
    for k, (own, named) in enumerate(zip(kept, blocks, strict=True)):
        shape = len(named.effects), len(is_missing(own.labels[0]))
        size = sum(len(blocks[j].effects) for j in own.chain)
        if (
            [is_missing(column).shape for column in own.labels] != [shape[1:]] * len(named.factor)
            or (own.modes.shape, own.gradients.shape) != (shape, (width, *shape))
            or (own.chain[0], own.places.shape) != (k, (len(own.chain), shape[1]))
            or own.covariances.shape != (size, size, shape[1])
            or own.left_out < 0
        ):
            raise ValueError("its groups do not agree")


def known_groups(fitted: Fitted, blocks: list[NamedBlock]) -> list[Stored] | None:
    problem = fitted.problem
    if problem.withheld:
        if (stored := problem.withheld.aggregates["mixed"]["groups"]) is not None:
            _check_shapes(list(map(Levels.restored, stored)), blocks, fitted.maximum.coef.size)
        return stored
    assert isinstance(problem.model, Latent)
    with host():
        modes, gradients, posterior = modes_with_gradients(fitted)
        covariances = _covariances(problem.model, posterior)
    used = np.flatnonzero(problem.counted)
    codes = [np.asarray(own)[used] for own in problem.rows.context.codes]
    kept = [np.flatnonzero(np.bincount(own) > 1) for own in codes]
    spans, found = spans_of({k: len(named.effects) for k, named in enumerate(blocks)}), []
    for k, named in enumerate(blocks):
        levels, first = np.unique(codes[k], return_index=True)
        first = first[np.isin(levels, kept[k])]
        chain = [k, *(j for j in spans if j != k and lies_within(codes[k], codes[j]))]
        effects = np.concatenate([np.arange(spans[j].start, spans[j].stop) for j in chain])
        own = Levels(
            [_without_unused(problem.columns[name][used[first]]) for name in named.factor],
            modes[k][:, kept[k]],
            gradients[k][..., kept[k]],
            chain,
            np.array([np.searchsorted(kept[j], codes[j][first]) for j in chain]),
            covariances[np.ix_(effects, effects, used[first])],
            len(levels) - len(kept[k]),
        )
        if own.left_out:
            warn(
                f"{own.left_out:,} level(s) of {named.label!r} have a single row, so the file "
                "leaves out their effects. It predicts them as new groups."
            )
        found.append(own.stored())
    return found


def _kept_levels(problem: Problem, what: str, remedy: str) -> list[Levels]:
    assert problem.withheld is not None
    if (stored := problem.withheld.aggregates["mixed"]["groups"]) is None:
        raise ModelError(f"{what} is not available: {WITHOUT_DATA} and its groups. {remedy}")
    return list(map(Levels.restored, stored))


def _warn_of_lone_levels(named: NamedBlock, levels: Levels, consequence: str) -> None:
    if levels.left_out:
        warn(
            f"This fit was saved without its data, and so without the {levels.left_out:,} level(s) "
            f"of {named.label!r} that had a single row. {consequence}"
        )


def kept_effects(problem: Problem, blocks: list[NamedBlock]) -> Iterator[GroupModes]:
    kept = _kept_levels(problem, "A group's effect", "Use the original fit for that.")
    for named, own in zip(blocks, kept, strict=True):
        _warn_of_lone_levels(named, own, "They are not listed.")
        size, count = own.modes.shape
        labels = level_labels(own.labels, np.arange(count)) if count else []
        spreads = np.sqrt(np.einsum("iil->il", own.covariances)[:size])
        yield GroupModes(labels, own.modes, spreads, own.gradients)


def _places(levels: Levels, columns: list[Column], size: int) -> Int[np.ndarray, " rows"]:
    """Of each row's level among those kept, or -1."""
    if not (count := levels.modes.shape[1]):
        return np.full(size, -1)
    pairs = zip(levels.labels, columns, strict=True)
    codes = np.asarray(ranks(*(joined(known, as_fitted(own, known)) for known, own in pairs)))
    found = np.full(codes.max() + 1, -1)
    found[codes[:count]] = np.arange(count)
    return found[codes[count:]]


def _looked_up(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Zero at the place -1."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)[..., places]


@dataclass(frozen=True, kw_only=True)
class KnownGroupsTarget(EffectsTarget):
    model: Latent
    levels: list[Levels]
    places: Int[np.ndarray, "blocks rows"]

    def _loadings(self, block: int) -> Float[np.ndarray, "effects parts rows"]:
        """What each effect adds to the predictors that have effects."""
        enters = np.equal.outer(self.model.blocks[block].parts, self.model.random_parts)
        return enters[..., None] * np.asarray(self.rows.context.slopes[block])[:, None]

    def _predictors_near(self, estimate: Coefficients, coef: Coefficients) -> Predictors:
        """Exact up to their first derivatives."""
        model, shifts, unknown = self.model, [], []
        parameters = model.parameters(coef[self.rows.spans(model)[PART]])
        for k, (own, places) in enumerate(zip(self.levels, self.places, strict=True)):
            modes = own.modes + np.tensordot(coef - estimate, own.gradients, 1)
            loadings, root = self._loadings(k), model.blocks[k].root(parameters[k])
            shifts.append(np.einsum("er,epr->pr", _looked_up(modes, places), loadings))
            prior = np.tensordot(root.T, loadings, 1) * (places < 0)
            unknown.append(np.einsum("epr,eqr->pqr", prior, prior))
        linear = model.without_effects(self.rows, coef)
        eta = for_each_row(moved(linear, model.random_parts, [*np.sum(shifts, 0)]), self.rows.size)
        spreads = spreads_of(np.sum(unknown, axis=0))
        return {**eta, **{name: self.integrated * values for name, values in spreads.items()}}

    def evaluated(self, fitted: Fitted, slopes: bool = False) -> PyTree:
        if slopes not in self._found:
            coef = np.asarray(fitted.maximum.coef)
            near = partial(self._predictors_near, coef)
            with host():
                self._found[slopes] = (
                    slopes_along(near, coef, np.eye(len(coef))) if slopes else (near(coef), None)
                )
        return self._found[slopes]

    def _covered_by(self, own: Levels) -> Bool[np.ndarray, " rows"]:
        """The rows whose known groups are all one level of this block, or lie around it."""
        level, around = self.places[own.chain[0]], np.full_like(self.places, -1)
        around[own.chain] = _looked_up(own.places, level)
        return (level >= 0) & np.all((self.places < 0) | (self.places == around), axis=0)

    def _effect_covariances(self, fitted: Fitted) -> dict[tuple[str, str], Numbers]:
        parts, done = list(enumerate(self.model.random_parts)), np.all(self.places < 0, axis=0)
        found = np.zeros((len(parts), len(parts), self.rows.size))
        for own in self.levels:
            loadings = np.concatenate(
                [self._loadings(j) * (self.places[j] >= 0) for j in own.chain]
            )
            covariances = _looked_up(own.covariances, self.places[own.chain[0]])
            covered = self._covered_by(own)
            by_row = np.einsum("apr,abr,bqr->pqr", loadings, covariances, loadings)
            found, done = np.where(covered, by_row, found), done | covered
        if not done.all():
            assert self.cases is not None
            raise ModelError(
                f"An interval for {self.cases.row_name(np.argmin(done))} is not available: its "
                f"groups are crossed, and {WITHOUT_DATA}. Use random='population', or predict()."
            )
        return {(a, b): found[i, j] for i, a in parts for j, b in parts}


def with_known_groups(
    problem: Problem,
    blocks: list[NamedBlock],
    rows: Rows,
    cases: Cases,
    slopes: Mapping[str, Numbers],
) -> KnownGroupsTarget:
    levels = _kept_levels(problem, "A prediction for a group", "Pass random='population'.")
    places = []
    for named, own in zip(blocks, levels, strict=True):
        places.append(_places(own, [cases.columns[name] for name in named.factor], rows.size))
        if np.any(places[-1] < 0):
            _warn_of_lone_levels(named, own, "Rows of those are predicted as of new groups.")
    fields = vars(apart(problem, rows, cases, slopes, "zero"))
    fields |= {"integrated": np.any(np.array(places) < 0, axis=0)}
    return KnownGroupsTarget(**fields, levels=levels, places=np.array(places))
