"""The true value of an estimand: as given, or integrated over a very large data set."""

from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real

import jax
import numpy as np
from jaxtyping import Bool, Float

from zijax.compilation.host import fused
from zijax.compilation.jit import quick_jit
from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import DataError, ModelError
from zijax.formula.columns import Numbers
from zijax.formula.traced import as_arrays
from zijax.numerics.types import Array
from zijax.parallel.padding import pad_all, padded_size
from zijax.parallel.programs import Program
from zijax.studies import monte_carlo as mc
from zijax.studies.estimands import Estimand, is_built_in
from zijax.studies.generation import TruePredictors
from zijax.studies.grid import Point
from zijax.studies.model_view import (
    ModelView,
    NamedCoefficients,
    NoSuchCoefficient,
    Rows,
    by_law,
    value_of,
)
from zijax.studies.parameters import Parameters
from zijax.studies.setting import Setting
from zijax.studies.sources import PILOT_SEED, Columns, columns_of
from zijax.studies.true_model import ModelSetting
from zijax.studies.truth import TrueValues, levels_at

_BATCHES, _BATCH_ROWS = 16, 2**16
_SEED = PILOT_SEED + 1


class _NeedsRows(ModelError):
    """The estimand is no function of the coefficients alone."""


class _WithoutRows(ModelView):
    def __init__(self, coef: NamedCoefficients):
        self.coef = coef

    def __getattr__(self, name: str) -> object:
        raise _NeedsRows


def _batches(setting: Setting, changes: Point) -> Iterator[dict[str, Numbers]]:
    """Each is some whole data sets, one after the other."""
    count = max(1, _BATCH_ROWS // setting.size)
    for first in range(0, _BATCHES * count, count):
        drawn = [*setting.data_sets(changes, _SEED, np.arange(first, first + count))]
        yield {
            name: np.concatenate(
                [own[name].ravel() if kept is None else own[name][kept] for own, kept in drawn]
            )
            for name in drawn[0].columns
        }


def _at_true_model(
    name: str,
    estimand: Estimand,
    setting: ModelSetting,
    truth: TruePredictors,
    values: TrueValues,
    columns: Columns,
    counted: Bool[Array, " rows"],
) -> Array:
    coef = NamedCoefficients(
        ((part, term), own[j])
        for part, own in values.coef.items()
        for j, term in enumerate(setting.names[part])
    )
    rows = Rows(columns, columns, counted, setting.like)
    predict = by_law(lambda own: truth.law_at(own, values))
    return value_of(name, estimand, ModelView(coef, rows, predict))


@quick_jit
def _run(program: Program, *arguments: object) -> Array:
    return program(*arguments)


def _integrated(
    name: str, estimand: Estimand, setting: ModelSetting, changes: Point, batches: list[Columns]
) -> mc.Estimate:
    found, programs = [], {}
    for columns in batches:
        size = len(next(iter(columns.values())))
        length = max(_BATCH_ROWS, padded_size(size)) if is_built_in(estimand) else size
        given = pad_all(columns, length), np.arange(length) < size
        arguments = setting.predictors, setting.values(changes), *given
        if length not in programs:
            function = partial(_at_true_model, name, estimand, setting)
            programs[length] = Program.of(function, *arguments)
        with jax.enable_x64(True), fused():
            found.append(float(_run(programs[length], *arguments)))
    return _summary(found)


def _summary(values: list[float]) -> mc.Estimate:
    if not np.isfinite(values).all():
        return np.nan, np.nan
    return mc.mean(np.array(values)) if len(values) > 1 else (values[0], 0.0)


def _number(what: str, function: object, argument: Mapping) -> float:
    assert callable(function)
    with jax.enable_x64(True):
        value = call_users(what, function, argument)
    if not isinstance(value, Real | np.ndarray | jax.Array) or np.ndim(value):
        raise ModelError(f"{what} ({place_of(function)}) must return one number.")
    return float(value)


class _Cell:
    """It draws its large data sets once, for all the estimands that need them."""

    def __init__(self, setting: Setting, changes: Point):
        self.setting, self.changes = setting, changes
        self.levels = levels_at(setting.request.parameters, changes)
        self.drawn: dict[int, list[dict[str, Numbers]]] = {}

    def batches(self, setting: Setting) -> list[dict[str, Numbers]]:
        if id(setting) not in self.drawn:
            self.drawn[id(setting)] = [*_batches(setting, self.changes)]
        return self.drawn[id(setting)]

    def _of_population(self, name: str, estimand: Estimand) -> mc.Estimate:
        what, frames = f"The population= of {name!r}", self.batches(self.setting)
        columns = (dict(self.setting.frame_of(own).items()) for own in frames)
        given = ({k: v.to_numpy() for k, v in own.items()} | self.levels for own in columns)
        return _summary([_number(what, estimand.population, own) for own in given])

    def _of_model(self, name: str, estimand: Estimand) -> mc.Estimate:
        clean, coef = self.setting.clean, self.setting.named_coefficients(self.changes)
        try:
            with jax.enable_x64(True):
                view = _WithoutRows(NamedCoefficients(coef))
                return float(value_of(name, estimand, view)), 0.0
        except _NeedsRows:
            if not isinstance(clean, ModelSetting):
                raise NoSuchCoefficient("A function draws the data, with no true model.") from None
        if (table := clean.source.population) is None or table.size > 16 * _BATCH_ROWS:
            return _integrated(name, estimand, clean, self.changes, [*self.batches(clean)])
        columns = clean.typical_columns() | as_arrays(columns_of(clean.pilot))
        return _integrated(name, estimand, clean, self.changes, [{**columns}])

    def truth(self, name: str, estimand: Estimand) -> mc.Estimate:
        if isinstance(estimand.truth, Real):
            return float(estimand.truth), 0.0
        if estimand.truth is not None:
            known = Parameters({**self.levels, **self.setting.named_coefficients(self.changes)})  # type: ignore[dict-item]
            found = _number(f"The truth= of {name!r}", estimand.truth, known), 0.0
        elif estimand.population is not None:
            found = self._of_population(name, estimand)
        else:
            try:
                found = self._of_model(name, estimand)
            except NoSuchCoefficient as error:
                raise ModelError(
                    f"The scenario does not define the estimand {name!r}. {error} Give the "
                    "estimand truth= or population=."
                ) from None
        if not np.isfinite(found[0]):
            function = estimand.truth or estimand.population or estimand.value
            where = f" at {self.changes}" if self.changes else ""
            raise DataError(
                f"The true value of the estimand {name!r} ({place_of(function)}) is not "
                f"finite{where}."
            )
        return found


def true_estimands(
    estimands: Mapping[str, Estimand], setting: Setting, changes: Point
) -> Float[np.ndarray, "estimands 2"]:
    """Each with the standard error of its integral."""
    cell = _Cell(setting, changes)
    return np.array([cell.truth(name, own) for name, own in estimands.items()]).reshape(-1, 2)
