"""Call the user's penalty, and differentiate it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from zijax.compilation.jit import unoptimized_jit
from zijax.compilation.users_code import trace_text
from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError, suggestion
from zijax.models.rows import Coefficients
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.penalty import CoefficientPenalty, Derivatives

Labels = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class NamedCoefficients:
    """What the penalty is given. It is indexed as `Fit.coef` is, and gives JAX arrays."""

    labels: Labels
    values: Coefficients

    def _terms(self, part: object) -> dict[str, int]:
        if part not in (parts := list(dict.fromkeys(own for own, _ in self.labels))):
            raise ModelError(
                f"The penalty names the unknown part {part!r}. {suggestion(part, parts)}"
            )
        return {term: j for j, (own, term) in enumerate(self.labels) if own == part}

    def __getitem__(self, key: str | tuple[str, str | list[str]]) -> Array:
        part, *wanted = key if isinstance(key, tuple) else (key,)
        places = self._terms(part)
        terms = np.array(wanted[0] if wanted else list(places))
        if unknown := [term for term in terms.ravel().tolist() if term not in places]:
            raise ModelError(
                f"The penalty names {unknown[0]!r}, which is no coefficient of the {part} part. "
                f"{suggestion(unknown[0], places)}"
            )
        return self.values[np.vectorize(places.get, [int])(terms)]


class _Function(Module):
    function: Callable[[NamedCoefficients], Array] = static()
    labels: Labels = static()

    def __call__(self, coef: Coefficients) -> Float[Array, ""]:
        found = call_users("Your penalty", self.function, NamedCoefficients(self.labels, coef))
        is_number = isinstance(found, int | float) or getattr(found, "shape", None) == ()
        if not is_number:
            got = f"shape {found.shape}" if hasattr(found, "shape") else type(found).__name__
            raise ModelError(
                f"Your penalty ({place_of(self.function)}) must return one number, and not {got}."
            )
        return jnp.asarray(found, coef.dtype)

    @property
    def _runs_users_code(self) -> bool:
        return True

    def _traces(self) -> str:
        return trace_text(_derivatives, self, np.ones(len(self.labels)))


def _derivatives(function: _Function, coef: Coefficients) -> Derivatives:
    # Forward mode alone, since it passes through any loop.
    gradient = jax.jacfwd(function.__call__)
    return function(coef), gradient(coef), jax.jacfwd(gradient)(coef)


_compiled = unoptimized_jit(_derivatives)


class UsersPenalty(CoefficientPenalty):
    function: _Function
    transform: Float[np.ndarray, "labels coefficients"]
    fixed_values: Float[np.ndarray, " labels"]

    @classmethod
    def of(
        cls, function: Callable, labels: Labels, transform: np.ndarray, fixed_values: np.ndarray
    ) -> "UsersPenalty":
        return cls(_Function(function, labels), transform, fixed_values)

    def expansion(self, coef: Coefficients) -> Derivatives:
        found = _compiled(self.function, self.transform @ coef + self.fixed_values)
        value, gradient, curvature = map(np.asarray, found)
        free = self.transform.any(axis=1)  # the slope by a fixed one need not be finite
        transform = self.transform[free]
        return value, gradient[free] @ transform, transform.T @ curvature[free][:, free] @ transform
