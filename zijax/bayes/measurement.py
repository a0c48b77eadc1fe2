"""A covariate that is known only up to a normal error."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpyro import distributions
from scipy.linalg import qr

from zijax.bayes.coefficients import StartingValues
from zijax.bayes.components import Component, LevelDraws, ModelAddition, RowPlacement
from zijax.bayes.priors import Hyperparameter, Scalar, Vector
from zijax.errors import DataError, ModelError, check_choice
from zijax.formula.columns import Factor, Numbers
from zijax.formula.recipe import Cases
from zijax.formula.table import Table
from zijax.models.rows import Coefficients, Rows, combine
from zijax.numerics.arrays import Predictors
from zijax.numerics.groups import Codes
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.problem.coded import designs_for
from zijax.problem.problem import Problem
from zijax.results.archive import Stored


class ObservedCovariate(Module):
    values: Float[Array, " rows"]
    spreads: Float[Array, " rows"]
    others: Float[Array, "columns rows"]
    """The standardized columns on which the true value is regressed."""


class _Sensitivity(NamedTuple):
    """How the rows' designs change with the true covariate."""

    rows: Codes
    rates: Float[Array, "columns rows"]


class CovariateErrors(Component[Array, _Sensitivity, None, ObservedCovariate]):
    """Its effects are each row's true value less the observed one."""

    observed: ObservedCovariate
    whitening: Float[Array, "others columns"] | None
    """From the solver's stacked designs to `others`; None for a Berkson error."""
    spans: tuple[tuple[str, int, int], ...] = static()

    @property
    def size(self) -> int:
        return len(self.observed.values)

    def _given_observed(
        self, hypers: Vector, rows: ObservedCovariate
    ) -> tuple[Array | int, Array, Scalar]:
        """The errors' means and spreads, and the log-density of the observed values."""
        if self.whitening is None:
            return 0, rows.spreads, jnp.zeros(())
        gaps, total = hypers[1:] @ rows.others - rows.values, hypers[0] ** 2 + rows.spreads**2
        log_density = -jnp.sum(gaps**2 / total + jnp.log(total)) / 2
        return (
            gaps * rows.spreads**2 / total,
            rows.spreads * hypers[0] / jnp.sqrt(total),
            log_density,
        )

    def realize(self, hypers: Vector, raw: Vector, tuning: None) -> tuple[Array, Scalar]:
        means, spreads, log_density = self._given_observed(hypers, self.observed)
        return means + spreads * raw, log_density - jnp.sum(raw**2) / 2

    def draw(self, key: PRNGKeyArray, hypers: Vector) -> Array:
        return self.extend(key, hypers, None, self.observed)

    def extend(
        self, key: PRNGKeyArray, hypers: Vector, effects: Array | None, extension: ObservedCovariate
    ) -> Array:
        means, spreads, _ = self._given_observed(hypers, extension)
        return means + spreads * jax.random.normal(key, extension.values.shape)

    def apply(
        self,
        eta: Predictors,
        hypers: Vector,
        effects: Array,
        context: _Sensitivity,
        coef: Coefficients,
    ) -> Predictors:
        (rows, rates), eta = context, dict(eta)
        for part, start, stop in self.spans:
            eta[part] = eta[part] + effects[rows] * combine(coef[start:stop], rates[start:stop])
        return eta


