"""Draw one replicate's data on the device, and set that up for a sample size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int, PRNGKeyArray

from zijax.errors import DataError, ModelError, check_choice, check_integer
from zijax.families import Family
from zijax.formula.binding import parse_parts
from zijax.formula.columns import Numbers
from zijax.formula.designs import Designs, learn_designs
from zijax.formula.expressions import parse_expression
from zijax.formula.parser import Terms
from zijax.formula.recipe import Recipe, check_calls, variables_of
from zijax.formula.response import check_trials, read_counts, response_texts
from zijax.formula.specification import Specification
from zijax.formula.table import Table, read_numbers
from zijax.formula.tied import members, with_slopes
from zijax.models.links import LINKS
from zijax.models.rows import combine
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.compilation import quick_jit
from zijax.parallel.programs import Program
from zijax.parallel.seeds import key_of, replicate_key
from zijax.studies.analysis import Analysis
from zijax.studies.covariates import (
    Columns,
    Drawn,
    Sampler,
    Tabled,
    as_arrays,
    complete_rows,
    host_designs,
    traceable,
)

LEAST_PROBABILITY = 1e-100
"""Stands for zero, whose predictor would be infinite."""


class TrueValues(NamedTuple):
    """The numbers of one cell. They are arguments of the program, so they never recompile it."""

    coef: dict[str, Any]
    parameters: dict[str, Any]
    probabilities: dict[str, Any]


@dataclass(frozen=True)
class Truth:
    """As the user gave it."""

    coef: dict[str, Any]
    curves: dict[str, Callable]
    probabilities: dict[str, Any]
    parameters: dict[str, float]

    def values(self, names: Mapping[str, list[str]], changes: Mapping[Any, float]) -> TrueValues:
        coef = {part: _coefficients(part, given, names[part]) for part, given in self.coef.items()}
        parameters = dict(self.parameters)
        for key, value in changes.items():
            if isinstance(key, tuple) and len(key) == 2:
                check_choice("The grid's part", key[0], coef)
                check_choice("The grid's term", key[1], names[key[0]])
                coef[key[0]][names[key[0]].index(key[1])] = value
            elif key in parameters:
                parameters[key] = value
            else:
                raise ModelError(
                    f"The grid's key {key!r} is neither a (part, term) nor one of the scenario's "
                    f"parameters, {list(parameters)}."
                )
        constants = {p: v for p, v in self.probabilities.items() if isinstance(v, Real)}
        return TrueValues(coef, *jax.tree.map(np.float64, (parameters, constants)))

    def curves_at(self, specification: Specification, columns: Columns, values: TrueValues) -> dict:
        """The predictors of the parts that have no coefficients."""
        known = _Known(columns | values.parameters)

        def call(part: str, function: Callable) -> Values:
            return jnp.asarray(traceable(f"The curve of {part!r}", function, known), float)

        shares = values.probabilities | {
            part: call(part, given) if callable(given) else known[given]
            for part, given in self.probabilities.items()
            if not isinstance(given, Real)
        }
        curves = {part: call(part, function) for part, function in self.curves.items()}
        return curves | _from_probabilities(specification, shares)


class _Known(dict):
    def __missing__(self, name: str) -> Any:
        raise ModelError(f"{name!r} is no covariate or parameter. There are {list(self)}.")


def _coefficients(part: str, given: Any, names: list[str]) -> Numbers:
    if isinstance(given, Mapping | pd.Series):
        by_term = dict(given.items())
        given = [by_term[name] for name in names] if set(by_term) == set(names) else None
    if given is None or np.size(given) != len(names):
        raise ModelError(f"coef[{part!r}] needs one number for each of {names}.")
    return read_numbers(given, f"coef[{part!r}]") if names else np.empty(0)


def _from_probabilities(specification: Specification, shares: dict[str, Any]) -> dict[str, Values]:
    if specification.form == "modified":
        return {part: -jnp.log1p(-share) for part, share in shares.items()}
    rest = 1 - sum(shares.values())
    valid = (rest >= -1e-12) & (jnp.asarray(sum(share < 0 for share in shares.values())) == 0)
    predictors = {}
    for part, share in shares.items():
        share, others = jnp.maximum(share, LEAST_PROBABILITY), jnp.maximum(rest, 1e-15)
        if specification.link == "logit":
            predictor = jnp.log(share) - jnp.log(others)
        elif specification.link == "cloglog":
            predictor = jnp.log(jnp.log1p(share / others))
        else:
            predictor = LINKS[specification.link].predictor(share / (share + others))
        predictors[part] = jnp.where(valid, predictor, jnp.nan)
    return predictors


class Data(NamedTuple):
    columns: Columns
    """The covariates and the response."""
    designs: list[tuple[dict, dict]]
    """The unscaled designs and the offsets of each recipe after the truth's."""
    eta: Predictors
    key: PRNGKeyArray
    """For whatever else the replicate draws."""


