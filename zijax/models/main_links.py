"""A user's own link, and the links of the main predictor other than the family's own."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from zijax.compilation.users_code import trace_text
from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError
from zijax.families.kernels import Kernel
from zijax.models.links import LINKS, ZeroLink
from zijax.numerics.arrays import Values
from zijax.numerics.module import Module, static

POWERS = {"identity": 1.0, "sqrt": 0.5, "inverse": -1.0, "1/mu^2": -2.0}
"""Each of these predictors is a power of the mean."""
OF_SHARES = tuple(name for name in LINKS if name != "log")
"""These give a mean between 0 and 1."""
MAIN_LINKS = (*POWERS, "log", *OF_SHARES)

_WORDS = {"identity": "{}", "sqrt": "square root of {}", "inverse": "1 / {}", "1/mu^2": "1 / {}^2"}


def link_words(name: str, subject: str) -> str:
    return _WORDS[name].format(subject) if name in _WORDS else f"{name} of {subject}"


class Link(Module):
    """A link of your own, for `link=` or `zero_link=`.

    Both functions are elementwise and written with `jax.numpy`. For `zero_link=` the mean is the
    probability of the inflated value, and must rise from 0 to 1 with the predictor.

    Args:
        predictor: from the mean to the linear predictor, as `jnp.log` is for the log link. It must
            be strictly monotone.
        mean: its inverse, as `jnp.exp` is.
        name: for the summary.
    """

    predictor: Callable[[Values], Values] = static()
    mean: Callable[[Values], Values] = static()
    name: str = static()

    _is_closed_form: ClassVar[bool] = True

    def __init__(
        self,
        *,
        predictor: Callable[[Values], Values],
        mean: Callable[[Values], Values],
        name: str = "your link",
    ):
        if not (callable(predictor) and callable(mean) and isinstance(name, str)):
            raise ModelError("A Link takes two functions, predictor= and mean=, and text as name=.")
        self.predictor, self.mean, self.name = predictor, mean, name

    @property
    def _runs_users_code(self) -> bool:
        return True

    def _traces(self) -> str:
        def curvature(eta: Values) -> Values:  # which runs any rules of its own for derivatives
            return jax.jacfwd(jax.jacfwd(self.mean))(eta)

        return "\n".join(trace_text(f, np.ones(1)) for f in (self.predictor, self.mean, curvature))

    def _elementwise(self, name: str, values: Values) -> Values:
        function, what = getattr(self, name), f"A Link's {name}="
        found = call_users(what, function, values)
        if getattr(found, "shape", None) != values.shape:
            raise ModelError(
                f"{what} ({place_of(function)}) must give one value for each that it is given."
            )
        return found

    def _probed(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictors of these means, and the means along a grid of moderate predictors."""
        grid = np.linspace(-30, 30, 241)

        @jax.jit
        def probe(means: Values, grid: Values) -> tuple[Values, Values, Values]:
            eta = self._elementwise("predictor", means)
            return eta, self._elementwise("mean", eta), self._elementwise("mean", grid)

        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            eta, back, reached = map(np.asarray, probe(means, grid))
        if np.any(wrong := np.isfinite(eta) & ~np.isclose(back, means, rtol=1e-6)):
            raise ModelError(
                f"A Link's mean= must undo its predictor=, but from {means[wrong][0]:g} they lead "
                f"to {back[wrong][0]:.6g}."
            )
        return eta, reached

    def _range(self) -> tuple[float, float]:
        """Of its means at moderate predictors; infinite if it has none at some. It checks them."""
        reached = self._probed(np.array([0.02, 0.3, 0.7, 0.98, 3, 40]))[1]
        if not np.isfinite(reached).all():
            return -math.inf, math.inf
        return float(reached.min()), float(reached.max())

    def _require_probabilities(self) -> None:
        """Notes, starts and tests all take a predictor of minus infinity for no inflation."""
        eta, reached = self._probed(np.array([1e-4, 0.02, 0.3, 0.7, 0.98, 1 - 1e-4]))
        said = f"As zero_link=, a Link's mean= ({place_of(self.mean)}) must"
        if not np.all(possible := (reached >= 0) & (reached <= 1)):
            raise ModelError(
                f"{said} give a probability for every predictor, and it gives "
                f"{reached[~possible][0]:.6g} for one."
            )
        if not (np.isfinite(eta).all() and np.all(np.diff(eta) > 0)):
            raise ModelError(f"{said} rise from 0 to 1, as a distribution function does.")


def _log_probabilities(link: Link, eta: Values) -> tuple[Values, Values]:
    mean, tiny = link.mean(eta), jnp.finfo(eta.dtype).tiny ** 0.25
    # It reaches 0 or 1 only by rounding.
    log_mean, log_rest = (jnp.log(jnp.where(v < tiny, tiny, v)) for v in (mean, 1 - mean))
    return log_mean, log_rest


@Kernel
def _predictors_of(link: Link, means: Values) -> Values:
    return link.predictor(means)


def zero_link_of(link: str | Link) -> ZeroLink:
    if not isinstance(link, Link):
        return LINKS[link]
    functions = partial(_log_probabilities, link), partial(_predictors_of, link)
    return ZeroLink(*functions, f"{link.name} of the probability")


def log_mean_and_rest(name: str, eta: Values) -> tuple[Values, Values]:
    """log μ and log(1 - μ) under a named link. Each is NaN where it does not exist."""
    if name in OF_SHARES:
        log_mean, log_rest = LINKS[name].log_probabilities(eta)
        return log_mean, log_rest
    log_mean = eta if name == "log" else jnp.log(eta) / POWERS[name]
    return log_mean, jnp.log(-jnp.expm1(log_mean))
