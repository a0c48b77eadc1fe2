"""How much an average over the rows varies, when a design keeps some covariates balanced."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from zijax.numerics.arrays import Values
from zijax.numerics.groups import sum_by
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.studies.analysis import Analysis
from zijax.studies.clusters import ClusterTable
from zijax.studies.estimands import Estimand, is_built_in, may_average
from zijax.studies.setting import Setting
from zijax.studies.sources import PILOT_SEED

_DATA_SETS = 32


class Balance(NamedTuple):
    """What an analysis's rows have in common in all replicates."""

    columns: tuple[str, ...] = ()
    """Each combination of their values has the same number of rows, or of clusters."""
    is_total: bool = False
    """Whether no average can vary."""


def _are_balanced(columns: list[Float[np.ndarray, "replicates rows"]]) -> bool:
    order = np.lexsort(columns)
    return all(np.all((own := np.take_along_axis(one, order, 1)) == own[0]) for one in columns)


def balance_of(
    setting: Setting, analysis: Analysis, problem: Problem, estimands: Mapping[str, Estimand]
) -> Balance:
    """A function does not say what it holds fixed, so some of its data sets are compared."""
    source = setting.source
    if not (source.redraw and any(map(may_average, estimands.values()))):
        return Balance(is_total=True)
    if isinstance(source, ClusterTable):
        return Balance((*filter(None, [source.strata]),))
    responses = [name for name in setting.responses_of(analysis) if name in setting.like]
    read = [name for name in problem.recipe.kinds if name in setting.like and name not in responses]
    if not (source.is_function and read):
        return Balance()
    names = setting.pilot.names if setting.has_fixed_rows else None
    drawn = [own for own, _ in setting.data_sets({}, PILOT_SEED, np.arange(_DATA_SETS), names)]
    columns = {name: np.concatenate([own[name] for own in drawn]) for name in drawn[0]}
    held: list[str] = []
    for name in sorted(columns.keys() & read, key=lambda k: (len(np.unique(columns[k][0])), k)):
        if _are_balanced([columns[own] for own in (*held, name)]):
            held.append(name)
    is_complete = not any(np.isnan(own).any() for own in columns.values())
    is_total = len(held) == len(read) and is_complete and all(map(is_built_in, estimands.values()))
    return Balance((*held,), is_total)


class SampledRows(NamedTuple):
    balanced: list[Values]
    """The columns of a `Balance`."""
    present: Bool[Array, " rows"]
    units: Int[Array, " rows"] | None
    """The independent ones, if they are not the rows."""

    def variance(self, moves: Values) -> Float[Array, ""]:
        """Of a sum whose terms have a mean of zero. It is taken within the balanced strata.

        A unit that is alone in its stratum is compared with its neighbour.
        """
        count, units, real = len(moves), self.units, jnp.asarray(self.present)
        totals = jnp.asarray(moves if units is None else sum_by(moves, units, count))
        if not self.balanced:
            return jnp.sum(totals**2)
        keys = jnp.where(real, jnp.stack(self.balanced), 0)
        if units is not None:  # a mean of equal values could differ from them by rounding
            lowest = jnp.full_like(keys, -jnp.inf)
            keys = lowest.at[:, units].max(jnp.where(real, keys, lowest), mode="clip")
            real = jnp.isfinite(keys[0])
        keys = jnp.vstack([~real, keys])
        order = jnp.lexsort(keys[::-1])
        totals, keys, real = totals[order], keys[:, order], real[order]
        strata = jnp.cumsum(jnp.any(keys != jnp.roll(keys, 1, axis=1), axis=0).at[0].set(False))
        sizes, sums = jnp.zeros((2, count)).at[:, strata].add(jnp.stack([real, totals]))[:, strata]
        within = (totals - sums / jnp.maximum(sizes, 1)) ** 2 * sizes / jnp.maximum(sizes - 1, 1)
        alone = (totals - jnp.r_[totals[1], totals[:-1]]) ** 2 / 2
        return jnp.sum(jnp.where(real, jnp.where(sizes > 1, within, alone), 0))
