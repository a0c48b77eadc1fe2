"""Short messages that point to a user's function when it fails."""

from collections.abc import Callable
from typing import TypeVar

import jax

from zijax.compilation.places import place_of, place_of_fault
from zijax.errors import DataError, ModelError

__all__ = ["UntraceableError", "call_users", "place_of", "place_of_fault"]

T = TypeVar("T")

_TRACING = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_AMBIGUOUS = "truth value of an array"
"""What an `if` on several rows raises."""


class UntraceableError(ModelError):
    """The function needs the value of an array, which tracing does not have."""


def _holds_jax_arrays(arguments: tuple) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))


def call_users(what: str, function: Callable[..., T], *arguments: object) -> T:
    """Call a user's function. `what` begins a sentence, as "The curve of 'main'" does."""
    try:
        return function(*arguments)
    except (ModelError, DataError):
        raise
    except Exception as error:
        place, reason = place_of_fault(error, function), next(iter(str(error).splitlines()), "")
        if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
            raise UntraceableError(
                f"{what} ({place}) runs on the device, where an array's length cannot depend on "
                "the data. In place of y[mask], use jnp.where(mask, y, 0) or "
                "jnp.mean(y, where=mask)."
            ) from error
        if isinstance(error, _TRACING) or (_AMBIGUOUS in reason and _holds_jax_arrays(arguments)):
            raise UntraceableError(
                f"{what} ({place}) runs on the device, so it must use jax.numpy and jax.random, "
                "and not NumPy, SciPy or Python's `if` on the data. Use jnp.where for a choice, "
                "and jax.scipy for special functions."
            ) from error
        raise ModelError(f"{what} ({place}) raised {type(error).__name__}: {reason}") from error