class Generator(eqx.Module):
    model: Family
    sampler: Sampler
    curves: Program
    tied: dict[str, Any]
    """For each part whose coefficients end in slopes: the main columns that each multiplies, or
    None for one slope on the whole main predictor."""
    size: int = eqx.field(static=True)
    responses: tuple[str, ...] = eqx.field(static=True)
    trials: int | str | None = eqx.field(static=True)

    def predictors(self, columns: Columns, rows: tuple[dict, dict], values: TrueValues) -> dict:
        designs, offsets = rows
        eta: dict[str, Any] = {
            part: combine(coef[: len(designs[part])], designs[part])
            for part, coef in values.coef.items()
        }
        eta |= self.curves(columns, values)
        length = next(iter(designs.values())).shape[-1]
        if wrong := [p for p, v in eta.items() if jnp.shape(v) not in ((), (length,))]:
            raise ModelError(f"The curve of {wrong[0]!r} must give one number for each row.")
        eta = {part: values + offsets.get(part, 0) for part, values in eta.items()}
        for part, columns_tied in self.tied.items():
            shares = eta["main"] + jnp.zeros((1, length))
            if columns_tied is not None:
                shares = combine(columns_tied * values.coef["main"], designs["main"])
            eta[part] += combine(values.coef[part][-len(shares) :], shares)
        if self.model.has_trials:
            eta["trials"] = (
                columns[self.trials] if isinstance(self.trials, str) else self.trials or 1
            )
        return {name: jnp.broadcast_to(jnp.asarray(v, float), (length,)) for name, v in eta.items()}

    def __call__(self, values: TrueValues, key: PRNGKeyArray, index: Int[Array, ""]) -> Data:
        keys = jax.random.split(replicate_key(key, index), 3)
        columns, (own, *others) = self.sampler.draw(keys[0], self.sampler.store)
        eta = self.predictors(columns, own, values)
        y = jnp.where(jnp.isnan(sum(eta.values())), jnp.nan, self.model.sample(keys[1], eta))
        outcome = zip(self.responses, [y, eta.get("trials", 0) - y], strict=False)
        return Data(columns | dict(outcome), others, eta, keys[2])


_predictors = quick_jit(Generator.predictors)
_columns = quick_jit(lambda generator, *arguments: generator(*arguments).columns)


@dataclass(frozen=True)
class World:
    """A scenario's contents."""

    model: Analysis
    truth: Truth
    source: Drawn | Tabled
    trials: int | str | None

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(parse_expression(t).label for t in response_texts(self.model._specification))

    def sizes(self, n: Any) -> list[int]:
        if n is None:
            if not isinstance(self.source, Tabled):
                raise ModelError("Give the sample size, n=.")
            return [round(self.source.weights.sum())]
        sizes = [check_integer("n", size, 2) for size in (n if np.ndim(n) else [n])]
        if not sizes or len(set(sizes)) < len(sizes):
            raise ModelError("n must be a sample size, or a list of different ones.")
        return sizes

    def at_size(self, size: int, seed: int) -> "Setting":
        source = self.source.at_size(size, seed)
        table, weights = source.pilot(size)
        if isinstance(self.source, Drawn) and (both := set(self.responses) & set(table.names)):
            raise ModelError(f"{both.pop()!r} is the response, so it cannot be a covariate too.")
        if both := set(self.truth.parameters) & set(table.names):
            raise ModelError(f"{both.pop()!r} is both a covariate and a parameter. Rename one.")
        # A table may be the data of an earlier fit, whose response is now drawn anew.
        columns = {name: table.column(name) for name in table.names if name not in self.responses}
        return Setting(self, size, source, Table.of_columns(columns, table.size), weights)


