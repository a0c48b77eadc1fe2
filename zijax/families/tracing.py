"""All that a user's family computes, as text that changes whenever its behaviour does."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from zijax.compilation.users_code import trace_text
from zijax.numerics.arrays import Predictors, Values

if TYPE_CHECKING:
    from zijax.families.base import Family

Call = Callable[["Family", Values, Predictors], PyTree]

_ATTRIBUTES = ("parts", "support", "has_trials", "has_log_mean", "main_link", "regressed_parts")


def _key() -> jax.Array:
    return jax.random.key(0, impl="threefry2x32")


def _guesses(family: "Family", y: Values, eta: Predictors) -> PyTree:
    guesses = family.guess(y, y, eta)
    main = guesses[family.parts[0]]
    refined = main.refine(y) if main.refine else {}
    return [guess[:2] for guess in (*guesses.values(), *refined.values())], family.main_unit(main)


def _naturals(family: "Family", y: Values, eta: Predictors) -> PyTree:
    return [(family.natural(part, eta[part]) or [None])[-1] for part in family.parts]


_CALLS: dict[tuple[str, ...], Call] = {
    ("log_density", "prepare"): lambda f, y, eta: f.log_density(f.prepare(y), eta),
    ("log_joint",): lambda f, y, eta: f.log_joint(f.prepare(y), eta),
    ("moments", "numerically"): lambda f, y, eta: f.moments(eta),
    ("draw",): lambda f, y, eta: f.draw(_key(), eta, y > 0),
    ("sample",): lambda f, y, eta: f.sample(_key(), eta),
    ("unwrapped",): lambda f, y, eta: f.unwrapped(eta)[1],
    ("guess", "main_unit"): _guesses,
    ("natural",): _naturals,
    **{
        (name,): partial(lambda name, f, y, eta: getattr(f, name)(eta), name)
        for name in ("mean", "variance", "conditional_mean", "inflation", "at_edge")
    },
    **{
        (name,): partial(lambda name, f, y, eta: getattr(f, name)(y, eta), name)
        for name in (
            *("log_prob", "log_tails", "log_cdf_and_sf", "cdf", "quantile"),
            *("main_for", "overdispersion_score"),
        )
    },
}
"""A call that runs each method which a family can override."""


def _twice_differentiated(call: Call, family: "Family", y: Values, eta: Predictors) -> PyTree:
    def moved(function: Callable[[Predictors], PyTree], eta: Predictors) -> PyTree:
        return jax.jvp(function, (eta,), (jax.tree.map(jnp.ones_like, eta),))

    return moved(partial(moved, partial(call, family, y)), eta)


def _text(call: Call, *example: PyTree) -> str:
    try:
        return trace_text(call, *example)
    except Exception as error:  # a method that is never used may well fail; a used one fails again
        return type(error).__name__


def traces_of(family: "Family", base: type) -> str:
    """The methods that it takes from `base` are zijax's own, and only call these."""
    values = np.ones(2)
    example = (
        family,
        values,
        dict.fromkeys([*family.parts, *["trials"] * family.has_trials], values),
    )
    texts = [repr([getattr(family, name) for name in _ATTRIBUTES])]
    for names, call in _CALLS.items():
        if any(getattr(type(family), name) is not getattr(base, name) for name in names):
            texts.append(_text(call, *example))
            if "custom_jvp" in texts[-1] and names[0] in ("log_density", "moments"):
                texts.append(_text(partial(_twice_differentiated, call), *example))  # its rules
    return "\n".join(texts)
