"""Each row's log-density as a polynomial in its predictors, which is cheap to differentiate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from zijax.models.rows import Rows
from zijax.numerics.arrays import Predictors, Values, once
from zijax.solvers.derivatives import row_derivatives

Stack = Float[Array, "parts rows"]


def contract(tensor: Any, vectors: Any) -> Any:
    """Over the first axis of both."""
    return sum(tensor[k] * vectors[k] for k in range(len(vectors)))


def stacked(eta: Predictors, parts: tuple[str, ...], size: int) -> Stack:
    return jnp.stack([jnp.broadcast_to(eta[part], (size,)) for part in parts])


def moved(eta: Predictors, parts: tuple[str, ...], moves: Any) -> dict[str, Values]:
    return {**eta, **{part: eta[part] + moves[k] for k, part in enumerate(parts)}}


class Taylor(NamedTuple):
    """Weighted by the rows. There may be more axes before the last."""

    value: Float[Array, " rows"]
    first: Stack
    second: Float[Array, "parts parts rows"]

    @classmethod
    def of(
        cls, function: Callable, parts: tuple[str, ...], rows: Rows, eta: Predictors
    ) -> "Taylor":
        """Of `function(rows.response, eta)`."""
        value, first, second = row_derivatives(function, parts, rows.response, eta)
        second = {pair: once(rows.weigh(values)) for pair, values in second.items()}
        second |= {(b, a): values for (a, b), values in second.items()}
        return cls(
            rows.weigh(value),
            jnp.stack([rows.weigh(first[part]) for part in parts]),
            jnp.array([[second[a, b] for b in parts] for a in parts]),
        )

    def __call__(self, moves: Stack) -> Values:
        return self.value + contract(self.first + contract(self.second, moves) / 2, moves)
