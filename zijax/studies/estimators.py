"""Users' own estimators, written with JAX or in plain Python."""

import inspect
import zlib
from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
from jaxtyping import Float

from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError
from zijax.numerics.types import Array
from zijax.studies.replicate import Replicate
from zijax.studies.reported import read_report


def _further_arguments(function: object, usual: list[str], offered: list[str]) -> tuple[str, ...]:
    """Those of the `offered` that it names after its usual ones."""
    if not callable(function):
        raise ModelError(f"An estimator takes a function, not a {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return ()
    names = [name for name in [*signature.parameters][len(usual) :] if name in offered]
    try:
        signature.bind(*usual, **dict.fromkeys(names))
    except TypeError:
        raise ModelError(
            f"The estimator's function ({place_of(function)}) must take ({', '.join(usual)}), and "
            f"after that only arguments named {' or '.join(offered)}."
        ) from None
    return (*names,)


@dataclass(frozen=True)
class JaxEstimator:
    """Your own JAX function, for `study(analyses=...)`. It joins the compiled batch.

    It is called as `function(key, data)`, with a random key of its own and a dict of the columns.
    If it has arguments named `parameters` or `fits`, it also gets the cell's parameters, and the
    fits of the study's analyses as a statistic sees them.

    It returns a dict by estimand. Each entry is an estimate, a tuple (estimate, standard error),
    or a dict with `estimate` and any of `std_error`, `conf_low`, `conf_high`, `p_value` and `df`.
    A further entry `"converged": False` marks the replicate as failed.
    """

    function: Callable

    def __post_init__(self) -> None:
        self._arguments  # noqa: B018

    @property
    def _arguments(self) -> tuple[str, ...]:
        return _further_arguments(self.function, ["key", "data"], ["parameters", "fits"])


@dataclass(frozen=True)
class PythonEstimator:
    """Any Python function, for `study(analyses=...)`. It runs in worker processes.

    It is called as `function(data)` with a pandas frame, and returns what a `JaxEstimator` does. If
    it has arguments named `rng` or `parameters`, it also gets a NumPy generator of its own, and
    the cell's parameters. Its errors and warnings are kept in `Study.messages`.

    Args:
        timeout: the seconds after which a replicate is given up.
    """

    function: Callable
    _: KW_ONLY
    timeout: float | None = None

    def __post_init__(self) -> None:
        self._arguments  # noqa: B018
        if not (
            self.timeout is None or (isinstance(self.timeout, Real) and 0 < self.timeout < 1e8)
        ):
            raise ModelError(f"timeout must be a positive number of seconds, not {self.timeout!r}.")

    @property
    def _arguments(self) -> tuple[str, ...]:
        return _further_arguments(self.function, ["data"], ["rng", "parameters"])


def stream_of(name: str) -> int:
    """An estimator's random numbers follow its name, so that adding another does not move them."""
    return zlib.crc32(name.encode())


def report_in_batch(
    name: str, estimator: JaxEstimator, estimands: Collection[str], replicate: Replicate
) -> Float[Array, "estimands+1 fields"]:
    """The last line is 1 if it converged."""
    key = jax.random.fold_in(replicate._data.keys.estimators, stream_of(name))
    further = {own: getattr(replicate, own) for own in estimator._arguments}
    what, function = f"The estimator {name!r}", estimator.function
    found = call_users(what, partial(function, **further), key, replicate.data)
    lines, converged = read_report(found, estimands, f"{what} ({place_of(function)})", jnp.where)
    return jnp.array([*lines, [converged] * len(lines[0])], float)
