"""An analysis that cannot join the compiled batch, and takes an ordinary fit in each replicate."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np

from zijax.errors import DataError, FormulaError, ModelError, held_warnings
from zijax.formula.columns import Numbers
from zijax.formula.table import as_table
from zijax.inference.fitted import Fitted
from zijax.inference.solving import solve_table
from zijax.models.rows import Coefficients
from zijax.numerics.arrays import Values
from zijax.numerics.types import Array
from zijax.parallel.seeds import seeded
from zijax.problem.arguments import ModelKeywords
from zijax.problem.problem import Problem
from zijax.registry import Fit
from zijax.results.hypotheses import wald_test
from zijax.simulation.intervals import at_limit
from zijax.solvers.status import Status
from zijax.studies.analysis import Analysis
from zijax.studies.balance import Balance, SampledRows, balance_of
from zijax.studies.estimands import Estimand, label_of
from zijax.studies.estimators import stream_of
from zijax.studies.fitting import pilot_problem
from zijax.studies.grid import Point
from zijax.studies.model_view import (
    Averaged,
    FittedModel,
    Label,
    LabelledCoefficients,
    ModelView,
    Scalar,
    estimates_of,
)
from zijax.studies.numpy_draws import generator_for
from zijax.studies.plan import StudyPlan
from zijax.studies.planned import PlannedTest
from zijax.studies.record import Results, as_objects
from zijax.studies.reported import FIELDS
from zijax.studies.setting import Setting
from zijax.studies.sources import PILOT_SEED, Columns
from zijax.studies.true_coefficients import true_coefficients
from zijax.studies.worker import message

_TRIALS = 5
_STEP = 1e-4
"""Of a difference, in the solver's coefficients."""


def _differenced(function: Callable[[Array], Scalar], point: Array) -> Array:
    steps = _STEP * np.eye(len(point))
    return jnp.array([function(point + s) - function(point - s) for s in steps]) / (2 * _STEP)


def plain_problem(setting: Setting, analysis: Analysis) -> Problem | None:
    """The model without its penalty, its kind of errors or the like, on the pilot rows."""
    given = {
        own.name: getattr(analysis._arguments, own.name) for own in fields(analysis._arguments)
    }
    keywords = {name: given[name] for name in ModelKeywords.__annotations__}
    try:
        plain = Analysis(given["formula"], functions=analysis._functions, **keywords)
        return pilot_problem(setting, "", plain)
    except (DataError, FormulaError, ModelError):
        return None


