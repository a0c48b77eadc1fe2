"""What a fit says of its random effects: their variances, and each group's own."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from zijax.compilation.host import host, on_host
from zijax.compilation.jit import quick_jit, unoptimized_jit
from zijax.dependence.latent import PART, Latent
from zijax.dependence.marginal import Working
from zijax.errors import ModelError, check_choice
from zijax.formula.columns import level_labels
from zijax.inference import profile
from zijax.inference.delta import critical_value, interval_columns
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.models.rows import Coefficients, Rows
from zijax.solvers.estimate import in_own_units
from zijax.solvers.joint import ByPredictors
from zijax.solvers.status import Status


def _latent(fitted: Fitted, wanted: str) -> Latent:
    if not isinstance(model := fitted.problem.model, Latent):
        raise ModelError(f"Only a fit with random effects or an AR1 state has {wanted}.")
    return model


def _components(model: Latent, own: Any) -> Any:
    """In the order of the coefficients, with plain correlations in place of partial ones."""
    found = []
    for block, parameters in zip(model.blocks, model.parameters(own), strict=True):
        root = block.root(parameters.at[: block.size].set(0))
        found += [*jnp.exp(parameters[: block.size]), *(root[i] @ root[j] for i, j in block.pairs)]
        found += [block.correlation(parameters)] * block.serial
    return jnp.array(found)


@unoptimized_jit
def _with_slopes(model: Latent, own: Any) -> tuple[Any, Any]:
    return _components(model, own), jax.jacfwd(partial(_components, model))(own)


def variance_components(fitted: Fitted, level: float, method: str) -> pd.DataFrame:
    check_choice("method", method, ("wald", "profile"))
    problem, model = fitted.problem, _latent(fitted, "variance components")
    span, depends = problem.rows.spans(model)[PART], []
    labels: list[tuple[str, str, str]] = []
    for named in problem.named_blocks:
        block, effects, first = named.block(), [e.label for e in named.effects], len(labels)
        labels += [(named.label, "sd", effect) for effect in effects]
        labels += [(named.label, "cor", f"{effects[i]}, {effects[j]}") for i, j in block.pairs]
        labels += [(named.label, "rho", effects[0])] * block.serial
        owners = [*([k] for k in range(block.size)), *block.pairs, *[[0]] * block.serial]
        depends += [first + np.array(own) for own in owners]
    table = pd.DataFrame(labels, columns=["group", "kind", "effect"])
    with jax.enable_x64(True):
        values, slopes = map(np.array, _with_slopes(model, fitted.maximum.coef[span]))
    # A coefficient that ran off has left its quantity at the end of its range.
    loose, is_sd = fitted.undetermined[-len(table) :], (table["kind"] == "sd").to_numpy()
    ran_off = loose & (fitted.maximum.limits[-1] == Status.BOUNDARY)
    vanished = ran_off & is_sd & (fitted.maximum.coef < _origin(model, problem.rows))[span]
    undefined = ~is_sd & np.array([vanished[own].any() for own in depends])
    values = np.select([vanished, undefined], [0, np.nan], values)
    se = np.sqrt(np.maximum(np.sum(slopes @ fitted.covariance[span, span] * slopes, axis=1), 0))
    ends = np.where(is_sd, 0, -1), np.where(is_sd, np.inf, 1)
    columns = interval_columns(values, np.where(loose | undefined, np.nan, se), level, *ends)
    if method == "profile":
        chosen = np.arange(len(problem.labels)) >= len(problem.labels) - len(table)
        found = profile.profile_intervals(fitted, level, chosen)[chosen].T
        found = np.where(is_sd, np.exp(found), np.tanh(found))
        partial_ones = [name.startswith("atanh_partial") for name in problem.names[PART]]
        columns["conf_low"], columns["conf_high"] = np.where(partial_ones, np.nan, found)
    return table.assign(**columns, boundary=ran_off | undefined).set_index(list(table.columns))


def _origin(model: Latent, rows: Rows) -> Coefficients:
    with host():
        own, rows, _ = in_own_units(model, rows)
        return own.origin(rows)  # type: ignore[attr-defined]


@unoptimized_jit
def _group_effects(model: Latent, rows: Rows, coef: Coefficients) -> Any:
    return model.group_effects(rows.prepared_for(model), coef)


def group_effects(fitted: Fitted, level: float) -> pd.DataFrame:
    fitted.require_converged("group effects")
    problem, model, tables = fitted.problem, _latent(fitted, "group effects"), []
    with driving(problem) as rows:
        coef = fitted.maximum.coef
        if on_host():
            model, rows, coef, _ = ByPredictors.of(model, rows, coef, "predictors")  # type: ignore[assignment]
        found = jax.device_get(_group_effects(model, rows, coef))
    for k, (named, (modes, spreads)) in enumerate(zip(problem.named_blocks, found, strict=True)):
        codes = problem.rows.context[f"codes {k}"][: problem.size]
        levels = level_labels([problem.columns[name] for name in named.factor], codes)
        for effect, mode, spread in zip(named.effects, modes, spreads, strict=True):
            columns = {"group": named.label, "effect": effect.label, "level": levels}
            tables.append(
                pd.DataFrame(
                    columns | {"estimate": mode[: len(levels)], "std_error": spread[: len(levels)]}
                )
            )
    table = pd.concat(tables, ignore_index=True)
    margin = critical_value(level) * table["std_error"]
    return table.assign(conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin)


@quick_jit
def _correlations(model: Working, rows: Rows, coef: Coefficients) -> Any:
    return model.linearized(rows, coef).correlations


def working_correlation(fitted: Fitted) -> pd.Series:
    if not isinstance(model := fitted.problem.model, Working):
        raise ModelError("Only a fit with dependence=GEE() has a working correlation.")
    with driving(fitted.problem) as rows:
        found = np.array(_correlations.if_fused(model, rows, fitted.maximum.coef))
    parts = [part for part in model.parts if part in model.regressed_parts]
    return pd.Series(found, pd.Index(parts, name="part"), name="correlation")
