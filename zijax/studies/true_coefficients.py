"""The true value that each coefficient of an analysis is held to."""

from collections.abc import Callable, Mapping
from functools import partial
from statistics import NormalDist

import numpy as np

from zijax.errors import DataError, ModelError
from zijax.formula.columns import Numbers
from zijax.hypotheses.nesting import free_columns_of, removed_values
from zijax.models.dependent import differ_in_marginalization
from zijax.numerics.library import block_diagonal
from zijax.numerics.spans import coordinates_in
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.studies.analysis import Analysis
from zijax.studies.fitting import pilot_problem
from zijax.studies.grid import Point
from zijax.studies.setting import Setting
from zijax.studies.true_model import ModelSetting
from zijax.studies.truth import LEAST_PROBABILITY, TrueValues

Predictor = Callable[[Mapping[str, float]], dict[str, Numbers]]
"""The true predictors on the pilot rows, with these covariates held."""


def _same_meaning(truth: Specification, fitted: Specification, part: str) -> bool:
    if part not in truth.model.parts or truth.response != fitted.response:
        return False
    if max(truth.response_count, fitted.response_count) > 1:
        same = part in truth.family.parts or truth.law == fitted.law
        return bool(same and truth.family == fitted.family)
    if part in truth.dependence.own_parts:
        return True
    if part == "main":
        if truth.main_link != fitted.main_link:
            return False
        if differ_in_marginalization(truth.dependence, fitted.dependence):
            return False
        one, other = truth.family, fitted.family
        scales = [(f.link_of(part), f.has_log_mean and f.meaning(part)) for f in (one, other)]
        alike = scales[0] == scales[1] and scales[0][0] is not None
        # Without inflation, the marginal mean is the family's.
        marginal = {s.form == "marginal" for s in (truth, fitted) if s.model.inflation_parts}
        return (one == other or alike or other.reduction_to(one) is not None) and len(marginal) < 2
    if part not in truth.model.inflation_parts:
        return type(truth.family) is type(fitted.family)
    return (
        truth.model.inflation_parts == fitted.model.inflation_parts
        and (truth.link, truth.form == "modified") == (fitted.link, fitted.form == "modified")
        and removed_values(truth) == removed_values(fitted)
    )


def _regressors(problem: Problem, part: str, eta: dict[str, Numbers]) -> tuple[Numbers, ...]:
    """The columns that should give the true predictor, its offset, and the way to the user's
    coefficients. The columns of a tie's slopes are NaN if the truth does not define them."""
    (design, offset), transform = free_columns_of(problem, part), problem.scalings[part].transform
    if part in problem.parameters.restricted_widths and (owner := problem.features.owner_of(part)):
        shares = owner.true_regressors(problem, part, eta)
        design = np.vstack([design, shares])
        transform = block_diagonal(transform, np.eye(len(shares)))
    return design, offset, transform


def _spanned(design: Numbers, target: Numbers) -> Numbers:
    if np.isnan(design).any():
        return np.full(len(design), np.nan)
    return coordinates_in(design, target[None])[:, 0]


def _in_the_model(
    setting: ModelSetting, values: TrueValues, truth: Predictor, problem: Problem
) -> Numbers:
    """Those that reproduce the true predictor if any do, and else the truth's of the same name."""
    specification, eta, found = setting.true_model.model._specification, truth({}), []
    for part in problem.model.parts:
        names = problem.names[part]
        named = dict(zip(setting.names.get(part, []), values.coef.get(part, []), strict=False))
        truths = np.array([named.get(name, np.nan) for name in names])
        absent = part in specification.model.inflation_parts and _never(setting, eta, part)
        follows = [part, "main"] if part in problem.parameters.restricted_widths else [part]
        if absent or not all(
            _same_meaning(specification, problem.specification, p) for p in follows
        ):
            truths[:] = np.nan
        elif part in problem.dependence.own_designs(0):
            pass  # a variance component is known by its name alone
        elif (owner := problem.features.owner_of(part)) and (
            own := owner.true_coefficients(problem, part, truth, setting.pilot.names)
        ) is not None:
            truths = own
        else:
            design, offset, transform = _regressors(problem, part, eta)
            if not np.isnan(spanned := _spanned(design, eta[part] - offset)).any():
                exact, expected = transform @ spanned, np.nan_to_num(truths)
                rounding = 1e-9 * np.abs(transform).sum(1) * np.abs(eta[part]).max()
                truths = np.where(np.abs(exact - expected) <= rounding, expected, exact)
            elif not set(names) <= set(named):  # other terms move the origin
                truths[np.array(names) == "Intercept"] = np.nan
        found.append(truths)
    return np.where(problem.parameters.redundant, np.nan, np.concatenate(found))


def _never(setting: ModelSetting, eta: dict[str, Numbers], part: str) -> bool:
    """Whether the probability is zero, so that its coefficients have no finite truth."""
    true_model = setting.true_model
    floor = {
        "probit": NormalDist().inv_cdf(2 * LEAST_PROBABILITY),
        "loglog": -np.log(-np.log(2 * LEAST_PROBABILITY)),
    }
    least = floor.get(str(true_model.model._specification.link), np.log(LEAST_PROBABILITY) / 2)
    return part in true_model.truth.probabilities and bool(np.all(eta[part] <= least))


def _by_name(setting: Setting, changes: Point, problem: Problem) -> Numbers:
    clean, named = setting.clean, setting.named_coefficients(changes)
    if isinstance(clean, ModelSetting):
        truth, fitted = clean.true_model.model._specification, problem.specification
        named = {k: v for k, v in named.items() if _same_meaning(truth, fitted, k[0])}
    return np.array([named.get(label, np.nan) for label in problem.parameters.labels])


def true_coefficients(
    setting: Setting, changes: Point, analysis: Analysis, problem: Problem
) -> Numbers:
    """Of altered data, they are those of the data before the alteration."""
    clean, own = setting.clean, problem
    if not isinstance(clean, ModelSetting):
        return _by_name(setting, changes, problem)
    if clean is not setting:
        try:
            own = pilot_problem(clean, "", analysis)
        except (DataError, ModelError):  # it reads columns that only the altered data have
            return _by_name(setting, changes, problem)
    truth = partial(clean.true_predictors, changes)
    found = _in_the_model(clean, clean.values(changes), truth, own)
    named = dict(zip(own.parameters.labels, found, strict=True))
    return np.array([named.get(label, np.nan) for label in problem.parameters.labels])
