"""The quantities that a study's analyses are to estimate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from numbers import Real
from typing import TYPE_CHECKING, TypedDict, Unpack

import jax.numpy as jnp

from zijax.errors import ModelError, check_choice
from zijax.numerics.types import Array
from zijax.results.archive import Stored
from zijax.studies.parameters import Level, read_level

if TYPE_CHECKING:
    from zijax.studies.model_view import ModelView

SCALES = ("identity", "log", "logit")


class _Options(TypedDict, total=False):
    truth: float | Callable | None
    population: Callable | None
    null: float | None


@dataclass(frozen=True)
class _Coefficient:
    part: str
    term: str

    def __call__(self, model: "ModelView") -> Array:
        return jnp.asarray(model.coef[self.part, self.term])


@dataclass(frozen=True)
class _Average:
    kind: str
    at: float | None
    given: dict[str, Level]

    def at_changes(self, model: "ModelView", **changes: Array | Level) -> Array:
        return model.average(model.predict(self.kind, at=self.at, data=self.given | changes))

    def __call__(self, model: "ModelView") -> Array:
        return self.at_changes(model)


@dataclass(frozen=True)
class _Contrast(_Average):
    column: str
    values: tuple[Level, Level]
    is_ratio: bool

    def __call__(self, model: "ModelView") -> Array:
        first, second = (self.at_changes(model, **{self.column: own}) for own in self.values)
        return second / first if self.is_ratio else second - first


@dataclass(frozen=True)
class _Slope(_Average):
    column: str

    def __call__(self, model: "ModelView") -> Array:
        model.require_number(self.column)
        x = model.data[self.column]
        step = 1e-4 * jnp.nanstd(x) + 1e-10 * jnp.nanmax(jnp.abs(x))
        centre = jnp.asarray(self.given.get(self.column, x))
        low, high = (self.at_changes(model, **{self.column: centre + s * step}) for s in (-1, 1))
        return (high - low) / (2 * step)


def _levels(given: Mapping[str, Level] | None) -> dict[str, Level]:
    if not (given is None or isinstance(given, Mapping)):
        raise ModelError("given must be a dict of values by column, such as {'x': 1}.")
    return {name: read_level(value, f"given[{name!r}]") for name, value in (given or {}).items()}


def _contrast(
    column: str, values: object, kind: str, given: Mapping[str, Level] | None, is_ratio: bool
) -> _Contrast:
    if not (isinstance(values, tuple | list) and len(values) == 2):
        raise ModelError(f"values must be two values of {column!r}, such as (0, 1).")
    if column in (held := _levels(given)):
        raise ModelError(f"{column!r} is the column that changes, so given= cannot hold it.")
    first, second = (read_level(value, "values") for value in values)
    return _Contrast(kind, None, held, column, (first, second), is_ratio)


@dataclass(frozen=True)
class Estimand:
    """A quantity for `study(estimands=...)`, with one true value for all the analyses.

    An `Analysis` estimates it by `value` at its fit, with a standard error by the delta method.

    Args:
        value: a JAX function of a model `m`, fitted or true, that returns a number. It can use
            `m.coef[part, term]`, `m.data`, `m.predict(kind, at=, part=, data=changes)`, and
            `m.average(values)` over the rows. Without it, only estimators report the estimand.
        truth: a number, or a function of the cell's parameters. By default it is `value` at the
            scenario's true model, averaged over the law of the covariates.
        population: instead, a function of a very large data set that returns the truth. Its one
            argument is a dict of the columns and the parameters.
        null: the value that the column `rejection` tests, or None for no test.
        scale: on which an interval is symmetric: "identity", "log" or "logit".
    """

    value: Callable | None = None
    _: KW_ONLY
    truth: float | Callable | None = None
    population: Callable | None = None
    null: float | None = 0.0
    scale: str = "identity"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)
        if not all(own is None or callable(own) for own in (self.value, self.population)):
            raise ModelError("An estimand's value and population= must be functions.")
        if not (self.truth is None or callable(self.truth) or isinstance(self.truth, Real)):
            raise ModelError("truth= must be a number, or a function of the parameters.")
        if self.truth is not None and self.population is not None:
            raise ModelError("Give an estimand truth= or population=, and not both.")
        if self.value is None and self.truth is None and self.population is None:
            raise ModelError("An estimand needs a function for its value, truth= or population=.")
        low, high = {"log": (0, math.inf), "logit": (0, 1)}.get(self.scale, (-math.inf, math.inf))
        if not (self.null is None or (isinstance(self.null, Real) and low < self.null < high)):
            raise ModelError(
                f"null= must be None or a number that the {self.scale} scale has, not "
                f"{self.null!r}."
            )

    @classmethod
    def _with(
        cls, value: Callable, null: float | None, scale: str, options: _Options
    ) -> "Estimand":
        defaults: _Options = {"null": null}
        return cls(value, scale=scale, **(defaults | options))

    @classmethod
    def coefficient(cls, part: str, term: str, **options: Unpack[_Options]) -> "Estimand":
        """A coefficient, on the scale of `Fit.coef`. An analysis without it does not report it."""
        return cls._with(_Coefficient(part, term), 0.0, "identity", options)

    @classmethod
    def mean(
        cls, given: Mapping[str, Level] | None = None, **options: Unpack[_Options]
    ) -> "Estimand":
        """The mean response over the rows, with the columns in `given` set to those values."""
        return cls._with(_Average("mean", None, _levels(given)), None, "identity", options)

    @classmethod
    def probability(
        cls, at: float, given: Mapping[str, Level] | None = None, **options: Unpack[_Options]
    ) -> "Estimand":
        """The probability that the response equals `at`, averaged as in `mean`."""
        value = _Average("pmf", float(read_level(at, "at")), _levels(given))
        return cls._with(value, None, "logit", options)

    @classmethod
    def difference(
        cls,
        column: str,
        values: tuple[Level, Level] = (0, 1),
        *,
        kind: str = "mean",
        given: Mapping[str, Level] | None = None,
        **options: Unpack[_Options],
    ) -> "Estimand":
        """The average prediction with `column` at the second value, less that at the first."""
        return cls._with(_contrast(column, values, kind, given, False), 0.0, "identity", options)

    @classmethod
    def ratio(
        cls,
        column: str,
        values: tuple[Level, Level] = (0, 1),
        *,
        kind: str = "mean",
        given: Mapping[str, Level] | None = None,
        **options: Unpack[_Options],
    ) -> "Estimand":
        """The average prediction with `column` at the second value, over that at the first."""
        return cls._with(_contrast(column, values, kind, given, True), 1.0, "log", options)

    @classmethod
    def slope(
        cls,
        column: str,
        *,
        kind: str = "mean",
        given: Mapping[str, Level] | None = None,
        **options: Unpack[_Options],
    ) -> "Estimand":
        """The average marginal effect: the derivative of the prediction by `column`."""
        return cls._with(_Slope(kind, None, _levels(given), column), 0.0, "identity", options)


def is_built_in(estimand: Estimand) -> bool:
    """Whether its value is sure to pass over rows that only pad the data."""
    return estimand.value is None or isinstance(estimand.value, _Coefficient | _Average)


def label_of(estimand: Estimand) -> tuple[str, str] | None:
    """Its part and term, if it is a coefficient."""
    own = estimand.value
    return (own.part, own.term) if isinstance(own, _Coefficient) else None


def may_average(estimand: Estimand) -> bool:
    return not (estimand.value is None or isinstance(estimand.value, _Coefficient))


def named_estimands(given: object) -> dict[str, Estimand]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise ModelError("estimands must be a dict of zijax.Estimand by name.")
    named = {
        name: Estimand.coefficient(*own) if isinstance(own, tuple) and len(own) == 2 else own
        for name, own in given.items()
    }
    if not all(isinstance(k, str) and isinstance(v, Estimand) for k, v in named.items()):
        raise ModelError("Each estimand needs a name, and is a zijax.Estimand or a (part, term).")
    if "converged" in named:
        raise ModelError("Estimators report 'converged' as their status: rename that estimand.")
    return named


def describe_estimand(name: str, estimand: Estimand) -> Stored:
    """What a checkpoint records of it."""
    value = estimand.value
    own = asdict(value) if isinstance(value, _Coefficient | _Average) else value is not None
    return {"name": name, "value": own, "null": estimand.null, "scale": estimand.scale}
