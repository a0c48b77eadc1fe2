"""Short messages that point to a user's function when it fails."""

from collections.abc import Callable
from typing import TypeVar

import jax

from zijax.compilation.places import place_of, place_of_fault
from zijax.errors import DataError, ModelError

__all__ = ["call_users", "place_of", "place_of_fault"]

T = TypeVar("T")

_TRACING = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def call_users(what: str, function: Callable[..., T], *arguments: object) -> T:
    """Call a function on traced arrays. `what` begins a sentence, as "The curve of 'main'" does."""
    try:
        return function(*arguments)
    except (ModelError, DataError):
        raise
    except _TRACING as error:
        raise ModelError(
            f"{what} ({place_of_fault(error, function)}) runs on the device, so it must use "
            "jax.numpy and jax.random, and not NumPy, SciPy or Python's `if` on the data. Use "
            "jnp.where for a choice, and jax.scipy for special functions."
        ) from error
    except Exception as error:
        reason = next(iter(str(error).splitlines()), "")
        raise ModelError(
            f"{what} ({place_of_fault(error, function)}) raised {type(error).__name__}: {reason}"
        ) from error
