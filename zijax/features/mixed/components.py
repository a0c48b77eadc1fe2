"""What a fit says of its random effects: their variances, and each group's own."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool

from zijax.compilation.host import host
from zijax.compilation.jit import unoptimized_jit
from zijax.errors import check_choice
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.known_groups import kept_effects
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.structures.unstructured import Unstructured
from zijax.formula.columns import level_labels
from zijax.inference import profile
from zijax.inference.delta import critical_value, interval_columns
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.complex_step import slopes_along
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
    """Three or more correlated effects, of which one is a combination of the others."""

    group: str
    effects: list[str]
    rank: int
    places: list[int]
    """Of their correlations, among the variance components."""


def singular_sets(fitted: Fitted, blocks: list[NamedBlock]) -> list[SingularSet]:
    problem, model = fitted.problem, _latent(fitted)
    own, found, end = np.asarray(fitted.maximum.coef[problem.rows.spans(model)[PART]]), [], 0
    for named, block, parameters in zip(blocks, model.blocks, model.parameters(own), strict=True):
        first, end = end, end + block.width
        if not isinstance(block.covariance, Unstructured):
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
    singular = np.zeros(len(table), bool)
    for one in singular_sets(fitted, blocks):
        singular[one.places] = True
    # There a partial correlation ran off, and the plain ones may well lie inside their range.
    loose = np.where(singular, np.abs(values) > 1 - _SINGULAR, loose)
    ends = np.array([(own.low, own.high) for own in parameters]).T
    columns = interval_columns(
        values, np.where(loose | undefined, np.nan, se), level, *ends, df=fitted.error_df
    )
    if method == "profile":
        chosen = np.arange(len(problem.parameters.labels)) >= len(problem.parameters.labels) - len(
            table
        )
        found = profile.profile_intervals(fitted, level, chosen)[chosen].T
        with host():
            reported = [_components(model, np.where(np.isfinite(end), end, own)) for end in found]
        found = np.select([np.isinf(found), np.isnan(found)], [ends, np.nan], np.array(reported))
        is_alone = [own.is_alone for own in parameters]
        columns["conf_low"], columns["conf_high"] = np.where(is_alone, found, np.nan)
    return table.assign(**columns, boundary=ran_off | undefined | singular).set_index(
        list(table.columns)
    )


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


@unoptimized_jit
def _group_effects(model: Latent, rows: Rows, coef: Coefficients) -> list[tuple[Array, Array]]:
    return model.group_effects(rows.prepared_for(model), coef)


def _effects(
    fitted: Fitted, blocks: list[NamedBlock]
) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
    """Each block's levels, with their modes and the standard deviations around those."""
    problem, model = fitted.problem, _latent(fitted)
    with driving(problem) as rows:
        found = jax.device_get(_group_effects.if_fused(model, rows, fitted.maximum.coef))
    for k, (named, (modes, spreads)) in enumerate(zip(blocks, found, strict=True)):
        codes = np.asarray(problem.rows.context.codes[k][: problem.size])
        yield level_labels([problem.columns[name] for name in named.factor], codes), modes, spreads


def group_effects(fitted: Fitted, blocks: list[NamedBlock], level: float) -> pd.DataFrame:
    fitted.require_converged("group effects")
    problem, tables = fitted.problem, []
    found = kept_effects(problem, blocks) if problem.withheld else _effects(fitted, blocks)
    for named, (levels, modes, spreads) in zip(blocks, found, strict=True):
        for effect, mode, spread in zip(named.effects, modes, spreads, strict=True):
            columns = {"group": named.label, "effect": effect.label, "level": levels}
            tables.append(
                pd.DataFrame(
                    columns | {"estimate": mode[: len(levels)], "std_error": spread[: len(levels)]}
                )
            )
    table = pd.concat(tables, ignore_index=True)
    margin = critical_value(level, fitted.error_df) * table["std_error"]
    return table.assign(conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin)
