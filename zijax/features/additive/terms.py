"""The smooth terms of a model: where their columns lie, and what sets their smoothness."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from zijax.errors import FormulaError, ModelError, check_choice, suggestion
from zijax.features.additive.criteria import CRITERIA
from zijax.features.additive.functions import Smooth
from zijax.features.additive.smoother import AdditiveSmoother
from zijax.formula.expressions import SMOOTH
from zijax.formula.recipe import Recipe
from zijax.formula.syntax import covariates_of, parse_expression
from zijax.problem.problem import Problem

Label = tuple[str, str]


@dataclass(frozen=True)
class SmoothingRule:
    criterion: str = "laplace"
    given: tuple[tuple[Label, float], ...] = ()

    @classmethod
    def of(cls, smoothing: object) -> "SmoothingRule | None":
        if smoothing is None:
            return None
        if isinstance(smoothing, str):
            check_choice("smoothing", smoothing, CRITERIA)
            return cls(smoothing)
        if not isinstance(smoothing, Mapping | pd.Series) or not all(
            isinstance(label, tuple) and len(label) == 2 and isinstance(value, Real)
            for label, value in smoothing.items()
        ):
            raise ModelError(
                f"smoothing must be one of {CRITERIA}, or numbers by (part, term) as in a fit's "
                "smoothing_parameters. In a formula, s(x, sp=2) fixes one too."
            )
        if not all(0 < value < np.inf for _, value in smoothing.items()):
            raise ModelError("Smoothing parameters must be positive and finite.")
        checked = cast(Mapping[Label, float], smoothing)  # just above
        return cls(given=tuple((label, float(value)) for label, value in checked.items()))

    def stored(self) -> list:
        return [self.criterion, [[*label, value] for label, value in self.given]]

    @classmethod
    def restored(cls, stored: list) -> "SmoothingRule":
        return cls(stored[0], tuple(((part, term), value) for part, term, value in stored[1]))


@dataclass(frozen=True)
class SmoothTerm:
    """One curve or surface. With a factor `by`, a term of the formula has one for each level."""

    part: str
    text: str
    level: str | None
    smooth: Smooth
    columns: Int[np.ndarray, " columns"]
    """Among its part's coefficients."""
    parameters: Sequence[float] | None

    @property
    def label(self) -> str:
        return self.text + ("" if self.level is None else f"[{self.level}]")

    def is_called(self, name: str, label: str) -> bool:
        """Whether `name` is one of its labels, however the call is spelled."""
        suffix = label.removeprefix(self.text)
        try:
            key = parse_expression(name.removesuffix(suffix)).key
        except FormulaError:
            return False
        return name.endswith(suffix) and key == parse_expression(self.text).key

    @property
    def covariates(self) -> list[str]:
        return covariates_of(parse_expression(self.text))

    @property
    def penalties(self) -> list[Label]:
        if len(self.smooth.spline.roughness) == 1:
            return [(self.part, self.label)]
        return [(self.part, f"{self.label} along {name}") for name in self.covariates]

    @property
    def penalized(self) -> Int[np.ndarray, " columns"]:
        return self.columns[self.smooth.spline.roughness.any(axis=0)]


def smooth_terms(recipe: Recipe, part: str) -> list[SmoothTerm]:
    found = []
    for text in recipe.parts[part].expressions:
        if (stored := recipe.learned.get(text, {}).get(SMOOTH)) is None:
            continue
        smooth = Smooth.restored(stored)
        levels: Sequence[str | None] = smooth.levels or [None]
        columns = np.flatnonzero(np.array(recipe.layouts[part].terms) == text)
        for k, (level, own) in enumerate(zip(levels, np.split(columns, len(levels)), strict=True)):
            given = (
                smooth.parameters and np.reshape(smooth.parameters, (len(levels), -1))[k].tolist()
            )
            found.append(SmoothTerm(part, text, level, smooth, own, given))
    return found


def smooths_of(problem: Problem) -> list[SmoothTerm]:
    return [term for part in problem.model.parts for term in smooth_terms(problem.recipe, part)]


def places_of_term(problem: Problem, term: SmoothTerm) -> Int[np.ndarray, " columns"]:
    """Among the problem's labels."""
    return problem.parameters.labels.index((term.part, problem.names[term.part][0])) + term.columns


def additive_smoother(
    terms: list[SmoothTerm],
    transforms: list[Float[np.ndarray, "columns coefficients"]],
    rule: SmoothingRule | None,
) -> AdditiveSmoother:
    """`transforms` take the solver's coefficients to each term's."""
    rule, labels = rule or SmoothingRule(), [label for term in terms for label in term.penalties]
    fixed = {
        label: value
        for term in terms
        for label, value in zip(term.penalties, term.parameters or [], strict=False)
    }
    for (part, name), value in rule.given:
        own = ((term, label) for term in terms for label in term.penalties if term.part == part)
        label = next((label for term, label in own if term.is_called(str(name), label[1])), None)
        if label is None:
            hint = suggestion((part, name), list(map(str, labels)))
            raise ModelError(f"smoothing= names {(part, name)}, no penalty of this model. {hint}")
        if fixed.setdefault(label, value) != value:
            raise ModelError(f"smoothing= and sp= give {label} different values.")
    # The penalized columns are not scaled again, so a transform only says where they are.
    pairs = zip(terms, transforms, strict=True)
    roughness = np.vstack([term.smooth.spline.roughness @ t**2 for term, t in pairs])
    parameters = np.array([fixed.get(label, 1.0) for label in labels])
    chosen = tuple(label not in fixed for label in labels)
    return AdditiveSmoother(roughness, parameters, chosen, rule.criterion)
