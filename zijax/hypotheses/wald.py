"""Wald tests of linear hypotheses, and of whole terms."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from zijax.errors import FormulaError, ModelError, suggestion, warn
from zijax.formula.coding import INTERCEPT
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.inputs import NumbersLike
from zijax.formula.parser import split
from zijax.formula.syntax import NUMBER, parse_expression
from zijax.formula.table import read_numbers
from zijax.hypotheses.result import HypothesisTest, Reference, finish_test
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import EquationWeights, HypothesisLike
from zijax.models.rows import Coefficients
from zijax.numerics import linear
from zijax.numerics.arrays import Values, namespace
from zijax.problem.problem import Problem
from zijax.solvers.maximum import Maximum
from zijax.solvers.newton import Matrix, Scalar

Labels = list[tuple[str, str]]
Restrictions = tuple[Float[np.ndarray, "equations coefficients"], Float[np.ndarray, " equations"]]


def quadratic_form(vector: Coefficients, covariance: Matrix) -> Scalar:
    """v' V⁻¹ v; NaN if V is singular."""
    xp = namespace(vector, covariance)
    sizes = xp.sqrt(xp.maximum(xp.diagonal(covariance), 1e-300))
    spreads, axes = (np.linalg if xp is np else linear).eigh(covariance / sizes / sizes[:, None])
    return xp.sum(((vector / sizes) @ axes) ** 2 / xp.where(spreads > 1e-11, spreads, xp.nan))


def _from_text(text: str, labels: Labels) -> Restrictions:
    known = {term: j for j, (part, term) in enumerate(labels) if part == "main"}
    known = {name: j for name, j in known.items() if not re.fullmatch(NUMBER, name)}
    known |= {f"{part}.{term}": j for j, (part, term) in enumerate(labels)}
    known |= {f"`{term}`": j for j, (part, term) in enumerate(labels) if part == "main"}
    names = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    coded = re.sub(rf"(?<![\w.])({names})(?![\w.(\[:])", lambda m: f"_{known[m[1]]}_", text)
    # A linear function is known from the origin and the unit vectors; two more points check it.
    probes = np.random.default_rng(0).uniform(1, 2, len(labels)) * np.array([[1], [-1e6]])
    points = np.vstack([np.zeros(len(labels)), np.eye(len(labels)), probes])
    scope = Scope({f"_{j}_": column for j, column in enumerate(points.T)}, {}, {})

    def side_at_points(side: str) -> np.ndarray:
        try:
            expression = parse_expression(side)
        except FormulaError:
            unknown = re.sub(r"_(\d+)_", lambda m: labels[int(m[1])][1], side)
        else:
            foreign = [name for name in expression.variables if name not in scope.columns]
            if not (foreign or expression.calls):
                return evaluate(expression, scope) + np.zeros(len(points))
            unknown = [*expression.calls, *foreign][0]
        raise ModelError(
            f"{unknown!r} in the hypothesis is no coefficient. {suggestion(unknown, known)}"
        )

    matrix, values = [], []
    for equation in split(coded, ","):
        sides = split(equation.replace("==", "="), "=")
        if not all(sides) or re.search("[<>!]", equation):
            raise ModelError(f"The hypothesis {text!r} must be equations, such as 'x = 0'.")
        evaluated = [side_at_points(side) for side in (sides if sides[1:] else [*sides, "0"])]
        for left, right in itertools.pairwise(evaluated):
            weights = (left[1:-2] - left[0]) - (right[1:-2] - right[0])
            value, size = right[0] - left[0], np.abs(left[0]) + np.abs(right[0])
            error = np.abs(probes @ weights - value - (left - right)[-2:])
            if not np.all(error <= 1e-7 * (np.abs(probes) @ np.abs(weights) + size)):
                raise ModelError(f"The hypothesis {text!r} is not linear in the coefficients.")
            matrix.append(weights)
            values.append(value)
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
    if fitted.maximum.undetermined(equations[0]).any():
        return np.nan
    return float(statistic_of(fitted.maximum, fitted.covariance, *equations, np.nan))


_NO_COVARIANCE = (
    "A coefficient ran off to infinity, or there are too few clusters for so many restrictions. "
    "For the first, compare two fits with lrt()."
)


def require_estimated(problem: Problem, matrix: np.ndarray) -> None:
    if (involved := matrix.any(axis=0) & problem.parameters.redundant).any():
        part, term = problem.parameters.labels[np.argmax(involved)]
        raise ModelError(
            f"The {part} term {term!r} is redundant, so it has no coefficient to test."
        )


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


def term_tests(fitted: Fitted) -> pd.DataFrame:
    fitted.require_converged("a test")
    problem = fitted.problem
    found: dict[tuple[str, str], list[int]] = {}
    owners = [(part, term) for part in problem.model.parts for term in _terms_of(problem, part)]
    for j, (part, term) in enumerate(owners):
        if term not in (None, INTERCEPT) and not (
            problem.parameters.redundant[j] or problem.parameters.in_smooth[j]
        ):
            found[part, term] = [*found.get((part, term), []), j]
    spellings: dict[frozenset[str], list[tuple[str, str]]] = {}
    for part, term in found:
        spellings.setdefault(frozenset(term.split(":")), []).append((part, term))
    for shared in spellings.values():
        if len(shared) > 1:
            found["all", shared[0][1]] = [j for label in shared for j in found[label]]
    more = [own for feature in problem.features if (own := feature.term_tests(fitted)) is not None]
    if not (found or more):
        raise ModelError("The formulas have no terms but intercepts.")
    df = np.array([len(columns) for columns in found.values()])
    statistics = np.array([_statistic(fitted, np.eye(len(owners))[c], 0) for c in found.values()])
    if lost := np.isnan(statistics).sum():
        warn(f"{lost} of these terms have no Wald test. {_NO_COVARIANCE}")
    tests = [Reference.of_wald(*own, fitted.error_df) for own in zip(statistics, df, strict=True)]
    statistics = np.array([statistic for statistic, _ in tests])
    p_values = np.array([law.p_value(statistic) for statistic, law in tests], float)
    table = pd.DataFrame(list(found), columns=["part", "term"]).assign(
        df=df, statistic=statistics, p_value=p_values
    )
    if not more:
        return table
    tables = [table] * bool(found) + [own[table.columns] for own in more]
    return pd.concat(tables, ignore_index=True)
