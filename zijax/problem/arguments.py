"""The arguments that define a model. Functions other than `fit` take them as keywords from here."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import ParamSpec, TypedDict, TypeVar, get_args

from zijax.errors import FormulaError
from zijax.formula.parser import right_side, split_formula
from zijax.models.inflation import part_name
from zijax.models.main_links import Link
from zijax.models.wrapper import distinct_values
from zijax.numerics.decimals import as_decimal
from zijax.problem.options import Dependence, PartOption, StructureOption
from zijax.problem.specification import AnyFamily, Inflation, Part

Given = ParamSpec("Given")
Result = TypeVar("Result")


class FamilyKeywords(TypedDict, total=False):
    family: AnyFamily
    inflate: Inflation
    hurdle: Inflation
    truncate: float | Iterable[float] | None
    dispersion: str | None
    form: str
    link: str | Link | None
    prior_weights: str | None


class RowKeywords(FamilyKeywords, total=False):
    """Those of a model of independent rows."""

    zero_link: str | Link


class DependenceKeywords(TypedDict, total=False):
    dependence: Dependence | None
    time: str | None
    group: str | None


class ModelKeywords(RowKeywords, DependenceKeywords, total=False):
    parts: Mapping[str, str] | None
    structures: Mapping[str, StructureOption] | None
    marginalized: bool


@dataclass(frozen=True)
class ModelArguments:
    """All the arguments that define a model, as `fit` documents them, and as they were given."""

    formula: str
    family: AnyFamily = "poisson"
    inflate: Inflation = None
    hurdle: Inflation = None
    truncate: float | Iterable[float] | None = None
    dispersion: str | None = None
    zero_link: str | Link = "logit"
    form: str = "mixture"
    link: str | Link | None = None
    prior_weights: str | None = None
    parts: Mapping[str, str] | None = None
    dependence: Dependence | None = None
    time: str | None = None
    group: str | None = None
    cluster: str | None = None
    quadrature: int | None = None
    reml: bool = False
    marginalized: bool = False
    structures: object = None
    functions: object = None
    smoothing: object = None
    penalty: object = None
    tune: object = None
    cov: object = None
    crossed_clusters: tuple[str, ...] | None = None
    """The columns, if `cluster=` lists several."""
    sampling_weights: object = None
    strata: object = None
    survey: object = None
    absorb: object = None
    firth: bool = False
    fixed: object = None
    nonlinear: object = None
    constraints: object = None
    equation: object = None
    own_penalty: Callable | None = None
    """`penalty`, if that is a function."""

    def __post_init__(self) -> None:
        if callable(self.penalty):
            vars(self).update(own_penalty=self.penalty, penalty=None)

    @classmethod
    def among(cls, given: Mapping[str, object], **changes: object) -> "ModelArguments":
        """Those among the arguments of a public function."""
        own = {name: given[name] for name in cls.__dataclass_fields__ if name in given}
        if not isinstance(own.get("cluster"), str):  # only a column's name can stand for a group
            own["cluster"] = None
        return cls(**own | changes)  # type: ignore[arg-type]

    @cached_property
    def inflated(self) -> dict[float, Part]:
        if (after_bar := split_formula(self.formula)[2]) is None:
            return _by_value("inflate", self.inflate)
        if self.inflate is not None or self.hurdle is not None:
            raise FormulaError(
                f"'| {after_bar}' is short for inflate='~ {after_bar}', so it cannot be combined "
                "with inflate= or hurdle=. Give the formula in the argument alone."
            )
        return _by_value("inflate", f"~ {after_bar}")

    @cached_property
    def hurdles(self) -> dict[float, Part]:
        return _by_value("hurdle", self.hurdle)

    @property
    def probability_parts(self) -> dict[str, Part]:
        """What `inflate=` and `hurdle=` give each part."""
        return {part_name(value): part for value, part in (self.inflated | self.hurdles).items()}


def _by_value(argument: str, given: Inflation) -> dict[float, Part]:
    def read(formula: Part, name: str) -> Part:
        return formula if isinstance(formula, PartOption) else right_side(formula, name)

    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return {0.0: read(given, argument)}
    distinct_values(list(given), argument)
    return {as_decimal(k): read(formula, f"{argument}[{k}]") for k, formula in given.items()}


def takes_model(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """Spell out its `**arguments: Unpack[...]` for `help`, and refuse any other keyword."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=getattr(ModelArguments, name),
            annotation=kind,
        )
        for name, kind in get_args(rest.annotation)[0].__annotations__.items()
    ]
    signature = signature.replace(parameters=[*own, *added])

    @wraps(function)
    def checked(*arguments: Given.args, **keywords: Given.kwargs) -> Result:
        if unknown := [name for name in keywords if name not in signature.parameters]:
            raise TypeError(
                f"{function.__qualname__}() got an unexpected keyword argument {unknown[0]!r}"
            )
        return function(*arguments, **keywords)

    vars(checked)["__signature__"] = signature
    return checked
