"""The true value of an estimand: as given, or integrated over a very large data set."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real

import jax
import numpy as np
from jaxtyping import Bool, Float

from zijax.compilation.host import fused
from zijax.compilation.jit import quick_jit
from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import DataError, ModelError
from zijax.formula.columns import Numbers
from zijax.numerics.types import Array
from zijax.parallel.padding import pad_all, padded_size
from zijax.parallel.programs import Program
from zijax.studies import monte_carlo as mc
from zijax.studies.estimands import Estimand, is_built_in
from zijax.studies.generation import TruePredictors
from zijax.studies.grid import Point
from zijax.studies.model_view import (
    Averaged,
    LabelledCoefficients,
    ModelView,
    NoSuchCoefficient,
    by_law,
    value_of,
)
from zijax.studies.parameters import CellParameters, Level
from zijax.studies.setting import Setting
from zijax.studies.sources import PILOT_SEED, Columns
from zijax.studies.true_model import ModelSetting
from zijax.studies.truth import TrueValues, levels_at

_BATCHES, _BATCH_ROWS, _MOST_IN_A_BATCH = 16, 2**16, 256
_SEED = PILOT_SEED + 1


class _NeedsRows(ModelError):
    """The estimand is no function of the coefficients alone."""


class _WithoutRows(ModelView):
    def __init__(self, coef: LabelledCoefficients):
        self.coef = coef

    def __getattr__(self, name: str) -> object:
        raise _NeedsRows


def _batches(
    setting: Setting, changes: Point, names: list[str] | None = None
) -> Iterator[dict[str, Numbers]]:
    """Each is some whole data sets, one after the other."""
    count = int(np.clip(_BATCH_ROWS // setting.size, 1, _MOST_IN_A_BATCH))
    for first in range(0, _BATCHES * count, count):
        drawn = [*setting.data_sets(changes, _SEED, np.arange(first, first + count), names)]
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
    coef = LabelledCoefficients(
        ((part, term), own[j])
        for part, own in values.coef.items()
        for j, term in enumerate(setting.names[part])
    )
    rows = Averaged(columns, columns, counted, setting.like)
    predict = by_law(lambda own: truth.law_at(own, values))
    return value_of(name, estimand, ModelView(coef, rows, predict))


@quick_jit
def _run(program: Program, *arguments: object) -> Array:
    return program(*arguments)


def _summary(values: list[float]) -> mc.Estimate:
    if not np.isfinite(values).all():
        return np.nan, np.nan
    return mc.mean(np.array(values)) if len(values) > 1 else (values[0], 0.0)


def _number(what: str, function: object, argument: Mapping) -> float:
    assert callable(function)
    with jax.enable_x64(True):
        value = call_users(what, function, argument)
    if not isinstance(value, Real | np.ndarray | jax.Array) or getattr(value, "shape", ()) != ():
        raise ModelError(f"{what} ({place_of(function)}) must return one number.")
    return float(value)


class TrueEstimands:
    """It keeps what the next cell may need again: the covariates, and the traced estimands."""

    def __init__(self, estimands: Mapping[str, Estimand]):
        self.estimands = estimands
        self.covariates: tuple[Setting, list[Columns]] | None = None
        self.programs: dict[Hashable, Program] = {}

    def __call__(self, setting: Setting, changes: Point) -> Float[np.ndarray, "estimands 2"]:
        """Each with the standard error of its integral."""
        cell = _Cell(self, setting, changes, levels_at(setting.request.parameters, changes))
        return np.array([cell.truth(k, own) for k, own in self.estimands.items()]).reshape(-1, 2)

    def _covariates(self, setting: ModelSetting) -> list[Columns]:
        """The true law does not read the responses, so typical ones stand in."""
        if self.covariates is None or self.covariates[0] is not setting:
            typical, names = setting.typical_columns(), setting.pilot.names
            batches = [typical]
            if names and setting.source.population is None:
                batches = [*_batches(setting, {}, names)]
            sizes = [len(next(iter(own.values()))) for own in batches]
            self.covariates = (
                setting,
                [
                    {**{name: np.resize(values, size) for name, values in typical.items()}, **own}
                    for own, size in zip(batches, sizes, strict=True)
                ],
            )
        return self.covariates[1]

    def integrated(self, name: str, setting: ModelSetting, changes: Point) -> mc.Estimate:
        found, estimand, values = [], self.estimands[name], setting.values(changes)
        known = jax.tree.structure((setting.predictors, values)), setting.predictors.coding.summary
        for columns in self._covariates(setting):
            size = len(next(iter(columns.values())))
            length = max(_BATCH_ROWS, padded_size(size)) if is_built_in(estimand) else size
            arguments = (
                setting.predictors,
                values,
                pad_all(columns, length),
                np.arange(length) < size,
            )
            if (key := (name, length, *known)) not in self.programs:
                function = partial(_at_true_model, name, estimand, setting)
                self.programs[key] = Program.of(function, *arguments)
            with jax.enable_x64(True), fused():
                found.append(float(_run(self.programs[key], *arguments)))
        return _summary(found)


@dataclass(frozen=True)
class _Cell:
    shared: TrueEstimands
    setting: Setting
    changes: Point
    levels: dict[str, Level]

    @cached_property
    def _populations(self) -> list[dict[str, np.ndarray]]:
        frames = map(self.setting.frame_of, _batches(self.setting, self.changes))
        return [{str(name): own.to_numpy() for name, own in frame.items()} for frame in frames]

    def _of_population(self, name: str, estimand: Estimand) -> mc.Estimate:
        what, function = f"The population= of {name!r}", estimand.population
        return _summary([_number(what, function, own | self.levels) for own in self._populations])

    def _of_model(self, name: str, estimand: Estimand) -> mc.Estimate:
        clean, coef = self.setting.clean, self.setting.named_coefficients(self.changes)
        try:
            with jax.enable_x64(True):
                view = _WithoutRows(LabelledCoefficients(coef))
                return float(value_of(name, estimand, view)), 0.0
        except _NeedsRows:
            if not isinstance(clean, ModelSetting):
                raise NoSuchCoefficient("A function draws the data, with no true model.") from None
        return self.shared.integrated(name, clean, self.changes)

    def truth(self, name: str, estimand: Estimand) -> mc.Estimate:
        if isinstance(estimand.truth, Real):
            return float(estimand.truth), 0.0
        if estimand.truth is not None:
            known = CellParameters(self.levels)
            known.update(self.setting.named_coefficients(self.changes))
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
