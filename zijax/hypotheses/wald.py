"""Wald tests of linear hypotheses, and of whole terms."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import ModelError, suggestion, warn
from zijax.formula.coding import INTERCEPT
from zijax.formula.inputs import NumbersLike
from zijax.formula.parser import split
from zijax.formula.table import read_numbers
from zijax.hypotheses.linear_text import Labels, LinearText
from zijax.hypotheses.result import HypothesisTest, Reference, finish_test
from zijax.hypotheses.terms import Decomposition, Equations, key_of, label_of, relatives, shared
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import EquationWeights, HypothesisLike
from zijax.models.rows import Coefficients
from zijax.numerics import linear
from zijax.numerics.arrays import Values, namespace
from zijax.problem.problem import Problem
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Matrix, Scalar

Restrictions = tuple[Float[np.ndarray, "equations coefficients"], Float[np.ndarray, " equations"]]

_TYPES: dict[object, int] = {2: 2, 3: 3, "II": 2, "III": 3}


def quadratic_form(vector: Coefficients, covariance: Matrix) -> Scalar:
    """v' V⁻¹ v; NaN if V is singular."""
    xp = namespace(vector, covariance)
    sizes = xp.sqrt(xp.maximum(xp.diagonal(covariance), 1e-300))
    spreads, axes = (np.linalg if xp is np else linear).eigh(covariance / sizes / sizes[:, None])
    return xp.sum(((vector / sizes) @ axes) ** 2 / xp.where(spreads > 1e-11, spreads, xp.nan))


def _from_text(text: str, labels: Labels) -> Restrictions:
    reader = LinearText(text, labels, "hypothesis")
    found: list[tuple[np.ndarray, float]] = []
    for equation in reader.statements:
        sides = split(equation.replace("==", "="), "=")
        if not all(sides) or re.search("[<>!]", equation):
            raise ModelError(f"The hypothesis {text!r} must be equations, such as 'x = 0'.")
        pairs = itertools.pairwise(sides if sides[1:] else [*sides, "0"])
        found += itertools.starmap(reader.difference, pairs)
    matrix, values = zip(*found, strict=True)
    return np.array(matrix), np.array(values)


def read_hypothesis(
    hypothesis: HypothesisLike, value: NumbersLike | None, labels: Labels
) -> Restrictions:
    listed = [hypothesis] if isinstance(hypothesis, str | Mapping | pd.Series) else hypothesis
    if isinstance(listed, pd.DataFrame):
        listed = [row for _, row in listed.iterrows()]
    if isinstance(listed, list | tuple) and listed and all(isinstance(h, str) for h in listed):
        if value is not None:
            raise ModelError("value= goes with weights. In text, write it after '='.")
        matrix, values = _from_text(", ".join(listed), labels)
    else:
        if isinstance(listed, list | tuple):
            listed = [
                _weights(h, labels) if isinstance(h, Mapping | pd.Series) else h for h in listed
            ]
        try:
            matrix = np.array(listed, float, ndmin=2)
        except (TypeError, ValueError):
            matrix = np.empty((0, 0))
        if matrix.shape[1:] != (len(labels),) or not (matrix.size and np.isfinite(matrix).all()):
            raise ModelError(
                "The hypothesis must be text, weights by (part, term), or a matrix of finite "
                f"numbers with {len(labels)} columns."
            )
        values = read_numbers(0 if value is None else value, "value")
        if len(values) not in (1, len(matrix)):
            raise ModelError(f"value needs a number for each of the {len(matrix)} equation(s).")
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    if not sizes.all() or np.linalg.matrix_rank(matrix / sizes) < len(matrix):
        raise ModelError("An equation of the hypothesis is empty, or follows from the others.")
    return matrix, np.broadcast_to(values, len(matrix))


def _weights(given: EquationWeights, labels: Labels) -> list[float]:
    weights = dict(given.items())
    if unknown := [key for key in weights if key not in labels]:
        hint = suggestion(unknown[0], [str(label) for label in labels])
        raise ModelError(f"{unknown[0]!r} is no (part, term) of this fit. {hint}")
    return [weights.get(label, 0) for label in labels]


