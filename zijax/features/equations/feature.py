"""A user's own estimating equation, as the layers see it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from zijax.compilation.host import host
from zijax.compilation.users_faults import place_of
from zijax.errors import ModelError
from zijax.families import Family
from zijax.features.equations.function import RowEquation
from zijax.features.equations.model import EquationModel
from zijax.formula.columns import Numbers
from zijax.inference.fitted import Fitted
from zijax.inference.rowwise import treats_rows_alone
from zijax.numerics.arrays import Values
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.stored_model import given_function

_BY_LIKELIHOOD = {
    Operation.CRITERIA: "Use wald_test().",
    Operation.PARAMETRIC_BOOTSTRAP: "Use resample='case' or 'cluster'.",
    Operation.SEVERAL_STARTS: "Try another start=.",
    **dict.fromkeys(operations("SCORE_TEST VUONG_TEST MARGINAL_LIKELIHOOD"), "Use wald_test()."),
    **dict.fromkeys(operations("CHECK CROSS_VALIDATION R_SQUARED"), "Look at Pearson residuals."),
    **{own: own.remedy for own in operations("LIKELIHOOD_COMPARISON PROFILE SIMULATION")},
}


@dataclass(frozen=True)
class OwnEquation(Feature):
    function: Callable

    name = "equation"
    label = "with equation="
    supports = operations("""
        WEIGHTS CLUSTERS COVARIANCE GIVEN_START LINK ERRORS SAVING SAVING_WITHOUT_DATA PREDICTION
        STREAMED_PREDICTION AVERAGE_EFFECTS RESIDUALS BOOTSTRAP CASE_BOOTSTRAP SPARSE_DESIGNS
    """)
    combines_with = ("fixed",)
    has_likelihood = False

    def refusal(self, operation: Operation, subject: str) -> str:
        if remedy := _BY_LIKELIHOOD.get(operation):
            return f"{subject} is not available with equation=, which has no likelihood. {remedy}"
        return super().refusal(operation, subject)

    def conflict(self, other: Feature) -> str:
        return f"equation= is not available {other.label}. Leave one of them out."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        if arguments.equation is None:
            return specification
        if not callable(arguments.equation):
            raise ModelError(
                "equation must be a function of a row, such as lambda row: row.y - row.mean."
            )
        return cls(arguments.equation).added_to(specification)

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        return {"equation": specification.features.find(cls) and {"own": True}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        own = stored.get("equation")
        function = given_function(stored, "equation", bool(own and own["own"]))
        return specification if function is None else cls(function).added_to(specification)

    def code_check(self, problem: Problem) -> Numbers:
        law, waves = problem.law, np.arange(16)
        eta = {part: np.cos(k + waves) * (1 + waves % 3) for k, part in enumerate(law.parts)}
        y = law.support.example + waves * (1 if law.support.discrete else 0.03)
        known = {"trials": np.full(len(waves), 20.0)} if law.has_trials else {}
        with host():
            values = RowEquation(law, self.function).terms(y, eta | known)[0]
        return np.array([values[part] for part in law.parts])

    def wrap(self, law: Family) -> Family:
        return EquationModel(law, RowEquation(law, self.function))

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return [*usual, "by an estimating equation"]

    def check_fit(self, problem: Problem) -> None:
        model, counted = problem.model, np.flatnonzero(problem.counted)
        assert isinstance(model, EquationModel)
        with host():
            rows = problem.rows.select(counted)
            coef, rows = model.pilot(rows), rows.prepared_for(model)
            values, slopes = model.terms(rows, coef)
        said = model.equation.said

        def on_rows(part: str, chosen: Numbers) -> Values:
            with host():
                return model.scores(rows.select(chosen), coef)[part]

        for part in model.parts:
            named = {"": values[part]}
            named |= {f" as its slope by {other!r}": slopes[other][part] for other in model.parts}
            for which, own in named.items():
                if (bad := ~np.isfinite(own)).any():
                    raise ModelError(
                        f"{said} gives {own[bad][0]}{which} for the {part} part in row "
                        f"{problem.row_index[counted[np.argmax(bad)]]}, whose response is "
                        f"{rows.response.y[bad][0]:g}. Look for a logarithm, a root or a division "
                        "at zero, also in the branch that where() does not take."
                    )
            if not treats_rows_alone(values[part], partial(on_rows, part)):
                raise ModelError(
                    f"{said} must compute each row's term from that row alone, since it is given "
                    "the rows in blocks. Take any mean, median or scale of the data beforehand."
                )
            if not any(np.any(slopes[other][part]) for other in model.parts):
                raise ModelError(
                    f"{said} does not change with the predictors in the {part} part, so Newton's "
                    "method cannot find its root. Smooth any step, as tanh(10 * r) does sign(r)."
                )

    def as_truth(self, fitted: Fitted) -> Feature:
        raise ModelError(
            "A fit with equation= has no likelihood, so it cannot be a scenario's truth."
        )

    def failure(self, fitted: Fitted) -> str:
        return (
            f"no root of your equation ({place_of(self.function)}) was found, and the search ended "
            f"with the status {fitted.status.label!r}. See that it has one, or give start="
        )
