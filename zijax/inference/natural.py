"""Coefficients and parameters on the scales on which they are read."""

from dataclasses import replace

import numpy as np
import pandas as pd

from zijax.errors import ModelError
from zijax.families import LogNormal
from zijax.formula.coding import INTERCEPT
from zijax.inference.delta import Request, interval_columns
from zijax.inference.effects import Averager
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import Data, NumbersOrName
from zijax.inference.prediction import parameter_names
from zijax.inference.row_weights import with_weights
from zijax.inference.target import target_of
from zijax.problem.prior_weights import at_unit_weight


def ratios(fitted: Fitted, intervals: pd.DataFrame) -> pd.DataFrame:
    model, meanings = fitted.problem.model, {}
    names = parameter_names(model)
    main, specification = "rate" if model.support.discrete else "mean", fitted.problem.specification
    if isinstance(specification.family, LogNormal) and specification.form != "marginal":
        main = "median"
    main = "probability" if model.has_trials and specification.main_link else main
    for part in model.parts:
        if model.link_of(part) == "logit":
            meanings[part] = "odds"
        elif model.link_of(part) == "log":
            meanings[part] = main if part.startswith("main") else names.get(part, "probability")
    labels = fitted.problem.parameters.labels
    shown = ~fitted.problem.parameters.in_smooth
    if not (kept := [j for j, (part, _) in enumerate(labels) if part in meanings and shown[j]]):
        raise ModelError("No part of this model has a log or logit link. Use effects().")
    with np.errstate(over="ignore"):
        logs = intervals.assign(estimate=fitted.coef).iloc[kept]
        table = pd.DataFrame(np.exp(logs.to_numpy()), logs.index, logs.columns)
    table["meaning"] = [
        meanings[part]
        if fitted.problem.scalings[part].grid is not None
        else (f"baseline {meanings[part]}" if term == INTERCEPT else f"{meanings[part]} ratio")
        for part, term in table.index
    ]
    return table[["meaning", "estimate", "conf_low", "conf_high"]]


def parameters(
    fitted: Fitted,
    data: Data | None,
    trials: NumbersOrName | None,
    level: float,
    weights: NumbersOrName | None,
) -> pd.DataFrame:
    problem, model = fitted.problem, fitted.problem.law
    named = {f"probability {part}": Request("inflation", part) for part in model.inflation_parts}
    named |= {name: Request("dispersion", part) for part, name in parameter_names(model).items()}
    own = parameter_names(problem.model).keys() - set(model.parts)
    if own and not named:
        fitted.require_converged("an interval")
        # Only to refuse what does not apply.
        target_of(problem, with_weights(problem, data, weights)[0], trials)
        return _own_parameters(fitted, level)
    if not named:
        raise ModelError("This model has no mixing probability and no dispersion parameter.")
    first = next(iter(named.values()))
    unit = replace(fitted, problem=at_unit_weight(problem))  # a dispersion is that of weight 1
    own_fit = fitted if first.kind == "inflation" else unit
    averager = Averager.of(own_fit, data, first.kind, first.part, None, trials, level, weights)
    averagers = dict.fromkeys(("inflation", "dispersion"), averager)
    if own_fit.problem is not unit.problem:
        averagers["dispersion"] = Averager.of(
            unit, data, "dispersion", None, None, trials, level, weights
        )

    def varies(part: str) -> bool:
        together = model.inflation_parts if part in model.inflation_parts else (part,)
        moving = problem.dependence.moving_parts
        return any(unit.problem.parameters.varies(other) or other in moving for other in together)

    table = averager.table(
        [{"parameter": name, "averaged": varies(str(r.part))} for name, r in named.items()],
        [(a := averagers[r.kind]).average(r, a.population.target) for r in named.values()],
        *np.transpose([averager.range(request) for request in named.values()]),
    )
    table = table.set_index("parameter")
    return pd.concat([table, _own_parameters(fitted, level)]) if own else table


def _own_parameters(fitted: Fitted, level: float) -> pd.DataFrame:
    """The weights of INGARCH, each the exponential of a constant part."""
    names = parameter_names(fitted.problem.model)
    own = {
        name: fitted.position(p, INTERCEPT)
        for p, name in names.items()
        if p not in fitted.problem.law.parts
    }
    values, se = np.exp(fitted.coef[[*own.values()]]), fitted.se[[*own.values()]]
    columns = {"averaged": False} | interval_columns(
        values, values * se, level, 0, df=fitted.error_df
    )
    return pd.DataFrame(columns, pd.Index(own, name="parameter"))
