"""The true value that each coefficient of an analysis is held to."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from zijax.features.local.intervals import LocalPart
from zijax.features.mixed.latent import PART
from zijax.formula.columns import Numbers
from zijax.hypotheses.nesting import columns_of, free_columns_of, removed_values
from zijax.numerics.library import block_diagonal
from zijax.numerics.spans import coordinates_in
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.studies.generation import Setting
from zijax.studies.truth import LEAST_PROBABILITY, TrueValues

Predictor = Callable[[dict[str, float]], dict[str, Numbers]]
"""The true predictors on the pilot rows, with these covariates held."""


def _same_meaning(truth: Specification, fitted: Specification, part: str) -> bool:
    if part not in truth.model.parts or truth.response != fitted.response:
        return False
    if truth.is_pair or fitted.is_pair:
        same = part in truth.family.parts or truth.law == fitted.law
        return bool(same and truth.family == fitted.family)
    if part in getattr(truth.model, "own_parts", ()):
        return True
    if part == "main":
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


def _on_curve(setting: Setting, truth: Predictor, smooth: LocalPart) -> Numbers:
    """The true predictor at each reported point, if the covariates alone decide it there."""
    points = smooth.problem.scalings[smooth.part].transform @ smooth.grid.points.T
    if not set(smooth.names) <= set(setting.pilot.names):
        return np.full(len(points), np.nan)
    found = [truth(dict(zip(smooth.names, point, strict=True)))[smooth.part] for point in points]
    return np.array([eta[0] if np.ptp(eta) < 1e-9 else np.nan for eta in found])


def _regressors(problem: Problem, part: str, eta: dict[str, Numbers]) -> tuple[Numbers, ...]:
    """The columns that should give the true predictor, its offset, and the way to the user's
    coefficients. The columns of a tie's slopes are NaN if the truth does not define them."""
    (design, offset), transform = free_columns_of(problem, part), problem.scalings[part].transform
    for tie in (tie for tie in problem.ties if tie.part == part):
        shares = eta["main"][None]
        if not tie.whole:
            main, main_offset = columns_of(problem, "main")
            shares = (
                np.asarray(tie.groups) @ coordinates_in(main, shares - main_offset)[:, 0] @ main
            )
        design = np.vstack([design, shares])
        transform = block_diagonal(transform, np.eye(len(shares)))
    return design, offset, transform


def _spanned(design: Numbers, target: Numbers) -> Numbers:
    if np.isnan(design).any():
        return np.full(len(design), np.nan)
    return coordinates_in(design, target[None])[:, 0]


def true_coefficients(
    setting: Setting, values: TrueValues, truth: Predictor, problem: Problem
) -> Numbers:
    """Those that reproduce the true predictor if any do, and else the truth's of the same name."""
    specification, eta, found = setting.world.model._specification, truth({}), []
    for part in problem.model.parts:
        names = problem.names[part]
        named = dict(zip(setting.names.get(part, []), values.coef.get(part, []), strict=False))
        truths = np.array([named.get(name, np.nan) for name in names])
        absent = part in specification.model.inflation_parts and _never(setting, eta, part)
        follows = [part, "main"] if part in problem.specification.tied else [part]
        if absent or not all(
            _same_meaning(specification, problem.specification, p) for p in follows
        ):
            truths[:] = np.nan
        elif part == PART and problem.named_blocks:
            pass  # a variance component is known by its name alone
        elif part in problem.specification.locals:
            truths = _on_curve(setting, truth, LocalPart.of(problem))
        else:
            design, offset, transform = _regressors(problem, part, eta)
            if not np.isnan(spanned := _spanned(design, eta[part] - offset)).any():
                exact, expected = transform @ spanned, np.nan_to_num(truths)
                rounding = 1e-9 * np.abs(transform).sum(1) * np.abs(eta[part]).max()
                truths = np.where(np.abs(exact - expected) <= rounding, expected, exact)
            elif not set(names) <= set(named):  # other terms move the origin
                truths[np.array(names) == "Intercept"] = np.nan
        found.append(truths)
    return np.where(problem.redundant, np.nan, np.concatenate(found))


def _never(setting: Setting, eta: dict[str, Numbers], part: str) -> bool:
    """Whether the probability is zero, so that its coefficients have no finite truth."""
    world = setting.world
    floor = {
        "probit": NormalDist().inv_cdf(2 * LEAST_PROBABILITY),
        "loglog": -np.log(-np.log(2 * LEAST_PROBABILITY)),
    }
    least = floor.get(world.model._specification.link, np.log(LEAST_PROBABILITY) / 2)
    return part in world.truth.probabilities and bool(np.all(eta[part] <= least))
