"""The methods that absorbed effects give to a fit."""

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.errors import ModelError, check_integer
from zijax.features.absorbed.estimates import EffectEstimates
from zijax.features.absorbed.feature import AbsorbedEffects
from zijax.features.absorbed.jackknife import jackknife_bias, usual_folds
from zijax.features.absorbed.limits import find_limits
from zijax.features.absorbed.model import AbsorbedModel, design_of
from zijax.formula.coding import INTERCEPT
from zijax.formula.columns import Numbers, level_labels
from zijax.inference.delta import critical_value
from zijax.inference.fitted import Fitted
from zijax.parallel.seeds import resolve_seed
from zijax.results.fit import BaseFit


def _estimates_of(fitted: Fitted, wanted: str) -> EffectEstimates:
    if (feature := fitted.problem.features.find(AbsorbedEffects)) is None:
        raise ModelError(f"Only a fit with absorb= has {wanted}.")
    fitted.require_converged(wanted)
    return feature.found


def absorbed_effects(self: BaseFit) -> pd.DataFrame:
    """The `estimate` of each fixed effect, by (part, factor, level, term), and its level's `nobs`.

    They add to the part's predictor, on the scale of its link. With several factors only their sums
    are determined. The first factor's intercepts then hold the overall level, and each other's
    average zero. An effect is infinite if its level has responses on one side only, and NaN if no
    row says anything about it.
    """
    estimates, problem = _estimates_of(self._fitted, "absorbed effects"), self._fitted.problem
    assert isinstance(problem.model, AbsorbedModel)
    design, columns, frames = design_of(problem), problem.model.columns, []
    with host():
        free = find_limits(problem.law, design, problem.host_rows, problem.response).free
    effects = design.by_factor(design.converted(estimates.values, "pooled", "given"))
    first: dict[str, Numbers] = {}
    signs, groupings = design.by_factor(estimates.signs), problem.specification.structure.groupings
    for place, (grouping, factor) in enumerate(zip(groupings, design.factors, strict=True)):
        labels = level_labels([problem.columns[name] for name in grouping.factor], factor.codes)
        for k, column in enumerate(columns[place]):
            values, own = effects[place][k], signs[place][k]
            values[factor.sums(np.abs(factor.times(k, 1.0 * free[column.part]))) == 0] = np.nan
            if column.term is None and first.setdefault(column.part, values) is not values:
                first[column.part] += (mean := np.nanmean(values))
                values -= mean
            values[own != 0] = np.inf * own[own != 0]
            keys = column.part, grouping.label, labels, column.term or INTERCEPT
            frames.append((keys, values, factor.sums(problem.weights)))
    names = ["part", "factor", "level", "term"]
    return pd.concat(
        pd.DataFrame({**dict(zip(names, keys, strict=True)), "estimate": values, "nobs": sizes})
        for keys, values, sizes in frames
    ).set_index(names)


def bias_corrected(
    self: BaseFit, folds: int | None = None, seed: int | None = None, *, level: float = 0.95
) -> pd.DataFrame:
    """The coefficients, less the bias that fixed effects from few rows cause, by (part, term).

    The rows of each level are dealt into folds, and the model is refitted without each in turn. The
    `bias` is folds - 1 times the mean change, and `estimate` is `uncorrected` less that. The
    interval uses the fit's own `std_error`. The rows within a level must be independent.

    Args:
        folds: by default the median size of a level of the finest factor, but at most 10.
    """
    fitted = self._fitted
    _estimates_of(fitted, "a correction for their bias")
    design, parameters = design_of(fitted.problem), fitted.problem.parameters
    margin = critical_value(level, fitted.error_df) * fitted.se
    usual = usual_folds(design, fitted.problem.weights)
    count = usual if folds is None else check_integer("folds", folds, 2)
    bias = parameters.for_user(jackknife_bias(fitted, design, count, resolve_seed(seed)))
    bias[np.isnan(fitted.se)] = np.nan
    estimate = fitted.coef - bias
    columns = {
        "estimate": estimate,
        "uncorrected": fitted.coef,
        "bias": bias,
        "std_error": fitted.se,
    }
    ends = {"conf_low": estimate - margin, "conf_high": estimate + margin}
    return pd.DataFrame(columns | ends, fitted.index)
