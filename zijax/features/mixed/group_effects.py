"""Each group's own random effects, with their errors."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.compilation.jit import unoptimized_jit
from zijax.features.mixed.blocks import NamedBlock
from zijax.features.mixed.known_groups import GroupModes, kept_effects, modes_with_gradients
from zijax.features.mixed.latent import Latent
from zijax.formula.columns import level_labels
from zijax.inference.delta import critical_value
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.types import Array


@unoptimized_jit
def _group_effects(model: Latent, rows: Rows, coef: Coefficients) -> list[tuple[Array, Array]]:
    return model.group_effects(rows.prepared_for(model), coef)


def _effects(fitted: Fitted, blocks: list[NamedBlock], is_total: bool) -> Iterator[GroupModes]:
    problem, gradients = fitted.problem, {}
    with driving(problem) as rows:
        found = jax.device_get(_group_effects.if_fused(problem.model, rows, fitted.maximum.coef))
    if is_total:
        with host():
            gradients = modes_with_gradients(fitted)[1]
    for k, (named, (modes, spreads)) in enumerate(zip(blocks, found, strict=True)):
        codes = np.asarray(problem.rows.context.codes[k][: problem.size])
        labels = level_labels([problem.columns[name] for name in named.factor], codes)
        yield GroupModes(labels, modes, spreads, gradients.get(k))


def group_effects(
    fitted: Fitted, blocks: list[NamedBlock], level: float, is_total: bool
) -> pd.DataFrame:
    fitted.require_converged("group effects")
    problem, tables = fitted.problem, []
    found = (
        kept_effects(problem, blocks) if problem.withheld else _effects(fitted, blocks, is_total)
    )
    for named, (levels, modes, spreads, gradients) in zip(blocks, found, strict=True):
        if is_total and gradients is not None:
            added = np.sum(gradients * np.tensordot(fitted.covariance, gradients, 1), axis=0)
            spreads = np.sqrt(spreads**2 + added)
        for effect, mode, spread in zip(named.effects, modes, spreads, strict=True):
            columns = {"group": named.label, "effect": effect.label, "level": levels}
            values = {"estimate": mode[: len(levels)], "std_error": spread[: len(levels)]}
            tables.append(pd.DataFrame(columns | values))
    table = pd.concat(tables, ignore_index=True)
    margin = critical_value(level, fitted.error_df) * table["std_error"]
    return table.assign(conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin)
