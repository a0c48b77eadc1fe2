"""Residuals of the fitted rows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import check_choice
from zijax.families import Family
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.prediction import target_of
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.compilation import quick_jit
from zijax.parallel.padding import map_rows

KINDS = ("response", "pearson", "quantile")


@partial(quick_jit, static_argnums=0)
def _plain(kind: str, model: Family, y: Values, eta: Predictors) -> Values:
    mean, variance = model.moments(eta)
    return (
        y - mean if kind == "response" else jnp.where(y == mean, 0, (y - mean) / jnp.sqrt(variance))
    )


@quick_jit
def _randomized_tails(
    model: Family, y: Values, eta: Predictors, u: Values
) -> tuple[Values, Values]:
    """The logs of a point drawn evenly from the cdf's jump at y, and of its complement."""
    support = model.support
    lower, upper = model.log_cdf_and_sf(y, eta)
    atoms = support.discrete | jnp.isin(y, jnp.array(support.added))
    jump = jnp.where(atoms, model.log_prob(y, eta), -jnp.inf)
    share = jnp.where(atoms, jnp.minimum(jnp.exp(jump - lower), 1), 0)
    return lower + jnp.log1p((u - 1) * share), jnp.logaddexp(upper, jump + jnp.log1p(-u))


def residuals(fitted: Fitted, kind: str, seed: int) -> Numbers:
    from scipy.special import ndtri_exp

    check_choice("kind", kind, KINDS)
    problem = fitted.problem
    y, eta = problem.response, target_of(problem, None).predictors(fitted)
    with jax.enable_x64(True):
        if kind != "quantile":
            return map_rows(partial(_plain, kind, problem.model), y, eta)
        u = np.random.default_rng(seed).uniform(size=problem.size)
        lower, upper = map_rows(partial(_randomized_tails, problem.model), y, eta, u)
    # The smaller tail keeps its digits, so even a wild outlier gets a finite residual.
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))