def for_solver(problem: Problem, matrix: np.ndarray, values: float | Values) -> Restrictions:
    """The same hypothesis as orthonormal equations in the solver's coefficients."""
    basis, mix = np.linalg.qr((matrix @ problem.parameters.transform).T)
    return basis.T, np.linalg.solve(mix.T, values + np.zeros(len(matrix)))


def statistic_of(
    maximum: Maximum, covariance: Matrix, gradients: Matrix, values: float | Values, loose: float
) -> Scalar:
    """`loose` is its value if the equations involve a coefficient that ran off."""
    found = quadratic_form(gradients @ maximum.coef - values, gradients @ covariance @ gradients.T)
    return namespace(found).where(maximum.undetermined(gradients).any(), loose, found)


def _statistic(fitted: Fitted, matrix: np.ndarray, values: float | Values) -> float:
    equations = for_solver(fitted.problem, matrix, values)
    if fitted.maximum.undetermined(equations[0]).any() or len(matrix) > fitted.error_df:
        return np.nan
    if fitted.problem.parameters.holds_any_of(equations[0]):
        return np.nan
    return float(statistic_of(fitted.maximum, fitted.covariance, *equations, np.nan))


_NO_COVARIANCE = (
    "A coefficient ran off to infinity or is held by a constraint, or there are too few clusters "
    "for so many restrictions. For the first two, compare two fits with lrt()."
)


def require_estimated(problem: Problem, matrix: np.ndarray) -> None:
    if (involved := matrix.any(axis=0) & ~problem.parameters.estimated).any():
        part, term = problem.parameters.labels[np.argmax(involved)]
        state = "redundant" if problem.parameters.redundant[np.argmax(involved)] else "fixed"
        raise ModelError(f"The {part} term {term!r} is {state}, so it has no coefficient to test.")


def wald_test(
    fitted: Fitted, hypothesis: HypothesisLike, value: NumbersLike | None
) -> HypothesisTest:
    fitted.require_converged("a test")
    problem = fitted.problem
    matrix, values = read_hypothesis(hypothesis, value, problem.parameters.labels)
    require_estimated(problem, matrix)
    if np.isnan(statistic := _statistic(fitted, matrix, values)):
        raise ModelError(f"This hypothesis has no Wald test. {_NO_COVARIANCE}")
    name = f"Wald test, with {fitted.error_words} errors"
    return finish_test(name, *Reference.of_wald(statistic, len(matrix), fitted.error_df))


def _terms_of(problem: Problem, part: str) -> Sequence[str | None]:
    owner = problem.features.owner_of(part)
    return owner.tested_terms(problem, part) if owner else problem.recipe.layouts[part].terms


class _TermHypothesis(NamedTuple):
    part: str
    term: str
    key: Hashable
    """The same in every part that has the term."""
    equations: Equations
    assumed: Equations
    """Those that are taken to hold. They follow from `equations`."""

    @property
    def df(self) -> int:
        return len(self.equations) - len(self.assumed)

    def statistic(self, fitted: Fitted) -> float:
        assumed = _statistic(fitted, self.assumed, 0) if len(self.assumed) else 0
        return float(np.maximum(_statistic(fitted, self.equations, 0) - assumed, 0))


def _decomposition(problem: Problem, part: str, is_held: bool) -> Decomposition | None:
    """None if the columns serve as they are. `is_held` says that some have a given value."""
    if not is_held:
        return Decomposition.of(problem, part)
    terms = problem.recipe.parts[part].terms
    if () not in terms or any(term[1:] for term in terms) or problem.scalings[part].redundant:
        raise ModelError(
            f"type= recodes the terms of the {part} part, which its fixed coefficients rule out. "
            "Write those as an offset, or leave type= out."
        )
    return None


