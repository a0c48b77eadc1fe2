"""Power-series distributions, P(y) = a(y) θ^y / Σ a(k) θ^k, from the coefficients a."""

import math
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from zijax.compilation.users_code import trace_text
from zijax.errors import ModelError, check_integer
from zijax.families.base import Family, Guess
from zijax.families.generic import Summed
from zijax.families.kernels import Kernel
from zijax.families.support import Support
from zijax.numerics.arrays import Predictors, Values, as_float
from zijax.numerics.jets import Jet, from_jets, scalar_jet
from zijax.numerics.library import xp
from zijax.numerics.module import static
from zijax.numerics.special import log_sigmoids

_MAX_TERMS = 2**15


class PowerSeries(Family):
    """Counts with P(y) proportional to a(y) θ^y.

    Args:
        coefficients: a(0), a(1), ..., a(m), for a law that ends at m.
        log_coefficient: instead, log a(y) as an elementwise JAX function, for an endless law.
        lower: the least count, with `log_coefficient`.
        radius: the series' radius of convergence. `main` is log θ if that is infinite, and
            otherwise logit(θ / radius).
    """

    coefficients: tuple[float, ...] | None = static()
    log_coefficient: Callable[[Values], Values] | None = static()
    lower: int = static()
    radius: float = static()

    def __init__(
        self,
        coefficients: Iterable[float] | None = None,
        *,
        log_coefficient: Callable[[Values], Values] | None = None,
        lower: int = 0,
        radius: float = math.inf,
    ):
        if (coefficients is None) == (log_coefficient is None) or callable(coefficients):
            raise ModelError("Give either a list of coefficients, or the function log_coefficient.")
        if not radius > 0:
            raise ModelError(f"radius must be positive, not {radius!r}.")
        self.log_coefficient, self.radius = log_coefficient, float(radius)
        self.lower = check_integer("lower", lower, minimum=0)
        self.coefficients = None if coefficients is None else tuple(map(float, coefficients))
        if self.coefficients is not None:
            if lower or radius < math.inf:
                raise ModelError("lower and radius apply to log_coefficient, not to a list.")
            listed = np.array(self.coefficients)
            if not np.all(np.isfinite(listed) & (listed >= 0)) or np.count_nonzero(listed) < 2:
                raise ModelError(
                    "The coefficients must be finite and not negative, two of them positive."
                )

    @property
    def support(self) -> Support:
        if self.coefficients is None:
            return Support(self.lower)
        first, *_, last = np.flatnonzero(self.coefficients).tolist()
        return Support(
            first, last, removed=tuple(k for k in range(first, last) if not self.coefficients[k])
        )

    @property
    def label(self) -> str:
        return "power-series"

    @property
    def _runs_users_code(self) -> bool:
        return self.log_coefficient is not None or super()._runs_users_code

    def _traces(self) -> str:
        if type(self) is not PowerSeries:
            return super()._traces()
        return trace_text(self._log_a, np.ones(2))

    def meaning(self, part: str) -> str:
        return "log theta" if self.radius == math.inf else f"logit of theta / {self.radius:g}"

    def _log_a(self, y: Values) -> Values:
        if self.log_coefficient is not None:
            return self.log_coefficient(y)
        with np.errstate(divide="ignore"):
            return jnp.asarray(np.log(np.array(self.coefficients)), y.dtype)[y.astype(int)]

    def _log_theta(self, eta: Predictors) -> Values:
        main = as_float(eta["main"])
        return main if self.radius == math.inf else math.log(self.radius) + log_sigmoids(main)[0]

    def _law(self, log_theta: Values) -> Summed:
        def law(log_total: Values | float) -> Summed:
            def log_prob(y: Values) -> Values:
                return self._log_a(y) + (y - least) * log_theta - log_total

            return Summed(log_prob, self.support, jnp.zeros_like(log_theta), _MAX_TERMS)

        least, raw = self.support.lower, law(0.0)
        # The first term apart, so that a nearly certain least count keeps its digits.
        rest = raw.log_sum(raw.log_prob, least + 1, self.support.upper)
        first = self._log_a(jnp.asarray(least, log_theta.dtype))
        return law(jnp.logaddexp(first, rest))

    def log_density(self, prepared: Values, eta: Predictors) -> Values:
        @from_jets
        def log_pmf(log_theta: Values, data: Values) -> Sequence[Jet]:
            law = self._law(log_theta)
            mean, variance = law.moments()
            return (scalar_jet(law.log_prob(data), data - mean, -variance),)

        return log_pmf(self._log_theta(eta), data=prepared)[0]

    def numerically(self, eta: Predictors, y: Values | float = 0.0) -> Summed:
        return self._law(self._log_theta(eta))

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        # At this θ the next count is as likely as y, which puts the mode near y.
        step = _log_ratio(self, y)
        usable = xp.isfinite(step) & (y < self.support.upper) & (self.radius == math.inf)
        return {"main": Guess(xp.where(usable, step - 0.5, 0), weights)}


@Kernel
def _log_ratio(family: PowerSeries, y: Values) -> Values:
    return family._log_a(y) - family._log_a(jnp.minimum(y + 1, family.support.upper))
