"""The fitted model, as users see it."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from zijax import plugins
from zijax.diagnostics import saturated
from zijax.errors import ModelError, check_choice, check_flag, check_integer, if_available
from zijax.formula.inputs import NumbersLike, TableLike
from zijax.inference import natural
from zijax.inference.delta import critical_value
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import LabelsOrName, NumbersOrName
from zijax.inference.row_groups import By
from zijax.numerics.distributions import two_sided_p
from zijax.parallel.devices import Devices, MeshLike
from zijax.parallel.seeds import resolve_seed
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.results.report import is_log_scale, summarize
from zijax.results.row_results import RowResults
from zijax.results.summary import Summary
from zijax.solvers.status import labels_of

if TYPE_CHECKING:
    from zijax.inference import mixture
    from zijax.registry import Bootstrap
    from zijax.simulation import checks, cross_validation


class BaseFit(RowResults):
    """What every fit has. `zijax.Fit` adds the methods of the features."""

    def __init__(self, fitted: Fitted):
        self._fitted = fitted

    @property
    def coef(self) -> pd.Series:
        """The estimates, by (part, term). A redundant column's is NaN."""
        return pd.Series(self._fitted.coef, self._fitted.index, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors; NaN for a coefficient that is redundant or ran off to infinity."""
        return pd.Series(self._fitted.se, self._fitted.index, name="std_error")

    @property
    @if_available
    def vcov(self) -> pd.DataFrame:
        """The covariance of the estimates, of the kind chosen by `cov`."""
        return pd.DataFrame(self._fitted.vcov, self._fitted.index, self._fitted.index, copy=True)

    @property
    def loglik(self) -> float:
        """The log-likelihood, with every constant. It is NaN for a GEE or an `equation=`."""
        return float(self._fitted.maximum.loglik)

    @property
    def nobs(self) -> int | float:
        """The number of observations: the rows used, each counted by its weight."""
        total = self._fitted.problem.nobs
        return int(total) if total.is_integer() else total

    @property
    def df(self) -> int | float:
        """The number of parameters, without redundant columns. A curve has an effective number."""
        return self._fitted.df

    @property
    def error_df(self) -> float:
        """The degrees of freedom of its t and F tests; infinite for normal and χ² tests."""
        return self._fitted.error_df

    @property
    @if_available
    def aic(self) -> float:
        """2 df - 2 loglik."""
        self._fitted.problem.features.require(Operation.CRITERIA)
        return 2 * self.df - 2 * self.loglik

    @property
    @if_available
    def bic(self) -> float:
        """log(nobs) df - 2 loglik."""
        self._fitted.problem.features.require(Operation.CRITERIA)
        return math.log(self.nobs) * self.df - 2 * self.loglik

    @property
    def converged(self) -> bool:
        """Whether the supremum was reached, be it inside, at a boundary or at infinity."""
        return self._fitted.converged

    @property
    def status(self) -> str:
        """One of "converged", "boundary", "separation" and "unidentified", or else a failure:
        "max_steps", "stalled" or "not_finite"."""
        return self._fitted.status.label

    @property
    def steps(self) -> int:
        """The solver's steps on the whole data; with smooths, those of the outer search."""
        return int(self._fitted.maximum.steps)

    @property
    @if_available
    def rows(self) -> np.ndarray:
        """The positions in the data of the rows used, which are those without missing values."""
        problem = self._fitted.problem
        problem.require_rows("The list of rows")
        return np.arange(problem.size) if problem.positions is None else problem.positions.copy()

    @property
    @if_available
    def path(self) -> np.ndarray:
        """For an EM fit, the log-likelihood, less any penalty, at the start and after each step."""
        if self._fitted.maximum.path is None:
            raise ModelError(
                "Only a fit made with method='em' or 'plain_em' keeps its path; with smooths, only "
                "if their parameters are given and there is no constant dispersion."
            )
        return np.array(self._fitted.maximum.path[: self.steps + 1])

    @property
    def starts(self) -> pd.DataFrame:
        """The `loglik`, `status` and `steps` that each start led to."""
        loglik, status, steps = self._fitted.starts or (
            [self.loglik],
            [self._fitted.status],
            [self.steps],
        )
        return pd.DataFrame({"loglik": loglik, "status": labels_of(status), "steps": steps})

    @property
    def post_selection(self) -> bool:
        """Whether its terms were chosen on its own data, which its errors take no account of."""
        return self._fitted.selected is not None

    @property
    @if_available
    def log_marginal_likelihood(self) -> float:
        """Laplace's approximation, at the fit's smoothing parameters; higher is better.

        Any fit without a `Local` part has one. It is NaN unless the status is "converged".
        """
        from zijax.inference import evidence

        return evidence.of_fit(self._fitted)

    def simulate(
        self,
        n: int = 1,
        seed: int | None = None,
        *,
        data: TableLike | None = None,
        trials: NumbersOrName | None = None,
        random: str | None = None,
    ) -> np.ndarray:
        """An n × rows array of new responses, for the rows used or those of `data`.

        A pair's has a last axis of two. A series is drawn in time order, each row given the draws
        before it.

        Args:
            random: "population" (the default) draws new random effects, "conditional" draws them
                given the fitted data, and "zero" leaves them out.
        """
        from zijax.simulation import responses

        count = check_integer("n", n)
        return responses.simulate(self._fitted, count, resolve_seed(seed), data, trials, random)

    def membership(self) -> pd.DataFrame:
        """For each row used, the posterior probability of each source, given its response.

        The columns are the inflated parts and "family"; the index is `rows`.
        """
        from zijax.inference import mixture

        return mixture.membership(self._fitted)

    def information(self) -> mixture.Information:
        """The `complete`, `missing` and `observed` information matrices (Louis, 1982)."""
        from zijax.inference import mixture

        return mixture.information(self._fitted)

    def confint(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """Intervals by (part, term), with the columns `conf_low` and `conf_high`.

        Args:
            method: "wald", or "profile", which inverts the likelihood-ratio test. A profile
                interval is infinite on a side where the likelihood never falls far enough.
        """
        from zijax.inference import profile

        check_choice("method", method, ("wald", "profile"))
        fitted = self._fitted
        if method == "profile":
            ends = profile.profile_intervals(fitted, level)
        else:
            ends = fitted.coef[:, None] + np.outer(fitted.se, [-1, 1]) * critical_value(
                level, fitted.error_df
            )
        return pd.DataFrame(ends, fitted.index, ["conf_low", "conf_high"])

    def profile(self, part: str, term: str, values: NumbersLike | None = None) -> pd.DataFrame:
        """The greatest `loglik` with one coefficient held at each `value`.

        `deviance` is twice the fall from the fit's, rescaled if the fit has robust errors. With
        `firth=True` it is the penalized log-likelihood that is greatest, and that falls.
        """
        from zijax.inference import profile

        return profile.profile_curve(self._fitted, part, term, values)

    def ratios(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """exp(coef) and its `confint`, for parts with a log or logit link: rate and odds ratios."""
        self._fitted.require_converged("an interval")
        return natural.ratios(self._fitted, self.confint(level, method))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, with its Wald test and interval.

        The log of a standard deviation has no test. `lrt` tests whether a random effect is needed.
        """
        statistic = (self.coef / self.se).mask(is_log_scale(self._fitted.problem))
        tests = {
            "statistic": statistic,
            "p_value": two_sided_p(statistic.to_numpy(), self.error_df),
        }
        return pd.concat(
            [self.coef, self.se, pd.DataFrame(tests), self.confint(level)], axis=1
        ).reset_index()

    def summary(self) -> Summary:
        """A report to print, or to show in a notebook."""
        criteria = f"Log-likelihood: {self.loglik:.3f} on {round(self.df, 2)} parameters"
        if self._fitted.problem.features.allow(Operation.CRITERIA):
            criteria += f"    AIC: {self.aic:.2f}    BIC: {self.bic:.2f}"
        return summarize(self._fitted, self.tidy(), criteria)

    def bootstrap(
        self,
        replicates: int = 2000,
        seed: int | None = None,
        *,
        resample: str | None = None,
        cluster: LabelsOrName | None = None,
        method: str | None = None,
        smoothing: str | None = None,
        batch_size: int | None = None,
        progress: bool | None = None,
        mesh: MeshLike = None,
        checkpoint: str | os.PathLike | None = None,
        precision: str = "float64",
    ) -> Bootstrap:
        """Refit the model to resampled data.

        A streamed fit draws a Poisson number of copies of each row ("case", its default) or of each
        cluster. Its `cluster` is any column's name, `batch_size` is the number of replicates in a
        pass over the rows, and `mesh` shares the rows; by default as the fit did.

        Args:
            resample: "parametric" draws new responses from the fit, "case" draws rows and
                "cluster" whole clusters. The default is "cluster" if there are clusters, here
                or in the fit, and otherwise "parametric", or "case" with `equation=`. A survey's is
                "design", which draws the primary units within each stratum.
            cluster: a label for each row of the data, or the name of a column that the fit used.
            method: how to refit; by default, as the fit was made.
            smoothing: for s() and te(): "held" (the default) keeps the fit's smoothing parameters,
                and "chosen" chooses them again in each replicate, unless they were given.
            batch_size: how many replicates are vectorized together; by default, what suits the
                device and its memory. It does not change which data sets are drawn.
            progress: whether to show a bar; by default only in a terminal or a notebook.
            mesh: the devices that share the replicates, as in `zijax.fit`.
            checkpoint: for a streamed fit, a folder from which the same call resumes.
            precision: "float32" climbs in that type, and finishes each refit in float64. The same
                data sets are drawn.
        """
        from zijax.simulation.schemes import choose_scheme

        count = check_integer("replicates", replicates)
        if batch_size is not None:
            check_integer("batch_size", batch_size)
        check_flag("progress", progress, optional=True)
        self._fitted.problem.features.require(Operation.BOOTSTRAP)
        method = self._fitted.method if method is None else method
        if smoothing is not None:
            check_choice("smoothing", smoothing, ("held", "chosen"))
            if not self._fitted.problem.parameters.penalized.any():
                raise ModelError(
                    "Only a fit with s() or te() in a formula has smoothing parameters."
                )
        hold, devices = smoothing != "chosen", Devices.of(mesh)
        if self._fitted.problem.is_streamed:
            from zijax.results.pass_log import checkpoint_at
            from zijax.simulation.streamed_refits import StreamedRefits

            if precision != "float64":
                raise ModelError("A streamed fit's bootstrap is in float64. Leave out precision=.")
            refits = StreamedRefits.of(
                self._fitted, count, resample, cluster, method, hold, batch_size, progress, devices
            )
            resuming = checkpoint_at(
                checkpoint, refits.stream.reader.request.source, refits.stream.devices
            )
            return refits.bootstrap(seed, resuming)
        if checkpoint is not None:
            raise ModelError("checkpoint= applies to a streamed fit, and this one is in memory.")
        scheme = choose_scheme(self._fitted.problem, resample, cluster)
        seed = devices.gather(resolve_seed(seed))[0]
        options = method, hold, batch_size, progress, devices, precision
        return plugins.bootstrap_type()(self._fitted, count, seed, scheme, *options)

    def check(
        self,
        replicates: int = 999,
        seed: int | None = None,
        *,
        level: float = 0.95,
        progress: bool | None = None,
        random: str | None = None,
        outliers: bool = False,
        by: By | None = None,
        time: LabelsOrName | None = None,
        space: checks.Space | None = None,
    ) -> pd.DataFrame:
        """The number of zeros and the dispersion, against data simulated from the fit.

        The dispersion is the mean square of the Pearson residuals. `expected`, `low` and `high`
        are the simulations' median and central interval, which allow for the estimation of the
        coefficients. `p_value` is two-sided, but one-sided for the checks that arguments add.

        Args:
            random: "conditional" (the default) simulates given one draw of the random effects
                from their law given the data, and "population" draws new effects each time.
            outliers: adds the number of responses that lie beyond all their simulated values.
            by: a column of groups; adds a check that a group's residuals are not correlated.
            time: a column of times; adds the residuals' correlation between successive times,
                within the groups of `by` if that is given.
            space: a column for each coordinate; adds Moran's I of the residuals between each place
                and its six nearest neighbours.
        """
        from zijax.simulation import checks

        check_flag("progress", progress, optional=True)
        count, extras = (
            check_integer("replicates", replicates),
            checks.Extras(outliers, by, time, space),
        )
        return checks.check(
            self._fitted, count, resolve_seed(seed), level, progress, random, extras
        )

    def influence(
        self, part: str | None = None, *, by: By | None = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """How much each row used, or one copy of it, moves all coefficients or those of `part`.

        `cooks_distance` is Δ' V⁻¹ Δ / p, where Δ is one Newton step without the row and V the
        fit's covariance. `curvature` is the local influence of its weight, and `direction` its
        share in the most influential change of all weights (Cook, 1986).

        Args:
            by: a column of groups, each of which is left out in turn; with random effects, by
                default the outermost groups. The table then has a group's `size`, its
                `cooks_distance`, and the change in each coefficient without it.
        """
        from zijax.diagnostics import influence

        check_flag("progress", progress, optional=True)
        return influence.influence(self._fitted, part, by, progress)

    def r_squared(self, adjusted: bool = True) -> float:
        """The share of the deviance explained, for zero-inflated counts (Roemmele, 2019).

        It is 1 - (S - loglik + df + 0.5) / (S - B), where S is the saturated log-likelihood and B
        that of the family at the overall mean, both at the fitted dispersion.
        `adjusted=False` leaves out df + 0.5.
        """
        check_flag("adjusted", adjusted)
        return saturated.r_squared(self._fitted, adjusted)

    def cross_validate(
        self,
        folds: int = 10,
        seed: int | None = None,
        *,
        progress: bool | None = None,
        by: By | None = None,
    ) -> cross_validation.CrossValidation:
        """The mean log-likelihood of held-out observations. Clusters are held out whole.

        Args:
            by: a column of groups to hold out whole instead; with random effects, by default the
                outermost groups. A held-out group's own effects are integrated out.
        """
        from zijax.simulation import cross_validation

        check_flag("progress", progress, optional=True)
        return cross_validation.cross_validate(
            self._fitted, folds, resolve_seed(seed), progress, by
        )

    def with_data(self, data: TableLike, *, mesh: MeshLike = None) -> Self:
        """The same streamed fit, reading its rows from `data`, as a loaded one needs.

        It reads them once, and refuses them unless they are the rows that were fitted.

        Args:
            mesh: the devices that share the rows from now on, as in `zijax.fit`.
        """
        from zijax.streaming.stream import with_data

        return type(self)(with_data(self._fitted, data, Devices.of(mesh)))

    def save(self, path: str | os.PathLike, *, data: bool = True, groups: bool = True) -> None:
        """Write the fit to a file that `zijax.load` opens.

        Args:
            data: if False, the file holds no row. The loaded fit summarizes, tests coefficients
                and predicts new data, and refuses what needs the rows.
            groups: if False too, the file holds no label or effect of a random effect's groups.
        """
        from zijax.results import storage

        storage.save(self._fitted, path, data, groups)

    def __repr__(self) -> str:
        specification = self._fitted.problem.specification
        return (
            f"<Fit of {specification.response}: {specification.title}; {self.nobs} observations, "
            f"log-likelihood {self.loglik:.3f}, {self.status}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def fitted_of(fit: object) -> Fitted:
    if not isinstance(fit, BaseFit):
        raise ModelError(f"Expected a fit made by zijax.fit, not a {type(fit).__name__}.")
    return fit._fitted


def problem_of(fit: object) -> Problem:
    """Of a fit, a member of a pair, or a posterior."""
    return fit._problem if hasattr(fit, "_problem") else single_count_of(fit).problem


def single_count_of(fit: object) -> Fitted:
    """Of a fit, or of one member of a pair."""
    return fit._fitted if isinstance(fit, RowResults) else fitted_of(fit)
