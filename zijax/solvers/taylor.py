"""Each row's log-density with two derivatives, in a form that is cheap to differentiate."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from zijax.compilation.host import on_host
from zijax.families.base import Family
from zijax.models.rows import Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.library import xp
from zijax.numerics.xla import computed_once
from zijax.solvers.row_derivatives import RowDerivatives, density_derivatives, row_derivatives

Stack = Sequence[Values]
"""An array for each of some parts. XLA runs faster on such lists than on stacked arrays."""


def contract(tensor: Stack | Values, vectors: Stack | Values) -> Values:
    """Over the first axis of both."""
    terms = [tensor[k] * vectors[k] for k in range(len(vectors))]
    return sum(terms[1:], terms[0]) if terms else 0  # type: ignore[return-value]


@jax.custom_jvp
def _slope(first: Values, second: Stack, at: Stack) -> Values:
    return first


@jax.custom_jvp
def _value(local: "Taylor", at: Stack) -> Values:
    return local.value


@_slope.defjvp
def _slope_rule(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    return primals[0], contract(primals[1], tangents[2])


@_value.defjvp
def _value_rule(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    local, at = primals
    slopes = [_slope(*both, at) for both in zip(local.first, local.second, strict=True)]
    return _value(local, at), contract(slopes, tangents[1])


class Taylor(NamedTuple):
    """Weighted by the rows."""

    value: Values
    first: Stack
    second: Sequence[Stack]

    @classmethod
    def of(
        cls, function: Callable, parts: tuple[str, ...], rows: Rows, eta: Predictors
    ) -> "Taylor":
        """Of `function(rows.response, eta)`."""
        return cls._weighted(row_derivatives(function, parts, rows.response, eta), parts, rows)

    @classmethod
    def of_density(
        cls, model: Family, parts: tuple[str, ...], rows: Rows, eta: Predictors
    ) -> "Taylor":
        """Of the prepared rows' log-densities. The host can take these too."""
        if not on_host():
            return cls.of(model.log_density, parts, rows, eta)
        return cls._weighted(density_derivatives(model, rows.response, eta, parts), parts, rows)

    @classmethod
    def _weighted(cls, found: RowDerivatives, parts: tuple[str, ...], rows: Rows) -> "Taylor":
        value, first, second = jax.tree.map(lambda values: computed_once(rows.weigh(values)), found)
        second |= {(b, a): values for (a, b), values in second.items()}
        return cls(value, [first[a] for a in parts], [[second[a, b] for b in parts] for a in parts])

    def at(self, parts: tuple[str, ...], eta: Predictors) -> Values:
        """`value`, with these derivatives by `eta`, which must be the point of the expansion."""
        if on_host():
            return _stepped(self.value, self.first, parts, eta)
        return _value(self, [jnp.broadcast_to(eta[part], self.value.shape) for part in parts])

    def slopes_at(self, parts: tuple[str, ...], eta: Predictors) -> Values:
        """On the host, `first` in the same way."""
        pairs = zip(self.first, self.second, strict=True)
        return xp.array([_stepped(first, second, parts, eta) for first, second in pairs])


def _stepped(value: Values, slopes: Stack, parts: tuple[str, ...], eta: Predictors) -> Values:
    """The host passes derivatives on as a complex step."""
    if not xp.iscomplexobj(eta[parts[0]]):
        return value
    return value + 1j * contract(slopes, [eta[part].imag for part in parts])


def reversible(function: Callable, parts: tuple[str, ...], rows: Rows, eta: Predictors) -> Values:
    """The weighted `function(rows.response, eta)`. Its derivatives are taken forwards, so that
    reverse mode works for families that sum a series in a loop."""
    return Taylor.of(function, parts, rows, jax.lax.stop_gradient(eta)).at(parts, eta)