@dataclass(frozen=True)
class Refit:
    name: str
    analysis: Analysis
    setting: Setting
    tests: dict[str, PlannedTest]
    estimands: dict[str, Estimand]
    example: Problem
    """Of one replicate."""
    plain: Problem | None
    """If it has the same coefficients."""
    selects: bool
    """Whether it sets coefficients to zero."""
    balance: Balance

    @classmethod
    def of(cls, name: str, plan: StudyPlan, setting: Setting) -> "Refit":
        analysis, faults = plan.models[name], []
        tests = {k: test for k, test in plan.tests.items() if test._analyses == (name,)}
        plain = plain_problem(setting, analysis)
        for columns in setting.rows_of({}, PILOT_SEED, np.arange(_TRIALS)):
            try:
                with held_warnings(), seeded(generator_for(PILOT_SEED)):
                    fitted = _fit(analysis, setting, columns)
            except DataError as error:  # perhaps the fault of this data set alone
                faults.append(error)
                continue
            labels = fitted.problem.parameters.labels
            is_same = plain is not None and set(labels) <= set(plain.parameters.labels)
            own = tests, plan.estimands, fitted.problem, plain if is_same else None
            balance = balance_of(setting, analysis, fitted.problem, plan.estimands)
            refit = cls(name, analysis, setting, *own, fitted.selected is not None, balance)
            if fitted.converged:  # so that a test or an estimand that cannot work is refused now
                with held_warnings():
                    refit._results(fitted, columns, strict=True)
            return refit
        raise DataError(f"The analysis {name!r} failed on {_TRIALS} trial data sets. {faults[0]}")

    @property
    def labels(self) -> list[Label]:
        return (self.plain or self.example).parameters.labels

    def truths(self, changes: Point) -> Numbers:
        """A term that learns from the rows, as scale() does, has another meaning in each fit."""
        named = self.setting.named_coefficients(changes)
        if self.plain is not None:
            found = true_coefficients(self.setting, changes, self.analysis, self.plain)
            named = dict(zip(self.labels, found, strict=True))
        recipe = self.example.recipe
        learning = {
            k for k, own in recipe.codings.items() if recipe.learned.get(k) and not own.levels
        }
        moving = {p for p, terms in recipe.parts.items() if learning & set(terms.expressions)}
        return np.array(
            [np.nan if own[0] in moving else named.get(own, np.nan) for own in self.labels]
        )

    def _estimates(self, fitted: Fitted, columns: dict[str, Numbers]) -> Array:
        problem, size = fitted.problem, len(next(iter(columns.values())))
        used = np.arange(size) if problem.positions is None else problem.positions
        kept: Columns = {name: values[used] for name, values in columns.items()}
        rows = Averaged(kept, kept, np.ones(len(used), bool), self.setting.like)
        random = "population" if problem.dependence.has_random_effects else None

        def view_at(coef: Coefficients, shifts: Array | None) -> ModelView:
            own = replace(fitted, maximum=replace(fitted.maximum, coef=np.asarray(coef)))

            def predict(changed: Columns, kind: str, at: Values | None, part: str | None) -> Values:
                frame = self.setting.frame_of(jax.tree.map(np.asarray, changed))
                point = None if at is None else float(at) if np.ndim(at) == 0 else np.asarray(at)
                return Fit(own).predict(frame, kind, at=point, part=part, random=random)

            named = LabelledCoefficients(zip(problem.parameters.labels, own.coef, strict=True))
            return ModelView(named, rows, predict, shifts)

        units = problem.linked_groups if problem.clusters is None else problem.clusters.codes
        covariance = None if fitted.cov == "none" else fitted.covariance
        order = np.r_[used, np.setdiff1d(np.arange(size), used)] if units is None else used
        balanced = [columns[name][order] for name in self.balance.columns]
        sampled = SampledRows(balanced, np.ones(len(order), bool), units)
        given = (
            fitted.maximum,
            covariance,
            fitted.error_df,
            None if self.balance.is_total else sampled,
        )
        with jax.enable_x64(True):
            return estimates_of(self.estimands, FittedModel(view_at, *given, _differenced))

    def _results(
        self, fitted: Fitted, columns: dict[str, Numbers], strict: bool = False
    ) -> Results:
        estimate, se, maximum = fitted.coef, fitted.se, fitted.maximum
        if fitted.cov != "none":
            drift = fitted.problem.parameters.for_user(np.asarray(maximum.drift))
            status = np.asarray(maximum.status)
            estimate = np.asarray(at_limit(estimate, drift, fitted.undetermined, status))
            se = np.where(fitted.undetermined, np.inf, se)
        own = {"estimate": estimate, "se": se, "loglik": maximum.loglik, "df": fitted.df}
        own |= {"error_df": fitted.error_df, "rows": fitted.problem.nobs}
        if self.estimands:
            own["estimands"] = lines = np.array(self._estimates(fitted, columns))
            held = {k for k, error in zip(self.labels, se, strict=True) if np.isnan(error)}
            is_held = [label_of(one) in held for one in self.estimands.values()]
            lines[is_held, FIELDS.index("std_error")] = np.nan  # as on a bound, and not zero
        found = {f"{kind}/{self.name}": np.asarray(values, float) for kind, values in own.items()}
        for name, test in self.tests.items():
            try:
                result = wald_test(Fit(fitted), test._options["hypothesis"], test._options["value"])
            except ModelError:  # as when a coefficient ran off
                if strict and fitted.status == Status.CONVERGED:
                    raise
                continue
            found[f"test/{name}"] = np.array([result.statistic, result.p_value])
        return found

    def _nothing(self) -> Results:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(["estimate", "se"], (len(self.labels),))
        shapes |= dict.fromkeys(["loglik", "df", "error_df", "rows"], ())
        shapes |= {"estimands": (len(self.estimands), len(FIELDS))} if self.estimands else {}
        found = {f"{kind}/{self.name}": np.full(shape, np.nan) for kind, shape in shapes.items()}
        return found | {f"test/{name}": np.full(2, np.nan) for name in self.tests}

    def __call__(self, columns: dict[str, Numbers], index: int) -> Results:
        """A piece of one replicate."""
        found, status, errors = self._nothing(), Status.NOT_FINITE, []
        rng = generator_for(self.setting.request.seed, 1, index, stream_of(self.name))
        with held_warnings() as warnings, seeded(rng):
            try:
                fitted = _fit(self.analysis, self.setting, columns)
                if fitted.problem.parameters.labels != self.labels:
                    raise DataError(
                        "These rows give other coefficients, as when a level is absent."
                    )
                found |= self._results(fitted, columns) if fitted.converged else {}
                status = fitted.status
            except (DataError, ModelError) as error:
                errors.append(message("error", str(error)))
        messages = (*(message("warning", text) for text in warnings), *errors)
        found[f"status/{self.name}"] = np.array(status, np.int8)
        piece = {key: values[None] for key, values in found.items()}
        return piece | {f"messages/{self.name}": as_objects([messages])}


def _fit(analysis: Analysis, setting: Setting, columns: dict[str, Numbers]) -> Fitted:
    table = as_table(setting.frame_of(columns))
    given = analysis._specification, table, None, analysis._cluster, analysis._functions
    return solve_table(given, analysis._max_steps, analysis._cov, None, analysis._solver)
