"""Priors on some entries of a vector, and how the user's choices find their entries."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpyro import distributions
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, biject_to

from zijax.errors import ModelError, suggestion
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array

Label = tuple[str, str]
PriorKey = str | Label
"""A part, or (part, term)."""
Vector = Float[Array, " entries"]
Scalar = Float[Array, ""]


class PriorBlock(Module):
    """The prior of some entries of a vector."""

    law: distributions.Distribution
    """A NumPyro distribution whose draws have an entry for each place."""
    places: tuple[int, ...] = static()
    log: bool = static(default=False)
    """Whether the entries are the logs of its draws."""


class VectorPrior(Module):
    """Of a vector. Entries that no block covers are left as they come."""

    blocks: list[PriorBlock]

    def constrain(self, raw: Vector) -> tuple[Vector, Scalar]:
        """The vector, and the log-density of `raw`."""
        values, total = raw, jnp.zeros(())
        for block in self.blocks:
            places, transform = np.array(block.places), biject_to(block.law.support)
            own = transform(raw[places])
            total += jnp.sum(block.law.log_prob(own))
            total += jnp.sum(transform.log_abs_det_jacobian(raw[places], own))
            values = jnp.asarray(values).at[places].set(jnp.log(own) if block.log else own)
        return values, total

    def unconstrain(self, values: Vector) -> Vector:
        """The inverse of `constrain`. A value outside its support gets the raw value 0."""
        for block in self.blocks:
            own = values[np.array(block.places)]
            raw = biject_to(block.law.support).inv(jnp.exp(own) if block.log else own)
            values = (
                jnp.asarray(values)
                .at[np.array(block.places)]
                .set(jnp.where(jnp.isfinite(raw), raw, 0))
            )
        return values

    def draw(self, key: PRNGKeyArray, values: Vector) -> Vector:
        for block, own in zip(self.blocks, jax.random.split(key, len(self.blocks)), strict=True):
            drawn = block.law.sample(own)
            values = (
                jnp.asarray(values)
                .at[np.array(block.places)]
                .set(jnp.log(drawn) if block.log else drawn)
            )
        return values


def symmetric_beta(shape: float) -> distributions.Distribution:
    """On (-1, 1), as a correlation is."""
    stretch = AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    return distributions.TransformedDistribution(distributions.Beta(shape, shape), stretch)


def describe(law: distributions.Distribution) -> str:
    if isinstance(law, distributions.TransformedDistribution) and not law.arg_constraints:
        return f"{describe(law.base_dist)}, transformed"
    values = [np.asarray(getattr(law, name, np.nan)) for name in law.arg_constraints]
    order = {"concentration1": 0, "concentration0": 1, "df": -1, "loc": 0, "low": 0}
    ranks = np.argsort([order.get(name, 1) for name in law.arg_constraints], kind="stable")
    shown = [f"{values[k].item():.3g}" if values[k].size == 1 else "..." for k in ranks]
    return f"{type(law).__name__}({', '.join(shown)})"


def prior_block(
    law: distributions.Distribution, places: Sequence[int], what: PriorKey | None, log: bool = False
) -> PriorBlock:
    """One law for each entry, or a joint one of them all."""
    if not isinstance(law, distributions.Distribution) or law.support.is_discrete:
        raise ModelError(f"The prior of {what!r} must be a continuous NumPyro distribution.")
    shape = (len(places),)
    if law.shape() not in ((), (1,), shape) or (
        law.event_shape and biject_to(law.support).inverse_shape(law.event_shape) != shape
    ):
        raise ModelError(
            f"The prior of {what!r} must be that of one number, or of {len(places)} free ones."
        )
    if log and np.any(np.asarray(getattr(law.support, "lower_bound", -1)) < 0):
        raise ModelError(f"The prior of {what!r} must be that of a positive number.")
    law = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), law)
    with jax.enable_x64(True):
        return PriorBlock(
            law if law.event_shape else law.expand(shape), tuple(map(int, places)), log
        )


class UserPriors:
    """The user's priors. A (part, term) overrides its part, and each must be used."""

    def __init__(self, priors: object):
        if not (priors is None or isinstance(priors, Mapping)):
            raise ModelError("priors must map parts, or (part, term), to NumPyro distributions.")
        self.given: dict[PriorKey, distributions.Distribution] = dict(priors or {})
        self.used: set[PriorKey | None] = set()
        self.known: list[PriorKey] = []

    def first_of(self, keys: Sequence[PriorKey]) -> PriorKey | None:
        """The first key that the user gave, if any."""
        self.known += keys
        found = next((key for key in keys if key in self.given), None)
        self.used.add(found)
        return found

    def require_all_used(self) -> None:
        for key in (key for key in self.given if key not in self.used):
            if key in self.known:
                raise ModelError(f"The prior of {key!r} is overridden everywhere. Leave it out.")
            hint = suggestion(key, list(dict.fromkeys(map(str, self.known))))
            raise ModelError(f"priors names {key!r}, which is no parameter of this model. {hint}")


class Hyperparameter(NamedTuple):
    """A single parameter that is no coefficient."""

    label: Label
    default: distributions.Distribution
    start: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    is_scale: bool = False
    """If so, a prior for its whole part applies to it."""
    shown: bool = True


def scale_hyper(label: Label, unit: float) -> Hyperparameter:
    return Hyperparameter(
        label, distributions.HalfNormal(1.5 * unit), 0.5 * unit, (0, np.inf), True
    )


def correlation_hyper(label: Label, shape: float = 2.0) -> Hyperparameter:
    return Hyperparameter(label, symmetric_beta(shape), 0.0, (-1, 1))


def prior_of_hypers(
    hypers: list[Hyperparameter], choices: UserPriors
) -> tuple[VectorPrior, list[str]]:
    blocks, texts = [], []
    for place, hyper in enumerate(hypers):
        key = choices.first_of([hyper.label, *[hyper.label[0]] * hyper.is_scale])
        law = hyper.default if key is None else choices.given[key]
        blocks.append(prior_block(law, [place], key))
        low, high = (
            np.ravel(getattr(law.support, n, end))[0]
            for n, end in (("lower_bound", -np.inf), ("upper_bound", np.inf))
        )
        if low < hyper.bounds[0] or high > hyper.bounds[1]:
            raise ModelError(f"The prior of {key!r} must keep within {hyper.bounds}.")
        stretched = key is None and hyper.bounds == (-1, 1)
        texts.append(f"{describe(law.base_dist)} on (-1, 1)" if stretched else describe(law))
    return VectorPrior(blocks), texts
