"""Constraints, as the layers see them."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from zijax.errors import ModelError
from zijax.features.constraints.reading import read_text, statements_of
from zijax.hypotheses.linear_text import Labels
from zijax.hypotheses.regions import in_units
from zijax.inference.fitted import Fitted
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import BASIC, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored
from zijax.results.formula_notes import listed, terms_of
from zijax.results.summary import Section
from zijax.solvers.polyhedron import Polyhedron


@dataclass(frozen=True)
class Constrained(Feature):
    text: str
    active: tuple[int, ...] = ()
    """The places of the inequalities that hold as equations at the estimate."""

    name = "constraints"
    label = "with constraints="
    supports = BASIC | operations("""
        WEIGHTS COVARIANCE GIVEN_START ERRORS STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS
        PROFILE R_SQUARED CROSS_VALIDATION BOOTSTRAP PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP
        LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST LINK BOUNDED_LINK SPARSE_DESIGNS
    """)
    remedies: ClassVar = {
        Operation.SEVERAL_STARTS: "Try another start=.",
        Operation.INFLUENCE: "Refit without a row to see its part.",
    }
    combines_with = ("fixed", "own penalty")
    needs_host = True

    def conflict(self, other: Feature) -> str:
        return f"constraints= is not available {other.label}. Leave one of them out."

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        text = "" if arguments.constraints is None else read_text(arguments.constraints)
        return cls(text).added_to(specification) if text else specification

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        return {"constraints": own and {"text": own.text, "active": own.active}}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not (own := stored.get("constraints")):
            return specification
        return cls(read_text(own["text"]), (*map(int, own["active"]),)).added_to(specification)

    @classmethod
    def restore_fit(cls, fitted: Fitted) -> Fitted:
        if fitted.problem.features.find(cls) is None:
            return fitted
        held = len(fitted.problem.parameters.held_axes)
        return replace(fitted, maximum=replace(fitted.maximum, products=held))

    @property
    def settings(self) -> dict[str, object]:
        return {"constraints": self.text}

    def constraints(self, labels: Labels) -> Polyhedron:
        weights, values, is_equation, _ = zip(*statements_of(self.text, labels), strict=True)
        return Polyhedron(np.array(weights), np.array(values), np.array(is_equation))

    @property
    def active_constraints(self) -> tuple[int, ...]:
        return self.active

    def check_problem(self, problem: Problem, integrated: bool) -> None:
        parameters = problem.parameters
        named = self.constraints(parameters.labels).normals.any(axis=0)
        for state, marked in {"fixed": parameters.fixed, "redundant": parameters.redundant}.items():
            if (named & marked).any():
                part, term = parameters.labels[np.argmax(named & marked)]
                raise ModelError(
                    f"The {part} term {term!r} is {state}, so no constraint can name it."
                )
        if in_units(problem)[0].nearest(np.zeros(problem.rows.width)) is None:
            raise ModelError(f"No coefficients satisfy all of the constraints {self.text!r}.")
        if not parameters.count:
            raise ModelError("constraints= leaves no coefficient to estimate. Leave one free.")

    def finished(self, fitted: Fitted) -> Fitted:
        problem = fitted.problem
        region, units = in_units(problem)
        active = region.tight(np.asarray(fitted.maximum.coef) / units) & ~region.is_equation
        own = replace(self, active=(*np.flatnonzero(active).tolist(),))
        problem = replace(problem, specification=problem.specification.with_feature(own))
        return replace(fitted, problem=problem)

    def notes(self, fitted: Fitted) -> list[str]:
        parameters = fitted.problem.parameters
        if not (fitted.converged and parameters.has_active_bound):
            return []
        texts = [statement.text for statement in statements_of(self.text, parameters.labels)]
        named = listed([texts[place] for place in self.active])
        return [
            f"Boundary: the estimates lie on the bound of {named}. The errors and the degrees of "
            "freedom take that as a known equation, so the errors are too small if the truth lies "
            "inside. confint(method='profile') allows for that."
        ]

    def sections(self, fitted: Fitted, part: str, usual: list[Section]) -> list[Section]:
        problem = fitted.problem
        words = dict.fromkeys(terms_of(problem, part, problem.parameters.pinned), "at bound")
        words |= dict.fromkeys(terms_of(problem, part, problem.parameters.determined), "fixed")
        rows = [(*r[:2], words[r[0]], *r[3:]) if r[0] in words else r for r in usual[0].rows]
        return [usual[0]._replace(rows=rows), *usual[1:]]

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return [f"Constraints: {self.text}"]
