"""What a fit says of each smooth term: its curve, its effective degrees of freedom and its test."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.compilation.host import host
from zijax.errors import ModelError, check_choice, check_level
from zijax.features.additive.criteria import own_df
from zijax.features.additive.terms import SmoothTerm, places_of_term, smooths_of
from zijax.inference import evidence
from zijax.inference.delta import interval_columns, warn_undetermined
from zijax.inference.fitted import Fitted, labelled
from zijax.inference.points import Points, PointsLike, by_points, points_at
from zijax.models.rows import Coefficients
from zijax.numerics.arrays import crossed
from zijax.problem.problem import Problem
from zijax.solvers.derivatives import cross_product

_POINTS = {1: 101, 2: 41, 3: 11}


def require_smooths(problem: Problem, wanted: str) -> list[SmoothTerm]:
    if not (terms := smooths_of(problem)):
        raise ModelError(f"Only a fit with s() or te() in a formula has {wanted}.")
    return terms


def find_smooth(problem: Problem, name: str | None, part: str | None) -> SmoothTerm:
    """Without `part`, the first part that has it."""
    terms = require_smooths(problem, "a smooth curve")
    if part is not None:
        check_choice("part", part, list(dict.fromkeys(term.part for term in terms)))
        terms = [term for term in terms if term.part == part]
    labels = list(dict.fromkeys(term.label for term in terms))
    if name is None and len(labels) > 1:
        raise ModelError(f"Name one of the smooths: {', '.join(labels)}.")
    if not (
        found := [term for term in terms if name is None or term.is_called(str(name), term.label)]
    ):
        raise ModelError(f"There is no smooth {name!r}. There are: {', '.join(labels)}.")
    return found[0]


def curve_weights(
    problem: Problem, term: SmoothTerm, at: PointsLike | None
) -> tuple[Points, Float[np.ndarray, "points labels"]]:
    """The points, and the curve there as a linear function of the user's coefficients."""
    if at is None:
        ranges = term.smooth.ranges
        points = crossed([np.linspace(a, b, _POINTS[len(ranges)]) for a, b in ranges])
    else:
        term.smooth.warn_outside(
            points := points_at(at, term.covariates, len(term.columns)), term.text
        )
    weights = np.zeros((points.shape[1], len(problem.parameters.labels)))
    weights[:, places_of_term(problem, term)] = term.smooth.spline(points).T
    return points, weights


def smooth_curve(
    fitted: Fitted, term: SmoothTerm, at: PointsLike | None, level: float
) -> pd.DataFrame:
    fitted.require_converged("an interval")
    points, weights = curve_weights(fitted.problem, term, at)
    gradients = weights @ fitted.problem.parameters.transform
    se = fitted.errors_of(gradients.T)
    columns = interval_columns(
        gradients @ fitted.maximum.coef, se, check_level(level), df=fitted.error_df
    )
    warn_undetermined(se)
    return by_points(points, term.covariates, columns)


def _grams(problem: Problem, part: str) -> Float[np.ndarray, "columns columns"]:
    """X'WX for the part's own columns, as the user knows them."""
    transform = problem.scalings[part].transform
    design, own = problem.rows.designs[part], slice(transform.shape[1])
    with host():
        gram = cross_product(design, problem.rows.weights, design)[own, own]
    kept, back = transform.any(axis=1), np.zeros(transform.shape[::-1])
    back[:, kept] = np.linalg.inv(transform[kept])
    return back.T @ gram @ back


