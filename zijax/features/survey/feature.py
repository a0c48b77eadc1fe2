"""A survey's design, as the layers see it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from zijax.errors import DataError, ModelError
from zijax.features.survey.options import Survey
from zijax.features.survey.reading import complete_numbers, in_domain
from zijax.features.survey.replicates import ReplicateWeights, names_of
from zijax.features.survey.strata import RescaledDraws, Strata
from zijax.formula.columns import Factor, Numbers
from zijax.formula.table import Table
from zijax.inference.fitted import Fitted
from zijax.inference.reweighting import with_covariance
from zijax.parallel.padding import pad
from zijax.problem.arguments import ModelArguments
from zijax.problem.binding import bind_with_columns
from zijax.problem.feature import Feature
from zijax.problem.operations import Operation, operations
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.results.archive import Stored

_WEIGHTS = "(sampling weights)"


class _DesignArguments(NamedTuple):
    weights: object
    strata: object
    survey: Survey


def _with_mean_one(weights: Numbers) -> Numbers:
    """Their sum is the number of observations, so it is made exact."""
    scaled = np.round(weights / weights.mean() * (unit := 2.0 ** (52 - len(weights).bit_length())))
    scaled = np.maximum(scaled, 1)
    scaled[np.argmax(scaled)] += len(weights) * unit - scaled.sum()
    return scaled / unit


@dataclass(frozen=True)
class SurveyDesign(Feature):
    is_replicated: bool = False
    lonely: str = "fail"
    mse: bool = False
    df: float = math.inf
    description: str = ""
    troubled: int = 0
    """The refits to replicate weights that failed or ran off."""
    named: dict[str, str] = field(default_factory=dict)
    """The design's arguments in words, as they were given."""
    given: _DesignArguments | None = field(default=None, compare=False)
    """The arguments, until it is bound."""

    name = "survey"
    label = "with a survey design"
    supports = operations("""
        CLUSTERS SAVING PREDICTION RESIDUALS SIMULATION ERRORS BOOTSTRAP OTHER_METHODS GIVEN_START
        SEVERAL_STARTS SPARSE_DESIGNS STREAMED_PREDICTION AVERAGE_EFFECTS DEVIANCE_RESIDUALS PROFILE
        LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST SAVING_WITHOUT_DATA LINK BOUNDED_LINK
    """)
    remedies: ClassVar = {
        Operation.WEIGHTS: "Multiply sampling_weights= by them.",
        Operation.COVARIANCE: "The design decides the errors.",
        Operation.CRITERIA: "Its likelihood is a weighted one. Use lrt(), which allows for that.",
        Operation.BOOTSTRAP: "The replicate weights already give its errors.",
        Operation.CROSS_VALIDATION: "Use lrt().",
        Operation.VUONG_TEST: "Use lrt().",
        Operation.R_SQUARED: "Use zijax.scores().",
        Operation.SCORE_TEST: "Fit the larger model, and look at its parameters().",
        Operation.MARGINAL_LIKELIHOOD: "Use lrt().",
    }
    combines_with = ("pairs", "ties")

    @property
    def settings(self) -> dict[str, object]:
        return {**self.named, "lonely": self.lonely, "mse": self.mse}

    def allows(self, operation: Operation) -> bool:
        return super().allows(operation) and not (
            self.is_replicated and operation is Operation.BOOTSTRAP
        )

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        weights, strata, survey = arguments.sampling_weights, arguments.strata, arguments.survey
        if weights is None and strata is None and survey is None:
            return specification
        if not isinstance(survey := Survey() if survey is None else survey, Survey):
            raise ModelError(f"survey must be a zijax.Survey, not {survey!r}.")
        if weights is None:
            raise ModelError(
                "strata= and survey= need sampling_weights=. Pass 1 if they are all equal."
            )
        if arguments.crossed_clusters:
            raise ModelError("With sampling_weights=, cluster= is one column: the primary units.")
        if arguments.cov is not None:
            raise ModelError(cls().refusal(Operation.COVARIANCE, "cov="))
        given, is_replicated = (
            _DesignArguments(weights, strata, survey),
            survey.replicates is not None,
        )
        return cls(is_replicated, survey.lonely, survey.mse, given=given).added_to(specification)

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        own = specification.features.find(cls)
        stored = own and {
            "replicated": own.is_replicated,
            "lonely": own.lonely,
            "mse": own.mse,
            "df": None if own.df == math.inf else own.df,
            "description": own.description,
            "troubled": own.troubled,
            "named": own.named,
        }
        return {"survey": stored}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not (own := stored.get("survey")):
            return specification
        return cls(
            bool(own["replicated"]),
            own["lonely"],
            bool(own["mse"]),
            float(own["df"] or math.inf),
            own["description"],
            int(own["troubled"]),
            dict(own.get("named", {})),
        ).added_to(specification)

    def bind(
        self,
        specification: Specification,
        table: Table,
        weights: object,
        cluster: object,
        functions: Mapping[str, Callable],
    ) -> Problem:
        """The terms learn their knots and scales without the weights, as they do in R."""
        assert self.given is not None
        given, strata, survey = self.given
        if self.is_replicated and not (strata is None and cluster is None):
            raise ModelError(
                "replicates= holds the whole design, so leave out strata= and cluster=."
            )
        if table.size == 0:
            raise DataError("The data have no rows.")
        if not (sampling := complete_numbers(table, given, "sampling_weights")).any():
            raise DataError("sampling_weights is zero in every row.")
        inside = in_domain(table, survey.domain, functions)
        reserved = [given, strata, cluster, survey.population, survey.domain, *names_of(survey)]
        problem, columns = bind_with_columns(
            specification, table, weights, None, functions,
            {_WEIGHTS: np.where(inside & (sampling > 0), sampling, np.nan)}, reserved,
        )  # fmt: skip
        used = np.asarray(problem.row_index)
        if self.is_replicated:
            replicates = ReplicateWeights.read(table, survey, sampling)
            replicates = replicates._replace(factors=replicates.factors[:, used])
            extras, df = replicates.as_extras, replicates.df
            description = f"{len(replicates.scales):,} replicate weights ({survey.kind})"
        else:
            design = Strata.read(table, strata, cluster, survey.population, self.lonely)
            design = design._replace(units=design.units[used])
            extras, (units, count) = design.as_extras, design.counts
            df = units - count
            description = f"{units:,} primary units" + f" in {count:,} strata" * (count > 1)
            description += ", from a finite population" * (survey.population is not None)
        if survey.domain is not None:
            description += f"; the domain has {inside.sum():,} of the {table.size:,} rows"
        if (df := df if survey.df is None else survey.df) <= 0:  # type: ignore[assignment]
            raise DataError(
                f"The design has no degrees of freedom for these rows: {description}. Widen the "
                "domain, or pass Survey(df=...)."
            )
        arguments = {"strata": strata, "cluster": cluster, "kind": survey.kind}
        arguments |= {"domain": survey.domain, "population": survey.population}
        named = {
            k: v if isinstance(v, str) else "values" for k, v in arguments.items() if v is not None
        }
        scaled = _with_mean_one(np.asarray(columns[_WEIGHTS]))
        return replace(
            problem,
            specification=specification.with_feature(
                replace(self, df=float(df), description=description, named=named, given=None)
            ),
            rows=problem.rows.replace(weights=pad(scaled, problem.rows.size, 0)),
            weights_name=given if isinstance(given, str) else None,
            extras=problem.extras | extras,
        )

    def finished(self, fitted: Fitted) -> Fitted:
        extras, troubled = fitted.problem.extras, 0
        if not fitted.converged:
            covariance = fitted.maximum.covariance
        elif self.is_replicated:
            covariance, troubled = ReplicateWeights.kept_in(extras).covariance(fitted, self.mse)
        else:
            covariance = Strata.kept_in(extras).covariance(fitted, self.lonely)
        return with_covariance(fitted, covariance, replace(self, troubled=troubled))

    @property
    def error_df(self) -> float:
        return self.df

    @property
    def error_words(self) -> str:
        return "design-based"

    def notes(self, fitted: Fitted) -> list[str]:
        note = (
            f"With {self.troubled} of the replicate weights, the fit failed or a coefficient "
            "ran off to infinity. The errors cannot be trusted: merge rare levels, or drop terms."
        )
        return [note] * bool(self.troubled)

    def summary_lines(self, fitted: Fitted) -> list[str]:
        return [
            f"Survey design: {self.description}",
            f"The weights are scaled to average 1. The tests have {self.df:g} degrees of freedom.",
        ]

    def sampling(self, problem: Problem) -> tuple[RescaledDraws, Factor]:
        problem.require_rows("Resampling")
        design = Strata.kept_in(problem.extras)
        if design.is_lonely.any() and self.lonely != "remove":
            raise ModelError(
                "A bootstrap cannot resample a stratum of one unit. Merge it with another, or hold "
                "it fixed with Survey(lonely='remove')."
            )
        return design.sampling(problem.rows.size)

    def as_truth(self, fitted: Fitted) -> Feature:
        raise ModelError(self.refusal(Operation.STUDY, Operation.STUDY.subject))