@dataclass(frozen=True)
class Setting:
    """A scenario at one sample size, with the rows from which its designs are learned."""

    world: World
    size: int
    source: Drawn | Tabled
    pilot: Table
    weights: Numbers

    def learn(self, parts: dict[str, Terms], analysis: Analysis) -> Designs:
        texts = [text for terms in parts.values() for text in terms.expressions]
        check_calls(texts, analysis._functions)
        selection = complete_rows(self.pilot, variables_of(texts, self.pilot))
        known = (analysis._functions, analysis._recipe, analysis._specification.locals)
        return learn_designs(parts, selection, self.weights, *known, self.size)

    def learn_analysis(self, analysis: Analysis) -> Designs:
        reserved = [
            name for name in (self.world.trials, analysis._cluster) if isinstance(name, str)
        ]
        return self.learn(parse_parts(analysis._specification, self.pilot, reserved), analysis)

    @cached_property
    def designs(self) -> Designs:
        """Those of the true model."""
        designs, trials = self.learn_analysis(self.world.model), self.world.trials
        if offset := [p for p in self.world.truth.probabilities if designs.recipe.parts[p].offsets]:
            raise ModelError(f"The {offset[0]} part has an offset, so give it coef or a curve.")
        if self.world.model._specification.family.has_trials:
            selection = complete_rows(self.pilot, [trials] if isinstance(trials, str) else [])
            given = selection.columns[trials] if isinstance(trials, str) else trials or 1
            counts = read_counts(given, "trials", selection)
            check_trials(self.world.model._specification, counts, selection)
        return designs

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """Of the true model's coefficients."""
        return with_slopes(self.designs.names, self.world.model._specification.tied)

    def values(self, changes: Mapping[Any, float]) -> TrueValues:
        return self.world.truth.values(self.names, changes)

    def generator(self, recipes: list[Recipe]) -> Generator:
        world, specification = self.world, self.world.model._specification
        sampler = self.source.sampler(self.size, [self.designs.recipe, *recipes])
        with jax.enable_x64(True):
            columns = jax.eval_shape(sampler.draw, key_of(0), sampler.store)[0]

        def curves(columns: Columns, values: TrueValues) -> dict:
            covariates = {k: v for k, v in columns.items() if k not in world.responses}
            return world.truth.curves_at(specification, covariates, values)

        program = Program.of(curves, columns, self.values({}))
        tied = {
            part: 1.0 * members(tied, self.designs.recipe) if tied.groups else None
            for part, tied in specification.tied.items()
            if part in world.truth.coef
        }
        return Generator(
            specification.model, sampler, program, tied, self.size, world.responses, world.trials
        )

    def true_predictors(
        self, generator: Generator, changes: Mapping[Any, float], held: Mapping[str, float]
    ) -> dict[str, Numbers]:
        """On the pilot rows, where a mistake in the truth shows before any replicate is run.

        The covariates in `held` are set to those values.
        """
        given = {name: self.pilot.column(name) for name in self.pilot.names}
        given |= {name: np.full(self.pilot.size, value) for name, value in held.items()}
        columns = as_arrays(given)
        rows = host_designs(self.designs.recipe, Table.of_columns(given, self.pilot.size))
        with jax.enable_x64(True):
            eta = jax.device_get(_predictors(generator, columns, rows, self.values(changes)))
        if wrong := [part for part, values in eta.items() if not np.isfinite(values).all()]:
            where = f" at {dict(changes)}" if changes else ""
            raise DataError(
                f"The true {wrong[0]} part is not finite in some rows{where}. "
                "Curves must be finite, and probabilities at least 0 with a sum of at most 1."
            )
        return eta

    def frame(self, changes: Mapping[Any, float], seed: int, index: int) -> pd.DataFrame:
        generator, world = self.generator([]), self.world
        self.true_predictors(generator, changes, {})
        with jax.enable_x64(True):
            drawn = jax.device_get(_columns(generator, self.values(changes), key_of(seed), index))
        frame = {name: drawn[name] for name in world.responses}
        if generator.model.support.discrete and all(np.all(v < 2**63) for v in frame.values()):
            frame = {name: values.astype(np.int64) for name, values in frame.items()}
        return pd.DataFrame(
            frame | {k: self.source.readable(k, drawn[k]) for k in self.pilot.names}
        )