@dataclass(frozen=True)
class MeasurementError(ModelAddition[CovariateErrors, np.ndarray]):
    """The model is in the true value x of a covariate, and the data hold w in its place.

    It may stand in any part and in interactions, but only linearly.

    Args:
        sd: of the error, which must be known: a number, or a column.
        kind: "classical" is w = x + error, where x is normal around a linear function of the other
            covariates. "berkson" is x = w + error.
    """

    _stored_name = "MeasurementError"

    variable: str
    sd: float | str
    kind: str = "classical"

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, ("classical", "berkson"))
        if not (isinstance(self.sd, str) or (isinstance(self.sd, Real) and 0 < self.sd < np.inf)):
            raise ModelError(f"sd must be a positive number or a column, not {self.sd!r}.")

    @property
    def columns(self) -> list[str]:
        return [self.sd] if isinstance(self.sd, str) else []

    @property
    def is_per_row(self) -> bool:
        return True

    def _designs(self, problem: Problem, columns: Mapping, size: int) -> tuple[Numbers, Numbers]:
        """The solver's stacked designs, and their rates of change with the covariate."""
        check_choice("MeasurementError's variable", self.variable, problem.recipe.kinds)
        if isinstance(values := columns[self.variable], Factor):
            raise DataError(f"{self.variable!r} must be numeric to have a measurement error.")
        # Far enough to pass a corner, such as that of abs().
        fitted = problem.columns[self.variable]
        assert not isinstance(fitted, Factor)
        step, found = 4 * float(np.max(np.abs(fitted))) or 1.0, []
        cases = Cases(Table.of_columns(columns, size), dict(columns), None)
        for move in (0, step, -0.7 * step):
            moved = replace(cases, columns={**columns, self.variable: values + move})
            try:
                designs, offsets, _ = designs_for(problem, moved)
            except DataError:
                break
            own = [
                np.ones((1, size)) if designs[p] is None else designs[p]
                for p in problem.model.parts
            ]
            slopes = [designs[name] for name in designs if name not in problem.model.parts]
            found.append(np.vstack([np.asarray(a) for a in (*own, *offsets.values(), *slopes)]))
        width, rates = problem.rows.width, (found[-1] - found[0]) / (-0.7 * step)
        if (
            len(found) < 3
            or not np.allclose(found[0] + step * rates, found[1], 1e-8, 1e-8)
            or rates[width:].any()
        ):
            raise ModelError(
                f"With a measurement error, {self.variable!r} must enter the terms linearly, and "
                "stand in no offset or random slope."
            )
        return found[0][:width], rates[:width]

    def _observed(
        self, columns: Mapping, designs: Numbers, whitening: Array | None
    ) -> ObservedCovariate:
        values = columns[self.variable]
        spreads = (
            columns[self.sd] if isinstance(self.sd, str) else np.full(len(values), float(self.sd))
        )
        if isinstance(spreads, Factor) or not np.all((spreads >= 0) & np.isfinite(spreads)):
            raise DataError(f"The error's sd, {self.sd!r}, must be finite numbers from 0.")
        return ObservedCovariate(
            values, spreads, designs[:0] if whitening is None else whitening @ designs
        )

    def bind(self, problem: Problem) -> CovariateErrors:
        (designs, rates), whitening = self._designs(problem, problem.columns, problem.size), None
        if self.kind == "classical":
            steady = np.flatnonzero(~rates.any(axis=1))
            if not np.any(
                np.ptp(designs[steady], axis=1) < 1e-9 * np.abs(designs[steady]).max(axis=1)
            ):
                raise ModelError("A classical error needs an intercept in some part.")
            triangle, order = qr(designs[steady].T, mode="r", pivoting=True)
            rank = np.sum(np.abs(np.diagonal(triangle)) > 1e-8 * abs(triangle[0, 0]))
            whitening = np.zeros((rank, len(designs)))
            whitening[:, steady[order[:rank]]] = (
                np.linalg.inv(triangle[:rank, :rank]).T * problem.size**0.5
            )
        spans = problem.rows.spans(problem.model).items()
        moving = tuple((part, span.start, span.stop) for part, span in spans if rates[span].any())
        return CovariateErrors(
            self._observed(problem.columns, designs, whitening), whitening, moving
        )

    def hypers(
        self, problem: Problem, component: CovariateErrors, start: StartingValues
    ) -> list[Hyperparameter]:
        if self.kind == "berkson":
            return []
        observed = component.observed
        values, spreads, others = observed.values, observed.spreads, observed.others
        size, fitted = float(np.std(values)), others @ values / len(values)
        left = np.mean((values - fitted @ others) ** 2) - np.mean(spreads**2)
        if left <= 0:
            raise DataError(
                f"The error's sd leaves the true {self.variable!r} no variance beside the other "
                "covariates. Check it, or use kind='berkson'."
            )
        label = "measurement", f"sd({self.variable})"
        centres = others.mean(axis=1) * values.mean()
        return [
            Hyperparameter(
                label, distributions.HalfNormal(1.5 * size), np.sqrt(left), (0, np.inf), True
            )
        ] + [
            Hyperparameter(
                ("measurement", f"basis_{k + 1}({self.variable})"),
                distributions.Normal(c, 2.5 * size),
                f,
                shown=False,
            )
            for k, (c, f) in enumerate(zip(centres, fitted, strict=True))
        ]

    def locate(
        self, problem: Problem, component: CovariateErrors, rows: Rows, columns: Mapping, new: bool
    ) -> RowPlacement:
        designs, rates = self._designs(problem, columns, rows.size)
        extension = self._observed(columns, designs, component.whitening) if new else None
        return RowPlacement(_Sensitivity(np.arange(rows.size), rates), extension)

    def levels(
        self, problem: Problem, component: CovariateErrors, hypers: np.ndarray, effects: np.ndarray
    ) -> Iterator[LevelDraws]:
        labels = list(map(str, problem.row_index))
        yield LevelDraws(
            "row", f"true {self.variable}", labels, np.asarray(component.observed.values + effects)
        )

    def stored(self) -> Stored:
        return {"variable": self.variable, "sd": self.sd, "kind": self.kind}

    @classmethod
    def restored(cls, stored: Stored) -> "MeasurementError":
        return cls(variable=stored["variable"], sd=stored["sd"], kind=stored["kind"])
