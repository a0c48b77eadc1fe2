"""A posterior, as users see it."""

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zijax.bayes import criteria, export, storage, summaries
from zijax.bayes.bridge import BayesFactor, Evidence
from zijax.bayes.predictive import Predictive
from zijax.bayes.record import PosteriorRecord
from zijax.errors import ModelError, check_flag, warn
from zijax.hypotheses.nesting import require_same_rows
from zijax.inference.fitted import labelled
from zijax.problem.problem import Problem
from zijax.results.summary import Summary


class Posterior(Predictive):
    """Draws from a posterior, made by `zijax.bayes.fit` or `zijax.load`.

    Attributes:
        seed: gives these draws again, also when it was chosen at random.
    """

    def __init__(self, record: PosteriorRecord):
        self._record, self.seed = record, record.seed

    @property
    def _problem(self) -> Problem:
        return self._record.problem

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each (chain, draw), and a column for each (part, term)."""
        record = self._record
        counts = [range(record.chains), range(record.count // record.chains)]
        index = pd.MultiIndex.from_product(counts, names=["chain", "draw"])
        return pd.DataFrame(record.values, index, labelled(record.labels), copy=True)

    @property
    def coef(self) -> pd.Series:
        """The posterior means. Spreads and correlations are on their own scale, not in logs."""
        return self.draws.mean().rename("estimate")

    @property
    def se(self) -> pd.Series:
        """The posterior standard deviations."""
        return self.draws.std().rename("std_error")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return self.draws.cov()

    @property
    def nobs(self) -> float:
        """The rows used, each counted by its weight."""
        return self._problem.nobs

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return summaries.convergence(self._record)

    @property
    def _sampler_notes(self) -> list[str]:
        return summaries.sampler_notes(self._record, self._convergence)

    @property
    def converged(self) -> bool:
        """Whether no diagnostic of the sampler gives a warning."""
        return not self._sampler_notes

    @property
    def divergences(self) -> int:
        """How many of NUTS's draws ended in a divergence."""
        return int(np.sum(self._record.statistics.get("diverging", 0)))

    @property
    def priors(self) -> pd.Series:
        """In words."""
        return pd.Series(self._record.priors, labelled(self._record.labels), name="prior")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, standard deviation, central interval, `r_hat` and `ess`."""
        table = pd.DataFrame(
            summaries.described(self._record.values, level), self._convergence.index
        )
        return pd.concat([table, self._convergence], axis=1).reset_index()

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Central credible intervals."""
        return self.tidy(level).set_index(["part", "term"])[["conf_low", "conf_high"]]

    def summary(self) -> Summary:
        """A report with the priors and the diagnostics, to print or to show in a notebook."""
        return summaries.summary(self._record, self.tidy(), self._sampler_notes)

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Every latent value: those of groups, areas, factors and true covariates."""
        tables = [
            pd.DataFrame(
                {"group": group, "effect": effect, "level": labels}
                | summaries.described(draws, level)
            )
            for group, effect, labels, draws in self._record.levels()
        ]
        if not tables:
            raise ModelError("This model has no latent values.")
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        return criteria.pointwise(self._record)

    def criteria(self) -> pd.Series:
        """`waic`, `dic` and `ebic`, of which lower is better; `lpml`, of which higher is; and the
        effective numbers of parameters `p_waic` and `p_dic`. All are given the latent values."""
        return criteria.criteria(self._record, self._pointwise)

    def influence(self) -> pd.DataFrame:
        """For each row, or one copy of it: its `cpo`; the Kullback-Leibler divergence `kl` from the
        posterior to that without it; and the `calibration`, the bias of a coin as far from fair."""
        return criteria.influence(self._pointwise)

    def to_arviz(self, log_likelihood: bool = True) -> Any:
        """ArviZ's data: a variable for each part and each latent effect, with named dimensions.

        The log-likelihood has an entry for each observation that the weights stand for.
        """
        check_flag("log_likelihood", log_likelihood)
        return export.to_arviz(self._record, log_likelihood)

    def loo(self) -> Any:
        """ArviZ's leave-one-out estimate, by Pareto-smoothed importance sampling, with each k."""
        if self._record.method == "prior":
            raise ModelError("These are draws from the prior, which has not met the responses.")
        return export.arviz().loo(self.to_arviz(), pointwise=True)

    def log_marginal_likelihood(self) -> Evidence:
        """By bridge sampling: its `estimate`, and the Monte Carlo `std_error` of that."""
        if self._record.evidence is None:
            raise ModelError(
                "A marginal likelihood needs enough NUTS draws, and no Spatial, LatentFactors, "
                "MeasurementError or PowerPrior. Compare such fits by loo() or criteria()."
            )
        found = self._record.evidence()
        if not (found.std_error < 0.25 and self.converged):
            warn("This marginal likelihood is unreliable, and so is its error. Take more draws.")
        return found

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws, with the data that they used, to a file that `zijax.load` opens."""
        storage.save(self._record, path)

    def __repr__(self) -> str:
        specification = self._problem.specification
        count = self._record.count
        return f"<Posterior of {specification.response}: {specification.title}; {count} draws>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def bayes_factor(first: Posterior, second: Posterior) -> BayesFactor:
    """In favour of `first`. For inflation, give the fit with it and then the fit without.

    It depends on the priors of the parameters that only one model has, however much data there are.
    """
    if not (isinstance(first, Posterior) and isinstance(second, Posterior)):
        raise ModelError("bayes_factor takes two fits made by zijax.bayes.fit.")
    require_same_rows({"first": first._problem, "second": second._problem})
    one, other = first.log_marginal_likelihood(), second.log_marginal_likelihood()
    log = one.estimate - other.estimate
    with np.errstate(over="ignore"):
        return BayesFactor(float(np.exp(log)), log, float(np.hypot(one.std_error, other.std_error)))
