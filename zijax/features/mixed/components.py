"""What a fit says of its random effects: their variances, and each group's own."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from zijax.compilation.host import host
from zijax.errors import check_choice, check_flag
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.structures.own import OwnStructure
from zijax.features.mixed.structures.reduced_rank import ReducedRank
from zijax.features.mixed.structures.toeplitz import Toeplitz
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.inference import profile
from zijax.inference.delta import interval_columns
from zijax.inference.fitted import Fitted
from zijax.numerics.complex_step import slopes_along
from zijax.numerics.library import block_diagonal
from zijax.numerics.types import Array
from zijax.solvers.estimate import in_own_units
from zijax.solvers.status import Status

_SINGULAR = 1e-5
"""Below this share of an effect's variance is left, given the earlier effects."""


def _latent(fitted: Fitted) -> Latent:
    assert isinstance(fitted.problem.model, Latent)
    return fitted.problem.model


def _components(model: Latent, own: np.ndarray) -> np.ndarray:
    """In the order of the coefficients."""
    pairs = zip(model.blocks, model.parameters(own), strict=True)
    return np.concatenate([b.covariance.reported(parameters, b.size) for b, parameters in pairs])


def reported(fitted: Fitted, coef: pd.Series) -> np.ndarray:
    """The variance components at other coefficients, which are labelled like the fit's."""
    with host():
        return _components(_latent(fitted), coef[PART].to_numpy(float))


def ranges(blocks: list[NamedBlock]) -> Float[np.ndarray, "2 components"]:
    return np.array([(own.low, own.high) for named in blocks for own in named.parameters]).T


def _deviations_of(blocks: list[NamedBlock]) -> list[list[int]]:
    """For each component, the places of the standard deviations of the effects that it is of."""
    found: list[list[int]] = []
    for named in blocks:
        first, every = len(found), {*range(len(named.effects))}
        spreads = [
            (k, {*p.effects} or every) for k, p in enumerate(named.parameters) if p.kind == "sd"
        ]
        for own in named.parameters:
            found.append([first + k for k, of in spreads if of & ({*own.effects} or every)])
    return found


class SingularSet(NamedTuple):
    """Effects whose covariance has a lower rank than it could, though no one component shows it."""

    group: str
    effects: list[str]
    rank: int
    places: list[int]
    """Of their correlations or their idle loadings, among the variance components."""
    factors: int | None = None
    """How many a reduced rank allows."""


def _singular_structure(
    named: NamedBlock, parameters: Array, variances: np.ndarray, first: int
) -> list[SingularSet]:
    """`variances` are those of the block's coefficients, of which the `first` has this place."""
    own, labels = named.covariance, [effect.label for effect in named.effects]
    with host():
        root = np.asarray(own.root(parameters, len(labels)))
    if isinstance(own, ReducedRank):
        # If every factor vanishes, only the errors are left to give a scale.
        squares = np.linalg.svd(root, compute_uv=False) ** 2
        rank = int(np.sum(squares > _SINGULAR * max(squares[0], variances.min())))
        idle = first + np.flatnonzero(own.places(len(labels))[1] >= rank)
        return [SingularSet(named.label, labels, rank, idle.tolist(), own.d)] * (rank < own.d)
    places = [first + k for k, p in enumerate(named.parameters) if p.kind != "sd"]
    if not isinstance(own, Toeplitz) or len(places) < 2:
        return []
    rank = int(np.sum(np.diagonal(root) ** 2 > _SINGULAR * np.sum(root**2, axis=1)))
    return [SingularSet(named.label, labels, rank, places)] * (rank < len(labels))


def singular_sets(fitted: Fitted, blocks: list[NamedBlock]) -> list[SingularSet]:
    problem, model = fitted.problem, _latent(fitted)
    span, end = problem.rows.spans(model)[PART], 0
    own, variances = np.asarray(fitted.maximum.coef[span]), np.diagonal(fitted.covariance)[span]
    found: list[SingularSet] = []
    for named, block, parameters in zip(blocks, model.blocks, model.parameters(own), strict=True):
        first, end = end, end + block.width
        if not isinstance(block.covariance, Unstructured):
            found += _singular_structure(named, parameters, variances[first:end], first)
            continue
        with host():
            root = np.asarray(block.covariance.correlation_root(parameters))
        for members in (np.flatnonzero(np.equal(block.sets, k)) for k in dict.fromkeys(block.sets)):
            rank = int(np.sum(np.diagonal(root)[members] ** 2 > _SINGULAR))
            if len(members) > 2 and rank < len(members):
                places = [
                    first + block.size + k for k, (i, _) in enumerate(block.pairs) if i in members
                ]
                effects = [named.effects[k].label for k in members]
                found.append(SingularSet(named.label, effects, rank, places))
    return found


