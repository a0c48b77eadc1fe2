"""Residuals of the fitted rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Int

from zijax.compilation.host import host
from zijax.diagnostics.anscombe import anscombe, require_variance_function
from zijax.diagnostics.plausible import plausible_law
from zijax.diagnostics.saturated import saturated_and_fitted
from zijax.errors import ModelError, check_choice
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.probabilities import log_probabilities, log_tails, moments
from zijax.inference.target import target_of
from zijax.numerics.arrays import Predictors
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.rows_used import copies_of

KINDS = ("response", "pearson", "quantile", "deviance", "anscombe")

RowNumbers = Int[np.ndarray, " rows"]
"""Of some rows among all that a fit used, in rising order."""


def _plain(kind: str, model: Family, y: Numbers, eta: dict[str, Numbers]) -> Numbers:
    mean, variance = moments(model, eta)
    return (
        y - mean if kind == "response" else np.where(y == mean, 0, (y - mean) / np.sqrt(variance))
    )


def _randomized_tails(
    model: Family, y: Numbers, eta: Predictors, u: Numbers
) -> tuple[Numbers, Numbers]:
    """The logs of a point drawn evenly from the cdf's jump at y, and of its complement."""
    support = model.support
    lower, upper = log_tails(model, y, eta)
    atoms = support.discrete | np.isin(y, np.array(support.added))
    jump = np.where(atoms, log_probabilities(model, y, eta), -np.inf)
    share = np.where(atoms, np.minimum(np.exp(jump - lower), 1), 0)
    return lower + np.log1p((u - 1) * share), np.logaddexp(upper, jump + np.log1p(-u))


def _uniforms(seed: int | Sequence[int], numbers: RowNumbers) -> Numbers:
    """Each row gets the draw with its number, so a batch gets what it would among all the rows."""
    generator = np.random.Generator(np.random.PCG64(seed).advance(int(numbers[0])))
    return generator.uniform(size=numbers[-1] + 1 - numbers[0])[numbers - numbers[0]]


def _quantile_residuals(
    model: Family,
    y: Numbers,
    eta: Predictors,
    seed: int | Sequence[int],
    numbers: RowNumbers | None = None,
) -> Numbers:
    from scipy.special import ndtri_exp

    u = _uniforms(seed, np.arange(len(y)) if numbers is None else numbers)
    with host():
        lower, upper = _randomized_tails(model, y, eta, u)
    # The smaller tail keeps its digits, so even a wild outlier gets a finite residual.
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def quantile_residuals_of_copies(fitted: Fitted, seed: int, random: str) -> Numbers:
    """One for each observation that the weights stand for."""
    problem = fitted.problem
    problem.law._require_one_response("A Q-Q plot")
    copies = copies_of(problem, "Q-Q plot", 64)
    law, (eta,) = plausible_law(fitted, 1, seed, random)
    eta = {name: values[copies] for name, values in eta.items()}
    return _quantile_residuals(law, problem.response[copies], eta, seed)


def check_kind(problem: Problem, kind: str, random: str = "conditional") -> None:
    check_choice("kind", kind, KINDS)
    problem.features.require(Operation.RESIDUALS)
    if kind in ("deviance", "anscombe"):
        problem.features.require(Operation.DEVIANCE_RESIDUALS, f"kind={kind!r}")
        if random != "conditional":
            raise ModelError(f"kind={kind!r} needs random='conditional'. Use 'quantile'.")


def residuals(
    fitted: Fitted, kind: str, seed: int, random: str, numbers: RowNumbers | None = None
) -> Numbers:
    check_kind(fitted.problem, kind, random)
    return fitted.for_each_response(partial(_of_one_response, kind, seed, random, numbers))


def _of_one_response(
    kind: str, seed: int, random: str, numbers: RowNumbers | None, fitted: Fitted
) -> Numbers:
    problem, y = fitted.problem, fitted.problem.response
    if kind == "quantile":
        model, (eta,) = plausible_law(fitted, 1, seed, random)
        return _quantile_residuals(model, y, eta, [seed, 1] if problem.member else seed, numbers)
    target = target_of(problem, None, random=random)
    model, eta = target.law(fitted), target.predictors(fitted)
    with host():
        if kind == "anscombe":
            require_variance_function(problem.specification)
            return np.asarray(anscombe(model, y, eta))
        plain = _plain(kind if kind == "pearson" else "response", model, y, eta)
    if kind != "deviance":
        return plain
    best, own = saturated_and_fitted(fitted)
    return np.where(plain < 0, -1, 1) * np.sqrt(2 * np.maximum(best - own, 0))
