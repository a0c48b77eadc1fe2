"""Links from the main predictor to a mean or a probability, other than the family's own."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from zijax.compilation.users_code import trace_text
from zijax.errors import ModelError
from zijax.models.links import LINKS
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
    """A link of your own, for `link=`. Both functions are elementwise and written with `jax.numpy`.

    Args:
        predictor: from the mean to the linear predictor, as `jnp.log` is for the log link. It must
            be strictly monotone.
        mean: its inverse, as `jnp.exp` is.
        name: for the summary.
    """

    predictor: Callable[[Values], Values] = static()
    mean: Callable[[Values], Values] = static()
    name: str = static()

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

    def _range(self) -> tuple[float, float]:
        """Of its means at moderate predictors; infinite if it has none at some. It checks them."""
        means, grid = np.array([0.02, 0.3, 0.7, 0.98, 3, 40]), np.linspace(-30, 30, 241)

        @jax.jit
        def probe(means: Values, grid: Values) -> tuple[Values, Values, Values]:
            eta = self.predictor(means)
            return eta, self.mean(eta), self.mean(grid)

        try:
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                eta, back, reached = map(np.asarray, probe(means, grid))
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "A Link's functions must use jax.numpy, and not NumPy or Python's `if`."
            ) from error
        if (eta.shape, reached.shape) != (means.shape, grid.shape):
            raise ModelError("A Link's functions must give one value for each that they are given.")
        if np.any(wrong := np.isfinite(eta) & ~np.isclose(back, means, rtol=1e-6)):
            raise ModelError(
                f"A Link's mean= must undo its predictor=, but from {means[wrong][0]:g} they lead "
                f"to {back[wrong][0]:.6g}."
            )
        if not np.isfinite(reached).all():
            return -math.inf, math.inf
        return float(reached.min()), float(reached.max())


def log_mean_and_rest(name: str, eta: Values) -> tuple[Values, Values]:
    """log μ and log(1 - μ) under a named link. Each is NaN where it does not exist."""
    if name in OF_SHARES:
        log_mean, log_rest = LINKS[name].log_probabilities(eta)
        return log_mean, log_rest
    log_mean = eta if name == "log" else jnp.log(eta) / POWERS[name]
    return log_mean, jnp.log(-jnp.expm1(log_mean))