def variance_components(
    fitted: Fitted, blocks: list[NamedBlock], level: float, method: str
) -> pd.DataFrame:
    check_choice("method", method, ("wald", "profile"))
    problem, model = fitted.problem, _latent(fitted)
    span = problem.rows.spans(model)[PART]
    parameters = [own for named in blocks for own in named.parameters]
    labels = [(b.label, own.kind, b.described(own)) for b in blocks for own in b.parameters]
    table = pd.DataFrame(labels, columns=["group", "kind", "effect"])
    with host():
        own = np.asarray(fitted.maximum.coef[span])
        values = _components(model, own)
        slopes = slopes_along(partial(_components, model), own, np.eye(len(own))).T
    # A coefficient that ran off has left its quantity at the end of its range.
    loose, is_sd = fitted.undetermined[-len(table) :], (table["kind"] == "sd").to_numpy()
    ran_off = loose & (fitted.maximum.limits[-1] == Status.BOUNDARY)
    vanished = ran_off & is_sd & is_below_origin(fitted)
    undefined = ~is_sd & np.array(
        [
            len(places) > 0
            and (
                vanished[places].any()
                if own.kind == "cor" and own.effects
                else vanished[places].all()
            )
            for own, places in zip(parameters, _deviations_of(blocks), strict=True)
        ]
    )
    values = np.select([vanished, undefined], [0, np.nan], values)
    se = np.sqrt(np.maximum(np.sum(slopes @ fitted.covariance[span, span] * slopes, axis=1), 0))
    singular, idle = np.zeros((2, len(table)), bool)
    for one in singular_sets(fitted, blocks):
        (idle if one.factors else singular)[one.places] = True
    # There a partial correlation ran off, and the plain ones may well lie inside their range.
    loose = np.where(singular, np.abs(values) > 1 - _SINGULAR, loose | idle)
    ends = ranges(blocks)
    columns = interval_columns(
        values, np.where(loose | undefined, np.nan, se), level, *ends, df=fitted.error_df
    )
    if method == "profile":
        chosen = np.arange(len(problem.parameters.labels)) >= len(problem.parameters.labels) - len(
            table
        )
        found = profile.profile_intervals(fitted, level, chosen)[chosen].T
        with host():
            at_ends = [_components(model, np.where(np.isfinite(end), end, own)) for end in found]
        found = np.select([np.isinf(found), np.isnan(found)], [ends, np.nan], np.array(at_ends))
        is_alone = [own.is_alone for own in parameters]
        columns["conf_low"], columns["conf_high"] = np.where(is_alone, found, np.nan)
    return table.assign(**columns, boundary=ran_off | undefined | singular | idle).set_index(
        list(table.columns)
    )


def group_covariances(
    fitted: Fitted, blocks: list[NamedBlock], correlation: bool
) -> dict[str, pd.DataFrame]:
    check_flag("correlation", correlation)
    problem, model = fitted.problem, _latent(fitted)
    own = np.asarray(fitted.maximum.coef[problem.rows.spans(model)[PART]])
    estimates = variance_components(fitted, blocks, 0.95, "wald")["estimate"].to_numpy()
    found: dict[str, pd.DataFrame] = {}
    each = model.parameters(own), model.parameters(estimates)
    for named, parameters, reported in zip(blocks, *each, strict=True):
        structure, labels = named.covariance, [effect.label for effect in named.effects]
        with host():
            root = np.array(structure.root(parameters, len(labels)))
            root *= np.sqrt(structure.level_variance(parameters))
        for parameter, value in zip(named.parameters, reported, strict=True):
            # A user's "sd" need not be that of every effect.
            if parameter.kind == "sd" and value == 0 and not isinstance(structure, OwnStructure):
                root[[*parameter.effects] or slice(None)] = 0
        matrix = root @ root.T
        if correlation:
            sizes = np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), np.nan))
            matrix = matrix / sizes / sizes[:, None]
        if (earlier := found.get(named.label)) is not None:  # of other, independent, effects
            matrix, labels = block_diagonal(earlier.to_numpy(), matrix), [*earlier.index, *labels]
        found[named.label] = pd.DataFrame(matrix, labels, labels)
    return found


def is_below_origin(fitted: Fitted) -> Bool[np.ndarray, " components"]:
    """Whether each is less than where the solver began, which tells the way that it ran off."""
    problem, model = fitted.problem, _latent(fitted)
    if problem.withheld:
        found = np.array(problem.withheld.aggregates["mixed"]["below_origin"], bool)
        return found.reshape(len(problem.names[PART]))
    with host():
        own, rows, _ = in_own_units(model, problem.rows)
        assert isinstance(own, Latent)
        return np.asarray(fitted.maximum.coef < own.origin(rows))[rows.spans(model)[PART]]
