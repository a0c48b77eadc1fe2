"""Priors on some entries of a vector, and how the user's choices find their entries."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
Vector = Float[Array, " entries"]


class Site(Module):
    law: Any
    """A NumPyro distribution whose draws have an entry for each place."""
    places: tuple[int, ...] = static()
    log: bool = static(default=False)
    """Whether the entries are the logs of its draws."""


class Prior(Module):
    """Of a vector. Entries that no site covers are left as they come."""

    sites: list[Site]

    def constrain(self, raw: Vector) -> tuple[Vector, Float[Array, ""]]:
        """The vector, and the log-density of `raw`."""
        values, total = raw, jnp.zeros(())
        for site in self.sites:
            places, transform = np.array(site.places), biject_to(site.law.support)
            own = transform(raw[places])
            total += jnp.sum(site.law.log_prob(own))
            total += jnp.sum(transform.log_abs_det_jacobian(raw[places], own))
            values = values.at[places].set(jnp.log(own) if site.log else own)
        return values, total

    def unconstrain(self, values: Vector) -> Vector:
        """A value outside its support gives way to one inside."""
        for site in self.sites:
            own = values[np.array(site.places)]
            raw = biject_to(site.law.support).inv(jnp.exp(own) if site.log else own)
            values = values.at[np.array(site.places)].set(jnp.where(jnp.isfinite(raw), raw, 0))
        return values

    def draw(self, key: PRNGKeyArray, values: Vector) -> Vector:
        for site, own in zip(self.sites, jax.random.split(key, len(self.sites)), strict=True):
            drawn = site.law.sample(own)
            values = values.at[np.array(site.places)].set(jnp.log(drawn) if site.log else drawn)
        return values


def symmetric_beta(shape: float) -> Any:
    """On (-1, 1), as a correlation is."""
    stretch = AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    return distributions.TransformedDistribution(distributions.Beta(shape, shape), stretch)


def describe(law: Any) -> str:
    if isinstance(law, distributions.TransformedDistribution) and not law.arg_constraints:
        return f"{describe(law.base_dist)}, transformed"
    values = [np.asarray(getattr(law, name, np.nan)) for name in law.arg_constraints]
    order = {"concentration1": 0, "concentration0": 1, "df": -1, "loc": 0, "low": 0}
    ranks = np.argsort([order.get(name, 1) for name in law.arg_constraints], kind="stable")
    shown = [f"{values[k].item():.3g}" if values[k].size == 1 else "..." for k in ranks]
    return f"{type(law).__name__}({', '.join(shown)})"


def site_of(law: Any, places: Sequence[int], what: Any, log: bool = False) -> Site:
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
        return Site(law if law.event_shape else law.expand(shape), tuple(map(int, places)), log)


class Choices:
    """The user's priors. A (part, term) overrides its part, and each must be used."""

    def __init__(self, priors: Any):
        if not (priors is None or isinstance(priors, Mapping)):
            raise ModelError("priors must map parts, or (part, term), to NumPyro distributions.")
        self.given, self.used = dict(priors or {}), set()  # type: ignore[var-annotated]
        self.known: list[Any] = []

    def first_of(self, keys: Sequence[Any]) -> Any:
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


class Hyper(NamedTuple):
    """A single parameter that is no coefficient."""

    label: Label
    default: Any
    start: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    is_scale: bool = False
    """If so, a prior for its whole part applies to it."""
    shown: bool = True


def scale_hyper(label: Label, unit: float) -> Hyper:
    return Hyper(label, distributions.HalfNormal(1.5 * unit), 0.5 * unit, (0, np.inf), True)


def correlation_hyper(label: Label, shape: float = 2.0) -> Hyper:
    return Hyper(label, symmetric_beta(shape), 0.0, (-1, 1))


def prior_of_hypers(hypers: list[Hyper], choices: Choices) -> tuple[Prior, list[str]]:
    sites, texts = [], []
    for place, hyper in enumerate(hypers):
        key = choices.first_of([hyper.label, *[hyper.label[0]] * hyper.is_scale])
        law = hyper.default if key is None else choices.given[key]
        sites.append(site_of(law, [place], key))
        low, high = (
            np.ravel(getattr(law.support, n, end))[0]
            for n, end in (("lower_bound", -np.inf), ("upper_bound", np.inf))
        )
        if low < hyper.bounds[0] or high > hyper.bounds[1]:
            raise ModelError(f"The prior of {key!r} must keep within {hyper.bounds}.")
        stretched = key is None and hyper.bounds == (-1, 1)
        texts.append(f"{describe(law.base_dist)} on (-1, 1)" if stretched else describe(law))
    return Prior(sites), texts
