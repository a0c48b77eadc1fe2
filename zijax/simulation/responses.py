"""New responses drawn from a fitted model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from zijax.errors import ModelError
from zijax.families import Family
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.numerics.arrays import Predictors
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad, padded_size
from zijax.parallel.seeds import key_of, replicate_key


def draw_response(
    model: Family, eta: Predictors, size: int, key: PRNGKeyArray, index: Int[Array, ""]
) -> Float[Array, " rows"]:
    eta = {name: jnp.broadcast_to(values, (size,)) for name, values in eta.items()}
    return model.sample(replicate_key(key, index), eta)


def _replicate(plan: tuple[Family, Predictors, PRNGKeyArray], index: Int[Array, ""]) -> Array:
    model, eta, key = plan
    return draw_response(model, eta, len(eta[model.parts[0]]), key, index)


def simulate(fitted: Fitted, count: int, seed: int, data: Any, trials: Any) -> np.ndarray:
    model, target = fitted.problem.model, target_of(fitted.problem, data, trials)
    if (size := target.rows.size) == 0:
        return target.spread(np.empty((count, 0)))
    length = padded_size(size)
    eta = {name: pad(values, length) for name, values in target.predictors(fitted).items()}
    draws = run_replicates(
        _replicate,
        (model, eta, key_of(seed)),
        count,
        working_bytes=200 * length,
        output_bytes=8 * length,
        progress=False,
    )[..., :size]
    if not (finite := np.isfinite(draws)).all():
        raise ModelError(
            f"Cannot simulate row {np.argwhere(~finite)[0, -1]} of the rows used: its fitted "
            "distribution is too extreme. Check the fit's status and the row's predictors."
        )
    draws = target.spread(draws)
    # NaN for a row with missing predictors fails this comparison too.
    return draws.astype(np.int64) if model.support.discrete and np.all(draws < 2**63) else draws
