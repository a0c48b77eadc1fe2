"""One model, fitted to several imputed data sets."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import overload

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_level, held_warnings, warn
from zijax.inference import natural
from zijax.inference.inputs import Grid, Setting
from zijax.means.result import Means
from zijax.registry import Fit
from zijax.reporting import rubin
from zijax.reporting.curves import curve_terms
from zijax.reporting.pooled_frames import pool_frames, warn_of_lost
from zijax.reporting.pooled_means import pool_means
from zijax.reporting.same_model import require_same_model, warn_of_learned_terms
from zijax.results.report import heading_of, is_log_scale
from zijax.results.summary import Section, Summary, coefficient_rows, render

_HEADINGS = ("", "Estimate", "Std. error", "df", "FMI", "t value", "Pr(>|t|)", "")


def _missing_cells(df: float, fmi: float) -> tuple[str, str]:
    return ("-", "-") if math.isnan(df) else (f"{df:.1f}" if df < 1e6 else ">1e6", f"{fmi:.3f}")


class Pooled:
    """The result of `zijax.pool` for fits. The coefficients of curves are left out."""

    def __init__(self, fits: Sequence[Fit], df: float | None):
        all_fitted = [fit._fitted for fit in fits]
        require_same_model(all_fitted)
        for number, fitted in enumerate(all_fitted, 1):
            fitted.require_errors("pooling")
            if not fitted.converged:
                raise ModelError(
                    f"Fit {number} did not converge (status {fitted.status.label!r}). Mend it: to "
                    "leave it out could bias the others."
                )
        warn_of_learned_terms(all_fitted)
        self._fits = list(fits)
        self._complete_df = min(fit.error_df for fit in fits) if df is None else df
        self._kept = [~fit.coef.index.isin(list(curve_terms(fit._fitted.problem))) for fit in fits]
        pairs = list(zip(all_fitted, self._kept, strict=True))
        self._estimates = np.array([fitted.coef[kept] for fitted, kept in pairs])
        errors = np.array([fitted.se[kept] for fitted, kept in pairs])
        found = rubin.combine(self._estimates, errors, self._complete_df)
        is_fixed = all_fitted[0].problem.parameters.fixed[self._kept[0]]
        self._combined = found._replace(
            estimate=np.where(is_fixed, self._estimates[0], found.estimate)
        )
        warn_of_lost(self._estimates, self._combined.estimate)

    @property
    def _index(self) -> pd.MultiIndex:
        return self._fits[0]._fitted.index[self._kept[0]].remove_unused_levels()

    @property
    def imputations(self) -> int:
        """How many fits were pooled."""
        return len(self._fits)

    @property
    def nobs(self) -> int | float:
        """The number of observations; their mean, if the fits differ in it."""
        counts = [fit.nobs for fit in self._fits]
        return counts[0] if len(set(counts)) == 1 else sum(counts) / len(counts)

    @property
    def coef(self) -> pd.Series:
        """The mean of the fits' estimates, by (part, term)."""
        return pd.Series(self._combined.estimate, self._index, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors, which hold the variance between the imputations too."""
        return pd.Series(self._combined.std_error, self._index, name="std_error", copy=True)

    @property
    def vcov(self) -> pd.DataFrame:
        """The mean covariance, plus 1 + 1/m times the covariance of the m estimates."""
        pairs = zip(self._fits, self._kept, strict=True)
        within = np.array([fit._fitted.vcov[np.ix_(kept, kept)] for fit, kept in pairs])
        total = rubin.total_covariance(self._estimates, within)
        return pd.DataFrame(total, self._index, self._index)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.tidy`, by Student's t on each row's `df`.

        `riv` is the relative increase in variance that the missing values cause, and `fmi` the
        fraction of missing information.
        """
        untested = is_log_scale(self._fits[0]._fitted.problem)[self._kept[0]]
        columns = self._combined.columns(check_level(level), np.where(untested, np.nan, 0))
        return pd.DataFrame(columns, self._index).reset_index()

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals by (part, term), with the columns `conf_low` and `conf_high`."""
        return self.tidy(level)[["conf_low", "conf_high"]].set_axis(self._index)

    def ratios(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.ratios`: the pooled coefficients and their intervals, exponentiated."""
        first = self._fits[0]
        meanings = natural.ratios(first._fitted, first.confint())[["meaning"]]
        with np.errstate(over="ignore"):
            values = pd.concat([self.coef, self.confint(level)], axis=1).apply(np.exp)
        return meanings.join(values, how="inner")

    def _of_each(self, method: str, arguments: Mapping[str, object]) -> list:
        """Each fit's result. What several of them warn of is said once."""
        # An iterator would serve only the first fit.
        given = {k: list(v) if isinstance(v, Iterator) else v for k, v in arguments.items()}
        with held_warnings() as held:
            results = [getattr(fit, method)(**given) for fit in self._fits]
        for message in dict.fromkeys(held):
            warn(message)
        return results

    def _pooled(self, method: str, level: float, **arguments: object) -> pd.DataFrame:
        if arguments.get("joint"):
            raise ModelError("joint=True gives tests without estimates, which cannot be pooled.")
        return pool_frames(self._of_each(method, arguments), self._complete_df, check_level(level))

    def effects(
        self,
        variables: str | Iterable[str] | None = None,
        kind: str | None = None,
        *,
        level: float = 0.95,
        **options: object,
    ) -> pd.DataFrame:
        """Each fit's `Fit.effects`, over its own imputed rows, pooled. It takes their options."""
        return self._pooled("effects", level, variables=variables, kind=kind, **options)

    def contrast(
        self,
        before: Setting,
        after: Setting,
        kind: str | None = None,
        *,
        level: float = 0.95,
        **options: object,
    ) -> pd.DataFrame:
        """Each fit's `Fit.contrast`, pooled."""
        return self._pooled("contrast", level, before=before, after=after, kind=kind, **options)

    def margins(
        self,
        values: Grid | None = None,
        kind: str = "mean",
        *,
        level: float = 0.95,
        **options: object,
    ) -> pd.DataFrame:
        """Each fit's `Fit.margins`, pooled. The intervals are symmetric around the estimates."""
        return self._pooled("margins", level, values=values, kind=kind, **options)

    def means(
        self,
        variables: str | Iterable[str] | None = None,
        kind: str | None = None,
        **options: object,
    ) -> Means:
        """Each fit's `Fit.means`, pooled. The contrasts of the result are pooled too."""
        arguments = {"variables": variables, "kind": kind, **options}
        return pool_means(self._of_each("means", arguments), self._complete_df)

    def summary(self) -> Summary:
        """A report to print, or to show in a notebook."""
        fitted, sections = self._fits[0]._fitted, []
        problem = fitted.problem
        for part, table in self.tidy().groupby("part", sort=False):
            rows = [
                (*row[:3], *_missing_cells(df, fmi), *row[3:])
                for row, df, fmi in zip(
                    coefficient_rows(table), table["df"], table["fmi"], strict=True
                )
            ]
            sections.append(Section(heading_of(problem, str(part)), rows, "", _HEADINGS))
        curves = ", ".join(dict.fromkeys(curve_terms(problem).values()))
        complete = "infinite" if self._complete_df == math.inf else f"{self._complete_df:g}"
        head = [
            problem.specification.title,
            f"Response: {problem.specification.response}",
            f"Observations: {self.nobs:,.12g}, in each of {self.imputations} imputations",
        ]
        foot = [
            *[f"Smooth terms, whose coefficients are not pooled: {curves}"] * bool(curves),
            f"Standard errors: {fitted.error_words}, pooled by Rubin's rules",
            f"Complete-data degrees of freedom: {complete}",
            "FMI is the fraction of missing information.",
            *([fitted.selected.note] if fitted.selected else []),
        ]
        return render(head, sections or [Section("No pooled coefficients", [])], foot)

    def __repr__(self) -> str:
        specification = self._fits[0]._fitted.problem.specification
        return (
            f"<Pooled fit of {specification.response}: {specification.title}; "
            f"{self.imputations} imputations>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@overload
def pool(fits: Iterable[Fit], *, df: float | None = None) -> Pooled: ...


@overload
def pool(fits: Iterable[Means], *, df: float | None = None) -> Means: ...


@overload
def pool(
    fits: Iterable[pd.DataFrame], *, df: float | None = None, level: float | None = None
) -> pd.DataFrame: ...


def pool(
    fits: Iterable[Fit] | Iterable[Means] | Iterable[pd.DataFrame],
    *,
    df: float | None = None,
    level: float | None = None,
) -> Pooled | Means | pd.DataFrame:
    """Combine the results from several imputed data sets, by Rubin's rules.

    Args:
        fits: one result for each data set. Fits of one model give a `Pooled`, and `Means` give
            `Means`. Frames with label columns, `estimate` and `std_error`, as `Fit.effects` makes
            them, give such a frame.
        df: the degrees of freedom that complete data would have (Barnard and Rubin, 1999). By
            default they are the fits' `error_df`. For frames they are those of a column `df`, or
            else infinite.
        level: of the intervals of pooled frames; by default 0.95.
    """
    is_single = isinstance(fits, pd.DataFrame | Mapping | str) or not isinstance(fits, Iterable)
    if is_single or len(results := list(fits)) < 2:
        raise ModelError("pool takes a list of two or more results, one for each imputed data set.")
    if df is not None and (isinstance(df, bool) or not isinstance(df, Real) or not df > 0):
        raise ModelError(f"df must be a positive number, not {df!r}.")
    if len(frames := [own for own in results if isinstance(own, pd.DataFrame)]) == len(results):
        return pool_frames(frames, df, check_level(0.95 if level is None else level))
    if len(all_fits := [own for own in results if isinstance(own, Fit)]) == len(results):
        if level is not None:
            raise ModelError("For fits, give level= to the methods of the result, such as tidy().")
        return Pooled(all_fits, df)
    if len(means := [own for own in results if isinstance(own, Means)]) == len(results):
        if level is not None:
            raise ModelError("Means keep their own level. Give level= to means().")
        return pool_means(means, df)
    kinds = " and ".join(dict.fromkeys(type(own).__name__ for own in results))
    raise ModelError(
        f"pool takes all fits, all means or all frames, not {kinds}. To pool posteriors, join "
        "their draws."
    )
