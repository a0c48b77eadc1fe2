"""`python operations.py MODEL` tries each operation on one of `every_model`, and checks its result.

An operation that ran must agree with the plain fit, and must show that its argument had an effect.
"""

import faulthandler
import inspect
import sys
import tempfile
import traceback
import warnings
from functools import cached_property
from pathlib import Path
from unittest import mock

import harness
import jax
import numpy as np
import pandas as pd
from every_model import MODELS, PoissonLindley, draw_data
from numpy.testing import assert_allclose, assert_array_equal

import zijax as zj
from zijax import bayes
from zijax.inference import driving
from zijax.parallel.devices import Devices
from zijax.solvers import estimate

SHORT_ROWS = 256


class Trial:
    def __init__(self, model, folder):
        self.model, self.folder, self.data = model, Path(folder), draw_data()

    def fit_with(self, formula=None, data=None, **more):
        data = self.data if data is None else data
        return zj.fit(formula or self.model.formula, data, **self.model.options, **more)

    @cached_property
    def fit(self):
        return self.fit_with()

    @cached_property
    def slope(self):
        return self.fit.coef.index[0][0], "x"

    @cached_property
    def error(self):
        """Of the slope."""
        return (self.fit.refit() if self.fit.post_selection else self.fit).se[self.slope]

    @cached_property
    def for_many_fits(self):
        """With fewer rows, if each takes the sum of a series."""
        if self.fit._fitted.problem.law._is_closed_form:
            return self
        shorter = Trial(self.model, self.folder)
        shorter.data = self.data[:SHORT_ROWS]
        return shorter

    def assert_near(self, value, errors):
        assert abs(value - self.fit.coef[self.slope]) < errors * self.error, value

    def assert_same(self, other, tolerance=1e-4):
        assert other.converged
        self.assert_near(other.coef[self.slope], 10 * tolerance)
        assert_allclose(other.loglik, self.fit.loglik, atol=10 * tolerance)
        assert_allclose(other.se[self.slope], self.fit.se[self.slope], rtol=10 * tolerance)


def fit(trial):
    assert trial.fit.status == "converged", trial.fit.status
    assert trial.fit.coef[trial.slope] > 4 * trial.error > 0
    assert "x" in str(trial.fit.summary())


def weights(trial):
    copies = 1 + np.arange(len(trial.data)) % 2
    weighted = trial.fit_with(weights=copies)
    repeated = trial.fit_with(data=trial.data.loc[trial.data.index.repeat(copies)])
    assert weighted.nobs == repeated.nobs == copies.sum()
    assert_allclose(weighted.coef[trial.slope], repeated.coef[trial.slope], atol=0.02 * trial.error)
    assert_allclose(weighted.se[trial.slope], repeated.se[trial.slope], rtol=0.01)


