"""A stationary series of variance 1, from its partial autocorrelations, by Durbin and Levinson.

Any partial autocorrelations between -1 and 1 give such a series.
"""

from typing import NamedTuple

from jaxtyping import Inexact

from zijax.numerics.library import xp
from zijax.numerics.types import Array

ByLag = Inexact[Array, " lags"]


class Regressions(NamedTuple):
    """Of a value on none of those before it, on one, on two, and so on."""

    slopes: list[ByLag]
    """The nearest value's comes first."""
    variances: list[Inexact[Array, ""]]
    """Of what each leaves unexplained."""

    @classmethod
    def of(cls, partials: ByLag, remainders: ByLag) -> "Regressions":
        """`remainders` are 1 less the squared `partials`, in a form that does not cancel."""
        slopes, variances = [partials[:0]], [xp.ones((), partials.dtype)]
        for k in range(len(partials)):
            slopes.append(xp.append(slopes[k] - partials[k] * slopes[k][::-1], partials[k]))
            variances.append(variances[k] * remainders[k])
        return cls(slopes, variances)

    def root(self) -> Inexact[Array, "values values"]:
        """The lower Cholesky factor of the correlations of successive values."""
        axes = xp.eye(len(self.slopes), dtype=self.slopes[0].dtype)
        lines = axes[:0]
        for slopes, variance, axis in zip(self.slopes, self.variances, axes, strict=True):
            lines = xp.concatenate([lines, (slopes[::-1] @ lines + xp.sqrt(variance) * axis)[None]])
        return lines
