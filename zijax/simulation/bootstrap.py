"""The result of a bootstrap."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from zijax.compilation.jit import quick_jit
from zijax.errors import check_choice, check_level, warn
from zijax.formula.columns import Factor
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted, Square, cluster_codes, sandwich_covariance
from zijax.inference.functions import Function, LabelledFunction
from zijax.inference.sampling import few_clusters
from zijax.models.dependent import ByUnit, DependenceModel, Moves
from zijax.models.rows import Rows
from zijax.numerics.differences import jacobian
from zijax.numerics.groups import Codes
from zijax.numerics.types import Array
from zijax.parallel.devices import Devices
from zijax.simulation import intervals
from zijax.simulation.resampling import Plan, Replicates
from zijax.simulation.schemes import make_plan, run_plan
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import Status, labels_of, reached_supremum

if TYPE_CHECKING:
    from zijax.simulation.streamed_refits import StreamedRefits


@quick_jit
def _unit_influences(
    model: DependenceModel, rows: Rows, maximum: Maximum, clusters: Codes | None
) -> tuple[Moves, ByUnit]:
    return model.unit_influences(rows, maximum, clusters)


@partial(quick_jit, static_argnums=0)
def _intervals(method: str, samples: intervals.Resampled, level: float) -> tuple[Array, Array]:
    def of_one(sample: intervals.Resampled) -> tuple[Array, Array]:
        return intervals.interval(method, sample, level), intervals.tail_levels(
            method, sample, level
        )

    return jax.vmap(of_one, -1)(samples)


class BaseBootstrap:
    """What every bootstrap has. `zijax.Bootstrap` adds the methods of the features."""

    def __init__(
        self,
        fitted: Fitted,
        count: int,
        seed: int,
        scheme: tuple[str, Factor | None],
        method: str,
        hold: bool,
        batch_size: int | None,
        progress: bool | None,
        devices: Devices,
        precision: str,
        streamed: "StreamedRefits | None" = None,
    ):
        self._fitted, self.seed, (self.resample, self._clusters) = fitted, seed, scheme
        self._method, self._held, self._streamed = method, hold, streamed
        self._precision = precision
        self._options = count, batch_size, progress
        self._prepare(devices)
        problem, reported = fitted.problem, fitted.problem.parameters.transform
        spans, identity = problem.rows.spans(problem.model), np.eye(reported.shape[1])
        knots = [identity[spans[p]] for p, own in problem.scalings.items() if own.grid is not None]
        transform = np.vstack([reported, *knots])
        run = self._run if streamed is None else streamed.without_errors
        both = run(dataclasses.replace(self._plan, transform=transform))
        self._replicates = both.columns(slice(len(reported)))
        self._knots = both.columns(slice(len(reported), None))
        self._draws = np.where(fitted.problem.parameters.redundant, np.nan, self._replicates.coef)
        self._draws += problem.parameters.fixed_values
        self._ran_off = np.isinf(self._replicates.se)
        if notes := self._notes():
            warn(" ".join(notes))

    def _prepare(self, devices: Devices) -> None:
        self._run: Callable[[Plan], Replicates]
        if self._streamed is not None:
            self._plan, self._run = self._streamed.plan(), self._streamed.with_errors
            return
        refits = self.seed, self._method, self._held, self._precision
        self._plan = make_plan(self._fitted, self.resample, self._clusters, *refits)
        self._run = lambda plan: run_plan(self._fitted, plan, *self._options, devices)

    def __getstate__(self) -> dict[str, object]:
        """Devices and traced programs belong to this process, so the next one finds its own."""
        return vars(self) | {"_plan": None, "_run": None}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        self._prepare(Devices.of())

    @property
    def draws(self) -> pd.DataFrame:
        """Replicates × coefficients. A failed replicate is a row of NaN."""
        return pd.DataFrame(self._draws, columns=self._fitted.index, copy=True)

    @property
    def undetermined(self) -> pd.DataFrame:
        """True where a replicate's coefficient ran off, so that its draw is an arbitrary number."""
        return pd.DataFrame(self._ran_off, columns=self._fitted.index, copy=True)

    @property
    def status(self) -> pd.Series:
        """How each replicate ended, in the words of `Fit.status`."""
        return pd.Series(labels_of(self._replicates.status), name="status")

    @property
    def failed(self) -> int:
        """The number of replicates that did not reach their supremum."""
        return int(np.sum(~reached_supremum(self._replicates.status)))

    @property
    def boundary(self) -> int:
        """The number of replicates that ended at a boundary, separated or unidentified."""
        return int(np.sum(self._replicates.status != Status.CONVERGED)) - self.failed

    @property
    def se(self) -> pd.Series:
        """Each coefficient's standard deviation over the replicates that determined it."""
        parameters = self._fitted.problem.parameters
        is_fixed = parameters.fixed | parameters.determined
        return self.draws.mask(self._ran_off | is_fixed).std().rename("std_error")

    def confint(
        self,
        level: float = 0.95,
        method: str = "percentile",
        *,
        function: Function | None = None,
    ) -> pd.DataFrame:
        """Intervals, as a frame with the columns `conf_low` and `conf_high`.

        Args:
            method: "normal", "percentile", "basic", "bc" (bias-corrected), "bca" or "studentized".
            function: takes coefficients like `fit.coef`, and returns a number, an array, a Series
                or a dict of numbers. The intervals are then for those values. `Fit.derived`
                takes the same function.
        """
        level = check_level(level)
        check_choice("method", method, intervals.METHODS)
        index, samples = (
            self._of_coefficients(method)
            if function is None
            else self._of_function(method, function)
        )
        return pd.DataFrame(self._ends(method, samples, level), index, ["conf_low", "conf_high"])

    def _ends(self, method: str, samples: intervals.Resampled, level: float) -> np.ndarray:
        with jax.enable_x64(True):
            ends, tails = map(np.array, _intervals(method, samples, level))
        usable = len(self._draws) - self.failed
        if method != "normal" and np.any(np.minimum(tails, 1 - tails) * (usable + 1) < 1 - 1e-9):
            warn(
                f"With {usable} usable replicates, an end of these intervals rests on the most "
                "extreme draw. Run more replicates."
            )
        return ends

    def summary(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """For each coefficient: estimate, bias, standard error, interval and undetermined count."""
        estimate = pd.Series(self._fitted.coef, self._fitted.index)
        columns = {
            "estimate": estimate,
            "bias": self.draws.mask(self._ran_off).mean()
            - estimate.mask(self._fitted.undetermined),
            "std_error": self.se,
            **dict(self.confint(level, method).items()),
            "undetermined": self.undetermined.sum(),
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        return (
            f"<Bootstrap: {len(self._draws)} {self.resample} replicates, {self.boundary} at a "
            f"boundary or separated, {self.failed} failed; seed {self.seed}>"
        )

    def _notes(self) -> list[str]:
        total, notes = len(self._draws), [*self._streamed.notes] if self._streamed else []
        if self._clusters is not None:
            notes += few_clusters(self._clusters.counts(self._fitted.problem.weights))
        if self.failed:
            notes.append(
                f"{self.failed} of {total} replicates failed. They are NaN in .draws and take no "
                "part in errors or intervals; .status gives the reasons."
            )
        if self.boundary:
            labels = self._fitted.problem.parameters.labels
            worst = np.argsort(-self._ran_off.sum(axis=0), kind="stable")[:3]
            named = ", ".join(" ".join(labels[j]) for j in worst if self._ran_off[:, j].any())
            notes.append(
                f"{self.boundary} of {total} replicates ended at a boundary, separated or "
                "unidentified"
                f"{f' (most often in {named})' if named else ''}. An undetermined coefficient is "
                "left out of .se; in quantiles it counts as infinite if it ran off. .summary() has "
                "the counts."
            )
        return notes

    def _of_coefficients(self, method: str) -> tuple[pd.Index, intervals.Resampled]:
        fitted, replicates = self._fitted, self._replicates
        draws = intervals.at_limit(self._draws, replicates.drift, self._ran_off, replicates.status)
        draws = np.where(fitted.problem.parameters.estimated, draws, np.nan)
        slopes = fitted.problem.parameters.transform
        is_lacking = method == "studentized" and self._streamed is not None
        draw_se = self._streamed_errors if is_lacking else replicates.se
        return fitted.index, self._samples(method, fitted.coef, draws, slopes, draw_se)

    @cached_property
    def _streamed_errors(self) -> Array:
        """They would cost each replicate another pass, which most users can spare."""
        return self._run(self._plan).se

    def _of_function(self, method: str, function: Function) -> tuple[pd.Index, intervals.Resampled]:
        fitted = self._fitted
        labelled = LabelledFunction(function, fitted.coef, fitted.index)
        names = labelled.names

        def evaluate(coef: np.ndarray) -> np.ndarray:
            return np.full(len(names), np.nan) if np.isnan(coef).all() else labelled(coef)

        def gradient(coef: np.ndarray, se: Any) -> np.ndarray:
            steps = 1e-4 * np.where((se > 0) & np.isfinite(se), se, 1)
            return jacobian(evaluate, coef, steps)

        draws = np.array([evaluate(coef) for coef in self._draws])
        if (undefined := int(np.isnan(draws).any(axis=1).sum()) - self.failed) > 0:
            warn(f"The function is NaN in {undefined} replicates, which its intervals leave out.")
        # A probability settles as its log-odds run off; what is still moving has no limit.
        moves = np.zeros_like(draws)
        for k in np.flatnonzero(self._ran_off.any(axis=1)).tolist():
            with np.errstate(invalid="ignore"):
                moves[k] = evaluate(self._draws[k] + self._replicates.drift[k]) - draws[k]
        slopes = gradient(fitted.coef, fitted.se)
        typical = np.sqrt(np.sum((slopes * np.nan_to_num(fitted.se)) ** 2, axis=1))
        ran_off = np.abs(moves) > 0.01 * typical
        draws = np.asarray(intervals.at_limit(draws, moves, ran_off, self._replicates.status))
        draw_se = np.ones_like(draws)
        if method == "studentized":
            # Keeping every replicate's covariance from the start would cost most users memory.
            plan = dataclasses.replace(self._plan, keep_covariance=True)
            covariances = self._run(plan).covariance
            assert covariances is not None
            for k, (coef, se) in enumerate(zip(self._draws, self._replicates.se, strict=True)):
                with np.errstate(all="ignore"):
                    own = gradient(coef, se)
                    draw_se[k] = np.sqrt(np.sum(own @ covariances[k] * own, axis=1))
        slopes = slopes @ fitted.problem.parameters.transform
        return names, self._samples(method, labelled(fitted.coef), draws, slopes, draw_se)

    def _samples(
        self, method: str, estimates: Array, draws: Array, slopes: np.ndarray, draw_se: Array
    ) -> intervals.Resampled:
        """`slopes` are the quantities' derivatives with respect to the solver's coefficients."""
        if (loose := self._fitted.maximum.undetermined(slopes)).any():
            warn(
                f"The fit itself does not determine {loose.sum()} of these quantities, so their "
                "bootstrap intervals would mean nothing and are NaN."
            )
            draws = np.where(loose, np.nan, draws)
        se = acceleration = np.zeros(len(slopes))
        if method == "studentized":
            se = np.sqrt(np.maximum(np.sum(slopes @ self._covariance * slopes, axis=1), 0))
        elif method == "bca":
            acceleration = self._acceleration(slopes)
        # Both would be rounding errors for what a constraint holds.
        is_held = self._fitted.problem.parameters.is_held(slopes)
        se, acceleration = np.where(is_held, np.nan, [se, acceleration])
        return intervals.Resampled(estimates, draws, se, draw_se, acceleration)

    @cached_property
    def _covariance(self) -> Square:
        """The fit's covariance, of the kind that the replicates used."""
        fitted, covariance = self._fitted, np.asarray(self._fitted.maximum.covariance)
        if self._streamed is not None:
            covariance = self._streamed.sandwich()
        elif self.resample != "parametric":
            covariance = sandwich_covariance(fitted.problem, fitted.maximum, self._clusters)
        return covariance - self._held * self._plan.solver.choice_covariance(fitted.maximum)

    def _acceleration(self, slopes: np.ndarray) -> np.ndarray:
        if self._streamed is not None:
            return self._streamed.acceleration(slopes)
        problem, bare_maximum = self._fitted.problem, self._fitted.bare_maximum
        codes = None if self._clusters is None else cluster_codes(problem, self._clusters)
        with driving(problem) as rows:
            codes = None if codes is None else codes[: rows.size]
            found = _unit_influences.if_fused(problem.dependence, rows, bare_maximum, codes)
        moves, copies = map(np.asarray, found)
        with np.errstate(all="ignore"):
            return np.asarray(intervals.acceleration(slopes @ moves, copies))
