"""Prior weights, which divide each row's dispersion. They are an offset of the dispersion part."""

from collections.abc import Callable
from dataclasses import replace
from keyword import iskeyword
from typing import TYPE_CHECKING, cast

import numpy as np

from zijax.errors import ModelError, warn
from zijax.families import Family
from zijax.formula.columns import Factor
from zijax.formula.inputs import NumbersLike, TableLike
from zijax.formula.parser import parse_terms
from zijax.formula.recipe import Cases
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table, as_table

if TYPE_CHECKING:
    from zijax.problem.problem import Problem
    from zijax.problem.specification import Specification

UNNAMED = "(prior weights)"
"""The column that holds weights which were given as an array."""


def as_column(
    data: TableLike, weights: NumbersLike | str | None, source_of: Callable[[object], object]
) -> tuple[TableLike, str | None]:
    """The data and the name of the weights' column, which is added if they are an array."""
    if weights is None or isinstance(weights, str):
        return data, weights
    if source_of(data) is not None:
        raise ModelError("With streamed data, prior_weights= is the name of a column.")
    table = as_table(data)
    table = table.with_columns({UNNAMED: table.aligned(weights, "prior_weights")})
    return cast(TableLike, table), UNNAMED


def _remedy(family: Family) -> str:
    if family.has_trials:
        return "For proportions with their numbers of trials, write cbind(successes, failures) ~ x."
    if family.support.discrete:
        return "For rates with their exposures t, model the counts: count ~ x + offset(log(t))."
    return "To let its dispersion follow the weights w, pass dispersion='~ log(w)'."


def _offset(family: Family, name: str) -> str:
    power = family._weight_power
    assert power is not None
    is_bare = name.isidentifier() and not (iskeyword(name) or name in ("TRUE", "FALSE"))
    column = name if is_bare else f"Q({name!r})" if "`" in name else f"`{name}`"
    return f"{'-' * (power < 0)}log({column})" + f" / {1 / abs(power):g}" * (abs(power) != 1)


def weighted(specification: "Specification", name: object) -> "Specification":
    """With the prior weights in this column, if any is named."""
    if name is None:
        return specification
    if not (isinstance(name, str) and name):
        raise ModelError("Here prior_weights= is the name of a column.")
    family, formulas = specification.family, specification.formulas
    if family._weight_power is None:
        raise ModelError(
            f"prior_weights= divides a row's variance, which the {family.label} family does not "
            f"allow. {_remedy(family)} For numbers of copies of a row, pass weights=."
        )
    term = f"offset({_offset(family, name)})"
    if "".join(term.split()) in "".join(formulas["dispersion"].split()):
        raise ModelError(f"prior_weights={name!r} is {term} in dispersion=. Give only one of them.")
    formulas = formulas | {"dispersion": f"{formulas['dispersion']} + {term}"}
    return replace(specification, formulas=formulas, prior_weights=name)


def require_positive(name: str, cases: Cases) -> None:
    what = "The prior weight" + f" {name!r}" * (name != UNNAMED)
    weights = cases.numbers(cases.columns[name], what)
    cases.refuse(weights <= 0, weights, what, "It must be positive: mend or drop such rows.")


def weights_matter(specification: "Specification", kind: str) -> bool:
    """Whether a row's prior weight changes this kind of prediction."""
    family = specification.family
    is_modified = specification.form == "modified"
    if kind in ("mean", "conditional_mean"):
        removed = specification.truncated + specification.hurdles
        is_mean = type(family).main_for is Family.main_for or specification.form == "marginal"
        return is_modified or not is_mean or any(map(family.support.has_mass_at, removed))
    answers = {"link": False, "inflation": is_modified, "prob_zero": family.support.has_mass_at(0)}
    return answers.get(kind, True)


def _other_offsets(problem: "Problem", name: str) -> tuple[str, ...]:
    (own,) = parse_terms(f"offset({_offset(problem.specification.family, name)})").offsets
    return tuple(text for text in problem.recipe.parts["dispersion"].offsets if text != own)


def optional_column(problem: "Problem") -> str | None:
    """That of the prior weights, unless a formula uses it too."""
    if (name := problem.specification.prior_weights) is None:
        return None
    parts = problem.recipe.parts
    parts = parts | {
        "dispersion": replace(parts["dispersion"], offsets=_other_offsets(problem, name))
    }
    texts = (text for terms in parts.values() for text in terms.expressions)
    return None if any(name in parse_expression(text).variables for text in texts) else name


def with_prior_weights(problem: "Problem", table: Table, matter: bool) -> Table:
    """New rows, whose weights are 1 if the table has none."""
    if (name := optional_column(problem)) is None:
        return table
    if name in table.names:
        if matter or isinstance(given := table.column(name), Factor):
            return table
        return table.with_columns({name: np.where(np.isfinite(given) & (given > 0), given, 1.0)})
    if matter:
        warn(
            "This result depends on the rows' prior weights, and takes each as 1. To give others, "
            f"add the column {name!r} to the data."
        )
    return table.with_columns({name: np.ones(table.size)})


def at_unit_weight(problem: "Problem") -> "Problem":
    """The same rows and coefficients, as if every prior weight were 1."""
    specification, recipe = problem.specification, problem.recipe
    if (name := specification.prior_weights) is None:
        return problem
    others, unused = _other_offsets(problem, name), optional_column(problem)
    offsets = dict(problem.rows.offsets)
    whole = offsets.pop("dispersion")
    if others or any(p == "dispersion" for own in problem.features for p, _ in own.fixed_values):
        shift = (specification.family._weight_power or 0) * np.log(
            np.asarray(problem.columns[name])
        )
        offsets["dispersion"] = whole - np.pad(shift, (0, len(whole) - len(shift)))
    parts = recipe.parts | {"dispersion": replace(recipe.parts["dispersion"], offsets=others)}
    kinds = {column: kind for column, kind in recipe.kinds.items() if column != unused}
    return replace(
        problem,
        specification=replace(specification, prior_weights=None),
        recipe=replace(recipe, parts=parts, kinds=kinds),
        rows=problem.rows.replace(offsets=offsets),
    )
