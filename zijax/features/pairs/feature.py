"""A pair of counts, as the layers see it."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from jaxtyping import Bool

from zijax.errors import DataError, ModelError
from zijax.families.base import Family
from zijax.features.pairs.diagonal import DiagonalInflated
from zijax.features.pairs.options import (
    Copula,
    Diagonal,
    copula_of,
    margin_specifications,
    margins_of,
)
from zijax.features.pairs.pair import Pair
from zijax.features.pairs.poisson import BivariatePoisson
from zijax.formula.columns import Numbers
from zijax.formula.expressions import Scope, evaluate
from zijax.formula.parser import split_formula
from zijax.formula.recipe import Cases
from zijax.formula.syntax import parse_expression
from zijax.hypotheses.nesting import NotNested
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.response import read_counts, require_inflated_values, response_texts
from zijax.problem.specification import AnyFamily, Specification
from zijax.results.archive import Stored, WrongFamily
from zijax.results.stored_model import read_family, read_model, write_model

_AT_ZERO = ("discrete", 0)


@dataclass(frozen=True)
class Paired(Feature):
    margins: tuple[Specification, ...] = ()
    """Of a copula."""
    diagonal: tuple[str, int] | None = None
    """The law and the top of the inflation, if that goes beyond (0, 0)."""

    name = "pairs"
    label = "for a pair of counts"
    supports = INFERENCE | operations("""
        WEIGHTS NO_HESSIAN OTHER_METHODS GIVEN_START SEVERAL_STARTS FLOAT32 SHARDING STREAMING
        SPARSE_DESIGNS STREAMED_PREDICTION AVERAGE_EFFECTS FORECAST INFORMATION PROFILE INFLUENCE
        R_SQUARED CROSS_VALIDATION PARAMETRIC_BOOTSTRAP CASE_BOOTSTRAP LIKELIHOOD_COMPARISON
        ROBUST_RATIO_TEST VUONG_TEST MARGINAL_LIKELIHOOD STEPWISE SCREENING NETWORK BAYES
        LATENT_VALUES POWER_PRIOR
    """)
    remedies: ClassVar = {Operation.TREE: "Grow one for each count."}
    combines_with = ("lags", "mixed", "smooths", "penalty")
    families: ClassVar = {"bivariate_poisson": BivariatePoisson}

    @classmethod
    def read_law(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        given, family = arguments.probability_parts, arguments.family
        if not isinstance(specification.family, Pair):
            if any(isinstance(part, Diagonal) for part in given.values()):
                raise ModelError("Diagonal needs a pair: family='bivariate_poisson', or a Copula.")
            return specification
        zero = given.get("zero", "")
        others = (
            specification.hurdles
            + specification.truncated
            + (*filter(None, specification.inflated),)
        )
        if others or specification.form != "mixture" or not isinstance(zero, str | Diagonal):
            raise ModelError(
                "A pair takes inflate= as a formula for (0, 0), or as a Diagonal. To inflate, "
                "hurdle or truncate one count, give a Copula a Margin."
            )
        margins = margin_specifications(family) if isinstance(family, Copula) else ()
        formulas = {f"{p}_{j}": f for j, m in enumerate(margins, 1) for p, f in m.formulas.items()}
        main = dict.fromkeys(["main_1", "main_2"], split_formula(arguments.formula)[1])
        formulas = dict.fromkeys(specification.formulas, "1") | formulas | main
        formulas |= {part: specification.formulas[part] for part in given}
        diagonal = (zero.law, int(zero.top or 0)) if isinstance(zero, Diagonal) else _AT_ZERO
        if diagonal == _AT_ZERO:
            return cls(margins).added_to(replace(specification, formulas=formulas))
        formulas["diagonal"] = formulas.pop("zero")
        return cls(margins, diagonal).added_to(
            replace(specification, formulas=formulas, inflated=())
        )

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls) or cls()
        return {"diagonal": own.diagonal, "margins": list(map(write_model, own.margins))}

    @classmethod
    def restore_family(
        cls, stored: Stored, given: AnyFamily | None
    ) -> tuple[Family, tuple[Feature, ...]] | None:
        """Of a given copula, only the families that the file could not hold are taken."""
        diagonal, models = (
            stored.get("diagonal") and tuple(stored["diagonal"]),
            stored.get("margins"),
        )
        if not models:
            is_pair = stored["family"].get("name") in cls.families
            return (read_family(stored["family"], given), (cls((), diagonal),)) if is_pair else None
        own = ["own" in model["family"] for model in models]
        if given is not None and not (isinstance(given, Copula) and any(own)):
            raise WrongFamily(
                "This fit is a Copula. Pass that again only if a family in it is your own."
            )
        families = [None] * 2 if given is None else [one.family for one in margins_of(given)]
        margins = tuple(
            read_model(model, {}, family if is_own else None)
            for model, family, is_own in zip(models, families, own, strict=True)
        )
        return copula_of(margins), (cls(margins, diagonal),)

    @property
    def members(self) -> tuple[Specification, ...]:
        return self.margins

    def law(self, specification: Specification) -> Family | None:
        if not (specification.inflated or self.diagonal):
            return None
        assert isinstance(specification.family, Pair) and isinstance(specification.link, str)
        return DiagonalInflated(
            specification.family, *(self.diagonal or _AT_ZERO), specification.link
        )

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        """In place of the usual ones, since the inflation of a pair is not at one value."""
        where = "along the diagonal" if self.diagonal else "at (0, 0)"
        notes = [f"inflated {where}"] * bool(specification.inflated or self.diagonal)
        for which, margin in zip(("first", "second"), self.margins, strict=False):
            notes += [f"{which} count {note}" for note in margin.title.split("; ")[1:]]
        return notes

    def read_response(
        self,
        specification: Specification,
        cases: Cases,
        scope: Scope,
        counted: Bool[np.ndarray, " rows"],
        whole: bool,
    ) -> Numbers:
        expressions = list(map(parse_expression, response_texts(specification)))
        names = [f"The response {expression.label!r}" for expression in expressions]
        y = np.stack(
            [
                read_counts(evaluate(e, scope), name, cases)
                for e, name in zip(expressions, names, strict=True)
            ]
        )
        law = specification.law
        assert isinstance(law, Pair)
        for j, margin in enumerate(self.margins):
            outside = ~law.contains(y) & ~margin.law.support.contains(y[j]) & counted
            cases.refuse(outside, y[j], names[j], f"Its margin takes {margin.law.support}.")
            if whole:
                require_inflated_values(margin, y[j, counted], names[j])
        if whole and isinstance(law, DiagonalInflated) and not np.any(law.on_diagonal(y) & counted):
            raise DataError("No pair of counts is one that inflate= could explain. Leave it out.")
        return y

    def marks_of_responses(self, specification: Specification, y: list[Numbers]) -> list[Numbers]:
        if not self.diagonal:
            return []
        law = specification.law
        assert isinstance(law, DiagonalInflated)
        return [1.0 * np.asarray(law.on_diagonal(np.stack(y)))]

    def require_within(self, null: Problem, full: Problem) -> None:
        larger, links = full.features.find(Paired), {p.specification.link for p in (null, full)}
        if self.diagonal and (larger is None or larger.diagonal != self.diagonal or len(links) > 1):
            raise NotNested("their diagonal inflations differ")
