"""Any zijax law as a NumPyro distribution."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro import distributions
from numpyro.distributions import constraints

from zijax.errors import ModelError, suggestion
from zijax.families import Family
from zijax.models.rows import Rows
from zijax.numerics.arrays import Values, as_float
from zijax.problem.specification import AnyFamily
from zijax.problem.specifying import resolve_family
from zijax.solvers.taylor import reversible


class Distribution(distributions.Distribution):
    """The law of a response, given its linear predictors.

    `Distribution(core.Inflated(core.Poisson()), main=log_mean, zero=log_odds)` is a ZIP. The
    predictors broadcast to the batch shape. A pair has an event shape of two.

    Args:
        model: a family's name, a `Copula`, or any model of `zijax.core`.
        predictors: one for each of the model's parts, and `trials` for a binomial family.
    """

    pytree_data_fields = ("model", "predictors")

    def __init__(
        self, model: AnyFamily, *, validate_args: bool | None = None, **predictors: ArrayLike
    ):
        self.model = model if isinstance(model, Family) else resolve_family(model)
        wanted = [*self.model.parts, *["trials"] * self.model.has_trials]
        if unknown := [name for name in predictors if name not in wanted]:
            raise ModelError(f"This model has no {unknown[0]!r}. {suggestion(unknown[0], wanted)}")
        if absent := [name for name in wanted if name not in predictors]:
            raise ModelError(f"This model needs the predictor {absent[0]}=.")
        self.predictors = {name: as_float(values) for name, values in predictors.items()}
        shape = jnp.broadcast_shapes(*map(jnp.shape, self.predictors.values()))
        super().__init__(shape, self.model._response_shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        own = self.model.support
        if own.discrete:
            counts = constraints.nonnegative_integer
            return constraints.independent(counts, 1) if self.event_shape else counts
        if own.is_line:
            return constraints.real
        if own.upper == jnp.inf:
            return constraints.greater_than_eq(own.lower)
        if own.lower == -jnp.inf:
            return constraints.less_than_eq(own.upper)
        return constraints.interval(own.lower, own.upper)

    def _outwards(self, values: Values) -> Values:
        return jnp.moveaxis(values, 0, -1) if self.event_shape else values

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Values:
        shape = (*sample_shape, *self.batch_shape)
        eta = {name: jnp.broadcast_to(values, shape) for name, values in self.predictors.items()}
        key = (
            key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
        )
        return self._outwards(self.model.sample(key, eta))

    def log_prob(self, value: Values, intermediates: object = None) -> Values:
        y = as_float(value, *self.predictors.values())
        shape = jnp.broadcast_shapes(y.shape[: y.ndim - len(self.event_shape)], self.batch_shape)
        y = jnp.broadcast_to(y, (*shape, *self.event_shape))
        rows = Rows(
            jnp.moveaxis(y, -1, 0) if self.event_shape else y, jnp.ones(shape, y.dtype), {}, {}
        )
        return reversible(self.model.log_prob, self.model.parts, rows, self.predictors)

    @property
    def mean(self) -> Values:
        return self._outwards(self.model.mean(self.predictors))

    @property
    def variance(self) -> Values:
        return self._outwards(self.model.variance(self.predictors))

    def cdf(self, value: Values) -> Values:
        return self.model.cdf(value, self.predictors)

    def icdf(self, q: Values) -> Values:
        return self.model.quantile(q, self.predictors)
