"""A normal approximation by NumPyro's stochastic variational inference, on minibatches."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jax import lax
from jaxtyping import PRNGKeyArray
from numpyro import distributions
from numpyro.distributions import constraints
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState

from zijax.bayes.density import Draw, RowLikelihood
from zijax.bayes.nuts import Samples
from zijax.bayes.priors import Scalar, Vector
from zijax.bayes.whitening import Standard, Whitened
from zijax.compilation.jit import fast_jit
from zijax.models.rows import Coefficients
from zijax.numerics.types import Array
from zijax.parallel.seeds import key_of


def _laws(params: Mapping[str, Array]) -> dict[str, distributions.Distribution]:
    """Coefficients and hypers are jointly normal, and each latent value is so on its own."""
    root = jnp.exp(params["top log"])[:, None] * (
        jnp.tril(params["shear"], -1) + jnp.eye(len(params["top"]))
    )
    laws = {"top": distributions.MultivariateNormal(params["top"], scale_tril=root)}
    if "latent" in params:
        laws["latent"] = distributions.Normal(
            params["latent"], jnp.exp(params["latent log"])
        ).to_event(1)
    return laws


def _estimator(
    whitened: Whitened, rows: int, batch: int
) -> Callable[[Standard, PRNGKeyArray], Scalar]:
    """An unbiased estimator of the log posterior.

    The log-likelihood's tangent at the centre is summed over all rows, once. A minibatch estimates
    only the remainder, so its noise does not grow with the rows.
    """
    density, likelihood = whitened.density, whitened.density.likelihood
    anchor = density.realize(whitened.centre)[0]

    def along(own: RowLikelihood, coef: Coefficients) -> Scalar:
        return jnp.sum(own.log_likelihoods(anchor._replace(coef=coef)))

    slope = jax.grad(partial(along, likelihood))(anchor.coef)

    def estimate(standard: Standard, key: PRNGKeyArray) -> Scalar:
        draw, log_prior = density.realize(whitened.point(standard))
        own = likelihood.select(jax.random.randint(key, (batch,), 0, rows))
        own_slope = jax.grad(partial(along, own))(anchor.coef)
        missed = jnp.sum(own.log_likelihoods(draw)) - own_slope @ (draw.coef - anchor.coef)
        return log_prior + slope @ (draw.coef - anchor.coef) + rows / batch * missed

    return estimate


@partial(fast_jit, static_argnums=(2, 3, 4, 5))
def _fit(
    whitened: Whitened, key: PRNGKeyArray, rows: int, batch: int, steps: int, draws: int
) -> tuple[Draw, Scalar]:
    zeros = whitened.zeros()
    first = zeros | {f"{name} log": own - 0.3 for name, own in zeros.items()}
    first["shear"] = jnp.zeros(2 * zeros["top"].shape)
    estimate = (
        _estimator(whitened, rows, batch) if batch < rows else lambda z, _: whitened.log_density(z)
    )

    def model() -> None:
        anywhere = partial(distributions.ImproperUniform, constraints.real_vector, ())
        standard = {
            name: numpyro.sample(f"{name} draw", anywhere(own.shape)) for name, own in zeros.items()
        }
        numpyro.factor("posterior", estimate(standard, numpyro.prng_key()))

    def guide() -> None:
        for name, law in _laws(
            {name: numpyro.param(name, own) for name, own in first.items()}
        ).items():
            numpyro.sample(f"{name} draw", law)

    rate = optax.cosine_decay_schedule(0.03, steps, 0.01)
    svi = SVI(model, guide, optax.adam(rate), Trace_ELBO(num_particles=2))
    fit_key, draw_key = jax.random.split(key)

    def stage(state: SVIState, _: None) -> tuple[SVIState, tuple[Vector, Scalar]]:
        state, losses = lax.scan(
            lambda state, _: svi.stable_update(state), state, length=steps // 5
        )
        return state, (svi.get_params(state)["top"], jnp.mean(jnp.isnan(losses)))

    state, (centres, lost) = lax.scan(stage, svi.init(fit_key), length=5)
    laws = _laws(svi.get_params(state))
    drift = jnp.max(jnp.abs(centres[-1] - centres[-2]) / jnp.sqrt(laws["top"].variance))

    def one(key: PRNGKeyArray) -> Draw:
        keys = jax.random.split(key)
        standard = {
            name: law.sample(own) for (name, law), own in zip(laws.items(), keys, strict=False)
        }
        return whitened.density.realize(whitened.point(standard))[0]

    return lax.map(one, jax.random.split(draw_key, draws)), jnp.where(
        lost[-1] > 0.05, jnp.inf, drift
    )


def approximate(
    whitened: Whitened, rows: int, batch: int, steps: int, draws: int, seed: int
) -> tuple[Samples, float]:
    """With how far the means still moved in the last fifth of the steps, in standard deviations."""
    with jax.enable_x64(True):
        found, drift = jax.device_get(_fit(whitened, key_of(seed), rows, batch, steps, draws))
    return Samples(found), float(np.nan_to_num(drift, nan=np.inf))
