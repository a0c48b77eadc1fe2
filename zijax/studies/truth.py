"""The true coefficients, curves and probabilities of a scenario."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError, check_choice
from zijax.formula.columns import Numbers
from zijax.formula.inputs import NumbersLike
from zijax.formula.table import read_numbers
from zijax.models.main_links import zero_link_of
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.types import Array
from zijax.problem.specification import Specification
from zijax.studies.grid import GridKey
from zijax.studies.parameters import CellParameters, Level, changed, traced
from zijax.studies.sources import Columns

LEAST_PROBABILITY = 1e-100
"""Stands for zero, whose predictor would be infinite."""

PartCoefficients = NumbersLike | Mapping[str, float]
"""In the order of the part's terms, or by their names."""
Probability = float | str | Callable
"""A number, the name of a parameter, or a function like a curve."""


class TrueValues(NamedTuple):
    """The numbers of one cell. They are arguments of the program, so they never recompile it."""

    coef: Mapping[str, Float[Array, " coefficients"]]
    parameters: CellParameters
    probabilities: dict[str, Float[Array, ""]]


@dataclass(frozen=True)
class Truth:
    """As the user gave it."""

    coef: dict[str, PartCoefficients]
    curves: dict[str, Callable]
    probabilities: dict[str, Probability]
    parameters: dict[str, Level]

    def values(
        self, names: Mapping[str, list[str]], changes: Mapping[GridKey, Level]
    ) -> TrueValues:
        coef = {part: _coefficients(part, given, names[part]) for part, given in self.coef.items()}
        for key, value in changes.items():
            if isinstance(key, tuple) and len(key) == 2:
                check_choice("The grid's part", key[0], coef)
                check_choice("The grid's term", key[1], names[key[0]])
                coef[key[0]][names[key[0]].index(key[1])] = value
        constants = {p: v for p, v in self.probabilities.items() if isinstance(v, Real)}
        return TrueValues(
            coef, traced(levels_at(self.parameters, changes)), jax.tree.map(np.float64, constants)
        )

    def curves_at(
        self, specification: Specification, columns: Columns, values: TrueValues
    ) -> Predictors:
        """The predictors of the parts that have no coefficients."""
        known = _CurveInputs(columns | values.parameters)

        def call(part: str, function: Callable) -> Values:
            found = call_users(what := f"The curve of {part!r}", function, known)
            lengths = [(), *map(jnp.shape, columns.values())]
            if not isinstance(found, Real | jax.Array | np.ndarray) or (
                columns and getattr(found, "shape", ()) not in lengths
            ):
                raise ModelError(
                    f"{what} ({place_of(function)}) must give one number for each row."
                )
            return jnp.asarray(found, float)

        shares = values.probabilities | {
            part: call(part, given) if callable(given) else jnp.asarray(known[given])
            for part, given in self.probabilities.items()
            if callable(given) or isinstance(given, str)
        }
        curves = {part: call(part, function) for part, function in self.curves.items()}
        return curves | _from_probabilities(specification, shares)


def levels_at(
    parameters: Mapping[str, Level], changes: Mapping[GridKey, Level]
) -> dict[str, Level]:
    """The parameters at one point of a grid."""
    named = {k: v for k, v in changes.items() if not (isinstance(k, tuple) and len(k) == 2)}
    if unknown := [key for key in named if key not in parameters]:
        raise ModelError(
            f"The grid's key {unknown[0]!r} is neither a (part, term) nor one of the scenario's "
            f"parameters, {list(parameters)}."
        )
    return changed(parameters, {str(key): value for key, value in named.items()})


class _CurveInputs(dict[str, Array | Level]):
    def __missing__(self, name: str) -> Array:
        raise ModelError(f"{name!r} is no covariate or parameter. There are {list(self)}.")


def _coefficients(part: str, given: PartCoefficients | None, names: list[str]) -> Numbers:
    if isinstance(given, Mapping | pd.Series):
        by_term = dict(given.items())
        given = [by_term[name] for name in names] if set(by_term) == set(names) else None
    if given is None or np.size(given) != len(names):
        raise ModelError(f"coef[{part!r}] needs one number for each of {names}.")
    return read_numbers(given, f"coef[{part!r}]") if names else np.empty(0)


def _from_probabilities(
    specification: Specification, shares: dict[str, Values]
) -> dict[str, Values]:
    if specification.form == "modified":
        return {part: -jnp.log1p(-share) for part, share in shares.items()}
    rest = 1 - sum(shares.values())
    valid = (rest >= -1e-12) & (jnp.asarray(sum(share < 0 for share in shares.values())) == 0)
    predictors: dict[str, Values] = {}
    predictor: Values
    for part, share in shares.items():
        share, others = jnp.maximum(share, LEAST_PROBABILITY), jnp.maximum(rest, 1e-15)
        if specification.link == "logit":
            predictor = jnp.log(share) - jnp.log(others)
        elif specification.link == "cloglog":
            predictor = jnp.log(jnp.log1p(share / others))
        else:
            predictor = zero_link_of(specification.link).predictor(share / (share + others))
        predictors[part] = jnp.where(valid, predictor, jnp.nan)
    return predictors
