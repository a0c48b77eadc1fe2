"""A family's probabilities at a few rows, tabulated from its density so as to check it."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from zijax.compilation.jit import unoptimized_jit
from zijax.families import Family
from zijax.families.generic import Integrated
from zijax.families.kernels import Kernel
from zijax.inference.probabilities import log_probabilities, moments
from zijax.numerics.arrays import Predictors, Values

Numbers = Float[np.ndarray, "*points rows"]
Eta = Mapping[str, Numbers]

_FIRST = 32
_LENGTHS = (2**7, 2**11, 2**17)
DRAWS = 1024
SLACK = 1e-3
"""How far from 1 the probabilities may add up to."""


class MassTable(NamedTuple):
    """The law of a few rows: its counts, or the nodes of an integral."""

    values: Float[np.ndarray, "points rows"]
    masses: Float[np.ndarray, "points rows"]
    ends: Bool[np.ndarray, "points rows"]
    """The points beyond which the table leaves some of the support out."""

    def expect(self, terms: Numbers) -> Numbers:
        """NaN where the outermost points still matter."""
        terms = np.where(self.masses > 0, self.masses * terms, 0)
        complete = np.abs(terms).sum(axis=0, where=self.ends) <= 1e-10 * np.abs(terms).sum(axis=0)
        return np.where(complete & self.masses.any(axis=0), terms.sum(axis=0), np.nan)


@partial(Kernel, static=1, costly=True)
def _nodes(refinement: int, family: Family, eta: Predictors) -> tuple[Values, Values]:
    law = family.numerically(eta)
    assert isinstance(law, Integrated)
    sides = [law.peak.outward(law.peak.place, upwards, refinement) for upwards in (False, True)]
    nodes, log_shares = (jnp.concatenate([down[::-1], up]) for down, up in zip(*sides, strict=True))
    return family.support.from_line(nodes)[0], jnp.exp(log_shares)


def masses_at(family: Family, values: Numbers, eta: Eta) -> Numbers:
    """Rows are often alike. A row's last value tells its others."""
    marks = np.vstack([values[-1], *eta.values()])
    _, first, places = np.unique(marks, axis=1, return_index=True, return_inverse=True)
    repeated = {name: np.tile(own[first], len(values)) for name, own in eta.items()}
    logs = log_probabilities(family, values[:, first].ravel(), repeated)
    return np.exp(logs).reshape(len(values), -1)[:, places.ravel()]


def _first_counts(family: Family, eta: Eta) -> Float[np.ndarray, "points rows"]:
    return family.support.lower + np.arange(_FIRST)[:, None] + 0 * eta[family.parts[0]]


def tabulated(family: Family, eta: Eta, y: Numbers, refinement: int = 1) -> MassTable:
    """Of counts, the first few and a stretch around `y` that is long enough, if any is.

    Of a continuous law, the usual nodes of an integral, or `refinement` times as many.
    """
    support = family.support
    if not support.discrete:
        values, masses = map(np.asarray, _nodes(refinement, family, eta))
        atoms = np.array(support.added)[:, None] + 0 * y
        own = masses_at(family, atoms, eta) if len(atoms) else atoms
        ends = np.isin(np.arange(len(atoms) + len(values)), [0, len(values) - 1])[:, None]
        return MassTable(np.vstack([values, atoms]), np.vstack([masses, own]), ends)
    first = _first_counts(family, eta)
    for length in _LENGTHS:
        stretch = np.maximum(y - length // 2, first[-1] + 1) + np.arange(length)[:, None]
        values = np.vstack([first, stretch])
        steps = np.diff(values, axis=0, prepend=support.lower - 1, append=np.inf)
        table = MassTable(
            values, masses_at(family, values, eta), (steps[:-1] > 1) | (steps[1:] > 1)
        )
        totals = table.masses.sum(axis=0)
        if np.any(totals > 1 + SLACK) or np.all(
            np.isfinite(table.expect(values**2 + 1)) & (totals > 1 - 1e-9)
        ):
            break
    return table


@unoptimized_jit
def draws_at(family: Family, key: jax.Array, eta: Predictors) -> Values:
    return family.sample(key, {name: jnp.tile(own, (DRAWS, 1)) for name, own in eta.items()})


def typical_responses(family: Family, eta: Eta) -> Numbers:
    support = family.support
    if support.discrete:
        first = _first_counts(family, eta)
        if np.any(masses_at(family, first, eta).sum(axis=0) > 1 + SLACK):
            return first[0]  # it will be refused, and the series for its mean may not converge
    return np.floor(np.nan_to_num(moments(family, eta)[0], nan=support.example))


def described(eta: Eta, row: int | np.integer, y: float | None = None) -> str:
    """As in "y = 3, main = 0.5"."""
    values = ({} if y is None else {"y": y}) | {name: own[row] for name, own in eta.items()}
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