def clusters(trial):
    clustered = trial.fit_with(cluster=trial.data["group"].to_numpy() // 2)
    trial.assert_near(clustered.coef[trial.slope], 0.05)
    if clustered.post_selection:  # the clusters are then for its refit
        clustered = clustered.refit()
    assert 1e-4 < abs(np.log(clustered.se[trial.slope] / trial.error)) < 0.7


def em(trial):
    spy = mock.Mock(wraps=estimate.expectation_maximization)
    with mock.patch.object(estimate, "expectation_maximization", spy):
        trial.assert_same(trial.fit_with(method="em"))
    assert spy.called


def predict(trial):
    fit, data = trial.fit, trial.data
    means = fit.predict()
    assert np.isfinite(means).all()
    assert_allclose(fit.predict(data)[fit.rows], means, rtol=1e-6)
    moved = fit.predict(data.assign(x=data.x + 1, group=-1 - data.group))
    assert np.nanmean(moved) > 1.05 * means.mean()
    low, high = (fit.predict(kind="quantile", at=level).mean() for level in (0.25, 0.9))
    assert low < means.mean() < high


def residuals(trial):
    first, again, other = (trial.fit.residuals("quantile", seed) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    for values in (first, trial.fit.residuals("pearson")):
        assert abs(values.mean()) < 0.2 and 0.75 < values.std() < 1.25


def simulate(trial):
    first, again, other = (trial.fit.simulate(50, seed) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert len(first) == 50 and not np.array_equal(first, other)
    assert_allclose(first.mean(), trial.fit.predict().mean(), rtol=0.08)


def bootstrap(trial):
    trial = trial.for_many_fits
    boot = trial.fit.bootstrap(40, seed=1, progress=False)
    assert len(boot.draws) == 40 and boot.failed == 0
    assert 0.6 < boot.se[trial.slope] / trial.error < 1.6


def study(trial):
    trial = trial.for_many_fits
    truth = zj.Scenario.from_fit(trial.fit)
    # So small a study would run on the host, and this column is the test of every fused batch.
    with mock.patch.object(driving, "HOST_BATCH_ROWS", 0):
        results = zj.study(truth, trial.fit.nobs, 30, seed=1, progress=False)
    row = results.summary().set_index(["part", "term"]).loc[trial.slope]
    trial.assert_near(row["truth"], 1e-6)
    assert row["failed"] == 0 and abs(row["bias"]) < 4 * row["bias_mcse"] and row["coverage"] > 0.75


def wald(trial):
    found = zj.wald_test(trial.fit, {trial.slope: 1}, 0.1)
    assert_allclose(found.statistic, ((trial.fit.coef[trial.slope] - 0.1) / trial.error) ** 2)


def lrt(trial):
    if "reml" in trial.model.options:  # restricted likelihoods need the same main part
        null = zj.fit(trial.model.formula, trial.data, inflate="~ 1", reml=True)
    else:
        null = trial.fit_with(trial.model.formula.replace("~ x", "~ 1"))
    found = zj.lrt(null, trial.fit)
    expected = 2 * (trial.fit.loglik - null.loglik)
    if "firth" in trial.model.options:  # both sides then have the full model's penalty
        expected = trial.fit.profile(*trial.slope, [0])["deviance"][0]
    assert_allclose(found.statistic, expected)
    assert found.p_value < 0.01


def save(trial):
    trial.fit.save(path := trial.folder / "fit.zijax")
    family = trial.model.options.get("family")
    own = isinstance(family, PoissonLindley | zj.core.PowerSeries)
    code = {k: v for k in ("penalty", "equation") if callable(v := trial.model.options.get(k))}
    loaded = zj.load(path, family=family if own else None, **code)
    pd.testing.assert_frame_equal(loaded.tidy(), trial.fit.tidy())
    assert str(loaded.summary()) == str(trial.fit.summary())
    assert_array_equal(loaded.predict(trial.data), trial.fit.predict(trial.data))


def streaming(trial):
    for k, rows in enumerate(np.array_split(np.arange(len(trial.data)), 2)):
        trial.data.iloc[rows].to_parquet(trial.folder / f"{k}.parquet")
    streamed = trial.fit_with(data=str(trial.folder / "*.parquet"))
    if streamed.post_selection:  # it has no standard errors, but its refit has
        assert_allclose(streamed.coef, trial.fit.coef, atol=1e-5)
        assert_allclose(streamed.refit().se[trial.slope], trial.error, rtol=1e-3)
    else:
        trial.assert_same(streamed)
    assert_allclose(streamed.residuals(), trial.fit.residuals(), atol=1e-3)


def sharding(trial):
    placed, share = [], Devices.share

    def watched(devices, rows):
        placed.append(share(devices, rows))
        return placed[-1]

    with mock.patch.object(Devices, "share", watched):
        shared = trial.fit_with(mesh=jax.devices())
    assert len(placed[0].weights.sharding.device_set) == 2
    trial.assert_same(shared)


def posterior(trial):
    if unknown := set(trial.model.options) - set(inspect.signature(bayes.fit).parameters):
        if unknown & {"constraints", "equation", "nonlinear"}:
            raise zj.ModelError(f"bayes.fit takes no {min(unknown)}=.")
        raise zj.ModelError(f"bayes.fit has priors= in place of {min(unknown)}=.")
    trial = trial.for_many_fits
    found = bayes.fit(
        trial.model.formula, trial.data, **trial.model.options,
        draws=150, warmup=150, chains=1, seed=1, progress=False,
    )  # fmt: skip
    trial.assert_near(found.coef[trial.slope], 0.6)
    assert 0.6 < found.se[trial.slope] / trial.error < 1.6


OPERATIONS = {
    "fit": fit,
    "weights": weights,
    "clusters": clusters,
    "EM": em,
    "predict": predict,
    "residuals": residuals,
    "simulate": simulate,
    "bootstrap": bootstrap,
    "study": study,
    "Wald test": wald,
    "ratio test": lrt,
    "save": save,
    "streaming": streaming,
    "sharding": sharding,
    "Bayes": posterior,
}


def outcome(operation, trial):
    """Only a `ModelError` is a refusal: these data and formulas are sound."""
    try:
        operation(trial)
    except zj.ModelError as error:
        return "refuses", str(error)
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[1:]
        trail = " > ".join(f"{Path(f.filename).name}:{f.lineno}" for f in (where[0], where[-1]))
        kind = "wrong" if isinstance(error, AssertionError) else "crashed"
        return kind, f"{type(error).__name__} at {trail}: {error}"[:600]
    return "works", ""


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    faulthandler.dump_traceback_later(900, exit=True)  # a loop that never ends is a crash too
    with tempfile.TemporaryDirectory() as scratch:
        one = Trial(MODELS[sys.argv[1]], scratch)
        names = sys.argv[2:] or OPERATIONS
        harness.report(cells={name: outcome(OPERATIONS[name], one) for name in names})