def _hypotheses(problem: Problem, part: str, kind: int | None) -> Iterator[_TermHypothesis]:
    parameters = problem.parameters
    places = np.flatnonzero([own == part for own, _ in parameters.labels])
    held = ~(parameters.transform.any(axis=1) | parameters.redundant)
    left_out = parameters.in_smooth | held | (parameters.redundant & (kind is None))
    columns: dict[str, list[int]] = {}
    for j, label in zip(places.tolist(), _terms_of(problem, part), strict=True):
        if label is not None and label != INTERCEPT and not left_out[j]:
            columns.setdefault(label, []).append(j)

    def among_all(equations: Equations, own: Sequence[int] | np.ndarray) -> Equations:
        found = np.zeros((len(equations), len(parameters.labels)))
        found[:, own[: equations.shape[1]]] = equations
        return found

    terms = {label_of(term): term for term in problem.recipe.parts[part].terms if term}
    is_recoded = kind is not None and terms.keys() & columns
    decomposition = _decomposition(problem, part, bool(held[places].any())) if is_recoded else None
    nothing = np.zeros((0, len(parameters.labels)))
    for label, own in columns.items():
        if decomposition is None or label not in terms:  # a feature may add terms of its own
            key = key_of(terms[label]) if kind and label in terms else frozenset(label.split(":"))
            yield _TermHypothesis(part, label, key, among_all(np.eye(len(own)), own), nothing)
        elif kind == 3:
            equations = among_all(decomposition.zero_effect(terms[label]), places)
            yield _TermHypothesis(part, label, key_of(terms[label]), equations, nothing)
        else:
            above = relatives(term := terms[label], terms.values())
            both = (among_all(decomposition.without(t), places) for t in ([term, *above], above))
            yield _TermHypothesis(part, label, key_of(term), *both)


def _jointly(group: list[_TermHypothesis]) -> _TermHypothesis:
    equations = np.vstack([one.equations for one in group])
    assumed = np.vstack([one.assumed for one in group])
    return group[0]._replace(part="all", equations=equations, assumed=assumed)


def _warn_of_lost_equations(problem: Problem, found: list[_TermHypothesis], kind: int) -> None:
    widths = Counter((p, term) for p in problem.model.parts for term in _terms_of(problem, p))
    # In Type II, a term that loses only some equations is still tested for all that it adds.
    short = [
        one
        for one in found
        if problem.scalings[one.part].redundant
        and one.df < (widths[one.part, one.term] if kind == 3 else 1)
    ]
    if short:
        names = ", ".join(f"{one.term!r} in the {one.part} part" for one in short)
        remedy = " Type II tests, or drop_one(), suit such data better." * (kind == 3)
        warn(
            f"Empty cells or redundant columns leave less to test of {names}. Each test covers "
            f"only what can be estimated, and there is none where df is 0.{remedy}"
        )


def _kind_of(given: object) -> int | None:
    if given is None:
        return None
    if not isinstance(given, str | Integral) or given not in _TYPES:
        raise ModelError(f"type must be 2, 3 or None, not {given!r}.")
    return _TYPES[given]


def term_tests(fitted: Fitted, type: int | str | None = None) -> pd.DataFrame:
    kind, problem = _kind_of(type), fitted.problem
    fitted.require_converged("a test")
    found = [one for part in problem.model.parts for one in _hypotheses(problem, part, kind)]
    if kind is not None:
        _warn_of_lost_equations(problem, found, kind)
    found += map(_jointly, shared((one.key, one) for one in found))
    more = [own for feature in problem.features if (own := feature.term_tests(fitted)) is not None]
    if not (found or more):
        raise ModelError("The formulas have no terms but intercepts.")
    df = np.array([one.df for one in found], int)
    statistics, p_values = np.full((2, len(found)), np.nan)
    for k in np.flatnonzero(df):
        statistics[k], law = Reference.of_wald(found[k].statistic(fitted), df[k], fitted.error_df)
        p_values[k] = law.p_value(statistics[k])
    if lost := np.isnan(statistics[df > 0]).sum():
        warn(f"{lost} of these terms have no Wald test. {_NO_COVARIANCE}")
    table = pd.DataFrame([one[:2] for one in found], columns=["part", "term"]).assign(
        df=df, statistic=statistics, p_value=p_values
    )
    if not more:
        return table
    tables = [table] * bool(found) + [own[table.columns] for own in more]
    return pd.concat(tables, ignore_index=True)
