"""Nonlinear predictors, as the layers see them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zijax.compilation.host import host
from zijax.errors import FormulaError, ModelError, held_warnings
from zijax.families import Family
from zijax.features.nonlinear.expressions import Expressions, input_name
from zijax.features.nonlinear.model import NonlinearModel
from zijax.features.nonlinear.reading import (
    MAIN,
    ExpressionReader,
    mentions,
    read_starts,
    without_offsets,
)
from zijax.features.nonlinear.ridges import with_ridges
from zijax.features.nonlinear.starts import in_parameter_units
from zijax.features.nonlinear.target import NonlinearTarget
from zijax.formula.columns import Numbers
from zijax.formula.syntax import parse_expression
from zijax.formula.table import Table
from zijax.hypotheses.nesting import NestedPart, NotNested, nested_columns
from zijax.inference.fitted import Fitted
from zijax.inference.linear_target import Target
from zijax.models.drawing import Drawing
from zijax.numerics.arrays import Values
from zijax.parallel.padding import pad_all
from zijax.problem.arguments import ModelArguments
from zijax.problem.designs import check_functions, slope_designs
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored, WrongFamily
from zijax.results.stored_model import GIVEN_CODE
from zijax.results.summary import Section, SectionsByPart
from zijax.solvers.status import Status


def _design_name(place: int) -> str:
    return f"nonlinear {place}"


@dataclass(frozen=True)
class NonlinearPredictors(Feature):
    starts: dict[str, float]
    formulas: dict[str, str]
    """By part, the expression as it was written. The part's own formula keeps its offsets."""
    expressions: Expressions
    inputs: tuple[str, ...]
    """The terms of the data alone that the expressions hold."""

    name = "nonlinear"
    label = "with nonlinear="
    supports = BASIC | operations("""
        WEIGHTS COVARIANCE GIVEN_START SEVERAL_STARTS ERRORS AVERAGE_EFFECTS DEVIANCE_RESIDUALS
        PROFILE R_SQUARED CHECK CROSS_VALIDATION BOOTSTRAP PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP
        LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST VUONG_TEST LINK BOUNDED_LINK
    """)
    remedies: ClassVar = {Operation.INFLUENCE: "Refit without a row to see its part."}
    combines_with = ("constraints", "fixed", "own penalty", "smooths")

    def conflict(self, other: Feature) -> str:
        return f"nonlinear= is not available {other.label}. Leave one of them out."

    @classmethod
    def of(
        cls, starts: dict[str, float], formulas: dict[str, str], functions: Mapping[str, Callable]
    ) -> "NonlinearPredictors":
        reader, parts = ExpressionReader(starts, functions), sorted(formulas, key=MAIN.__ne__)
        texts = tuple((part, reader.read(part, formulas[part])) for part in parts)
        expressions = Expressions(texts, tuple((name, functions[name]) for name in reader.called))
        return cls(starts, formulas, expressions, tuple(reader.inputs))

    @classmethod
    def read_law(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        """So that `parts=` can give a parameter a formula."""
        if arguments.nonlinear is None:
            return specification
        if specification.response_count > 1:
            raise ModelError("nonlinear= is not available for a pair of counts.")
        names = read_starts(arguments.nonlinear, specification.formulas)
        return replace(specification, formulas=specification.formulas | dict.fromkeys(names, "1"))

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if arguments.nonlinear is None:
            return specification
        starts, formulas, written = read_starts(arguments.nonlinear, ()), specification.formulas, {}
        for part in (part for part, text in formulas.items() if mentions(text, starts)):
            if part in starts:
                raise FormulaError(
                    f"The formula of the parameter {part!r} is linear, so it can hold no parameter."
                )
            written[part], offsets = without_offsets(formulas[part])
            formulas = formulas | {part: offsets}
        own = cls.of(starts, written, check_functions(arguments.functions))
        used = {name for part in written for name in own.expressions.named_in(part)}
        if unused := [name for name in starts if name not in used]:
            raise FormulaError(f"No formula uses the parameter {unused[0]!r} of nonlinear=.")
        return own.added_to(replace(specification, formulas=formulas))

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        if (own := specification.features.find(cls)) is None:
            return {"nonlinear": None}
        called = [name for name, _ in own.expressions.functions]
        return {"nonlinear": {"starts": own.starts, "formulas": own.formulas, "functions": called}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not (own := stored.get("nonlinear")):
            return specification
        given = stored[GIVEN_CODE]["functions"]
        calls = {name for text in own["formulas"].values() for name in parse_expression(text).calls}
        if not {*own["functions"]} <= calls:
            raise ValueError("it lists a function that no formula calls")
        if absent := [name for name in own["functions"] if name not in given]:
            raise WrongFamily(
                f"A nonlinear formula calls your function {absent[0]!r}, and files hold no code. "
                f"Pass it again: load(path, functions={{{absent[0]!r}: ...}})."
            )
        functions = {name: given[name] for name in own["functions"]}
        starts = read_starts(own["starts"], ())
        return cls.of(starts, own["formulas"], functions).added_to(specification)

    def code_check(self, problem: Problem) -> Numbers | None:
        if not self.expressions.functions:
            return None
        names, waves = sorted(self.expressions.arguments), np.arange(8)
        eta = {n: self.starts.get(n, 0) + np.cos(k + waves) ** 2 for k, n in enumerate(names)}
        with host():
            return np.array([own.value for own in self.expressions.derivatives(eta).values()])

    @property
    def settings(self) -> dict[str, object]:
        return {"nonlinear": self.formulas}

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.formulas,)

    def wrap(self, law: Family) -> Family:
        return NonlinearModel(law, self.expressions, (*self.starts,), (*self.starts.values(),))

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return [*usual, "nonlinear"]

    @property
    def other_formulas(self) -> dict[str, str]:
        return {_design_name(k): f"0 + {term}" for k, term in enumerate(self.inputs)}

    def bind(
        self,
        specification: Specification,
        table: Table,
        weights: object,
        cluster: object,
        functions: Mapping[str, Callable],
    ) -> None:
        names = (name for part in self.formulas for name in self.expressions.named_in(part))
        if both := [name for name in names if name in table.names]:
            meaning = "the main predictor" if both[0] == MAIN else "a parameter"
            raise FormulaError(f"{both[0]!r} is both {meaning} and a column. Rename one of them.")

    def _known(self, designs: Mapping[str, Numbers]) -> dict[str, Numbers]:
        return {input_name(k): designs[_design_name(k)][0] for k in range(len(self.inputs))}

    def recoded(self, problem: Problem) -> Problem:
        for term in self.inputs:
            coding = problem.recipe.codings[term]
            if coding.levels or coding.width != 1:
                raise FormulaError(
                    f"A nonlinear formula needs one number a row, and {term!r} is a factor or "
                    "has several columns. Put it in a parameter's formula, as in "
                    f"parts={{{next(iter(self.starts))!r}: '~ {term}'}}."
                )
        with held_warnings():  # they were given when the terms were first computed
            values = problem.recipe.compute(problem.cases)[0]
        rows, known = problem.rows, self._known(slope_designs(problem.recipe, values, problem.size))
        return replace(problem, rows=rows.replace(offsets=rows.offsets | pad_all(known, rows.size)))

    def rescaled(self, problem: Problem) -> Problem:
        for name in (name for name in self.starts if problem.scalings[name].redundant):
            term = problem.names[name][problem.scalings[name].redundant[0]]
            raise ModelError(
                f"In the formula of the parameter {name!r}, {term!r} is a combination of earlier "
                "columns. Remove it."
            )
        return in_parameter_units(problem, self.formulas)

    def finished(self, fitted: Fitted) -> Fitted:
        return with_ridges(fitted) if fitted.converged else fitted

    def failure(self, fitted: Fitted) -> str | None:
        if fitted.status == Status.NOT_FINITE:
            return "the log-likelihood is not finite at the starts in nonlinear=. Choose others"
        return (
            f"it ended with the status {fitted.status.label!r}. Try other starts in nonlinear=, or "
            "starts=20, and look for parameters that only matter together"
        )

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        problem = fitted.problem
        if part in self.formulas:
            text = problem.specification.formulas[part].replace("0", self.formulas[part], 1)
            return [Section(f"{part} ~ {text}: {problem.model.meaning(part)}", [])]
        return usual

    def rearranged(self, fitted: Fitted, usual: SectionsByPart) -> SectionsByPart:
        """A parameter without a formula is one line, under the first part that uses it."""
        found, formulas = dict(usual), fitted.problem.specification.formulas
        for name in (name for name in self.starts if formulas[name] == "1"):
            part = next(p for p in self.expressions.parts if name in self.expressions.named_in(p))
            (row,), (section,) = found.pop(name)[0].rows, found[part]
            found[part] = [section._replace(rows=[*section.rows, (name, *row[1:])])]
        return found

    def fitted_target(self, problem: Problem, random: str) -> Target:
        return NonlinearTarget(problem.rows.select(slice(problem.size)))

    def new_target(
        self,
        problem: Problem,
        linear: Target,
        slopes: dict[str, Numbers],
        random: str,
        drawing: bool,
    ) -> Target:
        rows = linear.rows.replace(offsets=linear.rows.offsets | self._known(slopes))
        return NonlinearTarget(rows, linear.cases)

    def drawing(self, fitted: Fitted, target: Target, random: str, usual: Drawing) -> Drawing:
        return Drawing(fitted.problem.law)

    def as_truth(self, fitted: Fitted) -> Feature:
        raise ModelError(
            "A fit with nonlinear= cannot be a scenario's truth. Write its predictor in curves=."
        )

    def require_within(self, null: Problem, full: Problem) -> None:
        for part in self.formulas:
            _require_same_expression(null, full, part)

    def nested_part(
        self, null: Problem, full: Problem, part: str, fixed: float | None
    ) -> NestedPart:
        _require_same_expression(null, full, part)
        return nested_columns(null, full, part, fixed)


def _require_same_expression(null: Problem, full: Problem, part: str) -> None:
    """Only then do the parameters' own formulas tell whether one model holds the other."""

    def described(problem: Problem) -> tuple[object, list[Values]]:
        own, specification = problem.features.find(NonlinearPredictors), problem.specification
        if own is None or part not in own.formulas:
            return None, []
        expression, law = parse_expression(own.formulas[part]), problem.law
        functions = {k: v for k, v in own.expressions.functions if k in expression.calls}
        link = specification.main_link if part == MAIN else specification.link
        link = link if part in law.regressed_parts else None
        inputs = [problem.rows.offsets[name] for name in own.expressions.inputs_of(part)]
        return (expression.key, functions, link, specification.form), inputs

    (small, its), (large, others) = described(null), described(full)
    if small != large or len(its) != len(others) or not all(map(np.array_equal, its, others)):
        raise NotNested(
            f"nesting shows only if both have the same nonlinear formula for the {part} part, so "
            "write the first as the second with fixed= or constraints="
        )