def _test(
    coef: np.ndarray, covariance: np.ndarray, gram: np.ndarray, rank: float, left: float
) -> tuple:
    """Wood's (2013) Wald test of a curve's values, by a pseudo-inverse of fractional rank.

    `left` is the degrees of freedom of an estimated scale.
    """
    from scipy.special import chdtrc, fdtrc

    sizes, axes = np.linalg.eigh(gram)
    root = (axes * np.sqrt(np.maximum(sizes, 0))).T
    spreads, axes = (array[..., ::-1] for array in np.linalg.eigh(root @ covariance @ root.T))
    whole, fraction = divmod(rank, 1)
    used = int(whole) + (fraction > 1e-6)
    if not spreads[used - 1] > 1e-14 * spreads[0]:
        return np.nan, np.nan
    scores = np.r_[(root @ coef @ axes)[:used] / np.sqrt(spreads[:used]), 0]
    last, beyond = scores[int(whole) - 1 : int(whole) + 1]
    statistic = np.sum(scores[: int(whole)] ** 2) + fraction * beyond**2
    # The cross term's sign follows that of an eigenvector, so both signs count.
    cross = last * beyond * np.sqrt(2 * fraction * (1 - fraction))
    both = statistic + np.array([cross, -cross])
    return statistic, np.mean(chdtrc(rank, both) if left > 1e7 else fdtrc(rank, left, both / rank))


def _left_for_scale(problem: Problem, shares: Coefficients) -> float:
    """Infinite unless the family is one of amounts, with a constant dispersion."""
    support, rows = problem.specification.family.support, problem.rows
    if support.discrete or rows.designs.get("dispersion", 0) is not None:
        return np.inf
    own = ~np.isin(rows.response, problem.model.support.added)
    size = problem.nobs * np.average(own, weights=rows.weights)
    return max(1, size - np.asarray(shares)[rows.spans(problem.model)["main"]].sum())


def smooth_table(fitted: Fitted) -> pd.DataFrame:
    columns = ["part", "term", "size", "edf", "df", "statistic", "p_value"]
    return pd.DataFrame(smooth_tests(fitted), columns=columns)


def smooth_tests(fitted: Fitted) -> list[tuple]:
    """The rows of `smooth_table`. A file without the data keeps them in this order."""
    problem, maximum = fitted.problem, fitted.maximum
    terms, rows = require_smooths(problem, "smooths to list"), []
    if problem.withheld:
        kept = zip(terms, problem.withheld.aggregates["smooths"]["tests"], strict=True)
        return [(t.part, t.label, int(own[2]), *np.reshape(own[3:], 4) + 0.0) for t, own in kept]
    solver, variances = problem.solver(), maximum.influence.bread
    ridge, given = (
        evidence.ridge_of(solver, maximum),
        fitted.covariance - solver.choice_covariance(maximum),
    )
    shrunk = np.asarray(variances * ridge)
    # The second counts a coefficient as the bias-corrected fit would, and sets the test's rank.
    shares = own_df(np.diagonal(variances), ridge), 1 - np.sum(shrunk * shrunk.T, axis=1)
    left = _left_for_scale(problem, shares[0])
    grams = {part: _grams(problem, part) for part in {term.part for term in terms}}
    for term in terms:
        places = places_of_term(problem, term)
        kept = ~problem.parameters.redundant[places]
        transform, columns = problem.parameters.transform[places[kept]], term.columns[kept]
        penalized = np.isin(columns, term.penalized)
        edf, rank = (np.where(penalized, transform @ s.clip(0, 1), 1).sum() for s in shares)
        statistic = p_value = np.nan
        if fitted.converged and not fitted.undetermined[places].any():
            gram = grams[term.part][np.ix_(columns, columns)]
            covariance = transform @ given @ transform.T
            statistic, p_value = _test(
                transform @ maximum.coef,
                covariance,
                gram,
                max(rank, 1),
                left if term.part == "main" else np.inf,
            )
        rows.append((term.part, term.label, len(columns), edf, max(rank, 1), statistic, p_value))
    return rows


def smoothing_parameters(fitted: Fitted) -> pd.Series:
    terms = require_smooths(fitted.problem, "smoothing parameters")
    labels = [label for term in terms for label in term.penalties]
    assert fitted.maximum.smoothing is not None
    values = np.array(fitted.maximum.smoothing.parameters)
    return pd.Series(values, labelled(labels), name="smoothing_parameter")
