"""Users' own estimators, procedures, and analyses that take an ordinary fit."""

import os
import signal
import time
import warnings
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import random
from numpy.testing import assert_allclose
from scipy import stats

import zijax as zj

COUNTS = zj.Scenario(
    "y ~ x",
    inflate="~ 1",
    coef={"main": [1, 0.5], "zero": [-2.5]},
    parameters={"scale": 2.0},
    covariates=lambda key, n: {"x": random.normal(key, (n,))},
)
MEAN = {"mean": zj.Estimand(truth=3.0)}


def run(analyses, replicates=6, estimands=MEAN, **options):
    return zj.study(COUNTS, 50, replicates, 1, analyses=analyses, estimands=estimands, **options)


def estimates(results, analysis, columns="estimate"):
    return results.replicates("estimands").query("analysis == @analysis")[columns].to_numpy()


def sample_mean(key, data):
    y = data["y"]
    return {"mean": {"estimate": y.mean(), "std_error": y.std(ddof=1) / 50**0.5, "df": 49}}


def test_jax_and_python_estimators_get_the_same_data_and_keys_of_their_own():
    def t_test(data):
        test = stats.ttest_1samp(data["y"], 2.8)
        low, high = test.confidence_interval()
        data["y"] = 0  # which no other estimator may see
        return {"mean": {"estimate": 0, "conf_low": low, "conf_high": high, "p_value": test.pvalue}}

    def noise(key, data, parameters):
        return {"mean": parameters["scale"] * random.uniform(key) + 0 * data["x"][0]}

    analyses = {
        "jax": zj.JaxEstimator(sample_mean),
        "scipy": zj.PythonEstimator(t_test),
        "pandas": zj.PythonEstimator(lambda data, rng: {"mean": (data["y"].mean(), rng.uniform())}),
        "noise": zj.JaxEstimator(noise),
        "other": zj.JaxEstimator(noise),
    }
    with ThreadPoolExecutor(2) as pool:
        results = run(analyses, executor=pool)
        fewer = run({name: analyses[name] for name in ("other", "pandas")}, executor=pool)
    means = [results.data(k)["y"].mean() for k in range(6)]
    assert_allclose([estimates(results, "jax"), estimates(results, "pandas")], [means, means])
    ends = ["conf_low", "conf_high"]
    assert_allclose(estimates(results, "jax", ends), estimates(results, "scipy", ends))
    draws = np.r_[estimates(results, "noise"), estimates(results, "other")]
    assert len(set(draws)) == 12 and 1 < draws.max() < 2
    assert_allclose(estimates(fewer, "other"), estimates(results, "other"))
    errors = [estimates(own, "pandas", "std_error") for own in (fewer, results)]
    assert_allclose(*errors)
    p_values = [stats.ttest_1samp(results.data(k)["y"], 2.8).pvalue for k in range(6)]
    rejections = results.estimands().set_index("analysis")["rejection"]
    assert rejections["scipy"] == np.mean(np.array(p_values) <= 0.05) and rejections["jax"] == 1


def test_an_estimator_can_start_from_a_fit_and_report_failure():
    def shrunk(key, data, fits):
        slope = fits["zip"].coef["main"][1]
        return {"slope": jnp.where(slope > 0.55, jnp.nan, slope / 2), "converged": slope > 0.45}

    analyses = {"zip": zj.Analysis("y ~ x"), "half": zj.JaxEstimator(shrunk)}
    with pytest.warns(zj.FitWarning, match=r"'half' \(test_estimators.py, line \d+\)") as caught:
        results = run(analyses, 30, {"slope": ("main", "x")})
    slopes, table = estimates(results, "zip"), results.estimands().set_index("analysis")
    usable = (slopes > 0.45) & (slopes <= 0.55)
    assert "gave NaN" in str(caught[0].message) and table["failed"].tolist() == [0, np.sum(~usable)]
    assert table.loc["half", "mean"] == pytest.approx(slopes[usable].mean() / 2)


def troubled(data, rng):
    kind = int(rng.integers(5))
    if kind == 0:
        raise np.linalg.LinAlgError("singular")
    if kind == 1:
        warnings.warn("shaky", RuntimeWarning, stacklevel=1)
    if kind == 2:
        time.sleep(3)
    return {"mean": np.ones(2) if kind == 3 else float(kind)}


def test_errors_warnings_and_timeouts_stay_with_their_replicates(tmp_path):
    analyses = {"troubled": zj.PythonEstimator(troubled, timeout=0.5)}
    with ThreadPoolExecutor(8) as pool, pytest.warns(zj.FitWarning, match="failed.*commonest"):
        results = run(analyses, 20, executor=pool, checkpoint=tmp_path)
    messages, row = results.messages(), results.estimands().iloc[0]
    pd.testing.assert_frame_equal(zj.load(tmp_path).messages(), messages)
    kinds, values = messages.groupby("kind")["replicate"].agg(list), estimates(results, "troubled")
    assert kinds["warning"] == np.flatnonzero(values == 1).tolist()
    assert sorted(kinds["error"] + kinds["timeout"]) == np.flatnonzero(np.isnan(values)).tolist()
    assert row[["errors", "timeouts", "warned"]].tolist() == [
        *kinds[["error", "timeout", "warning"]].map(len)
    ]
    texts = " ".join(messages["message"])
    line = troubled.__code__.co_firstlineno + 3
    assert f"LinAlgError (test_estimators.py, line {line}): singular" in texts
    assert "RuntimeWarning: shaky" in texts and "an array of shape (2,)" in texts


@pytest.mark.slow
def test_a_process_that_dies_or_hangs_costs_only_its_replicate():
    firsts = [COUNTS.simulate(50, 1, k)["x"][0] for k in range(4)]

    def fragile(data):
        if data["x"][0] == firsts[1]:
            os._exit(1)
        if data["x"][0] == firsts[2]:  # as in compiled code, no alarm gets through
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
        if data["x"][0] in firsts[2:]:
            time.sleep(60)
        return {"mean": (np.random.uniform(), float(os.getpid()))}

    analyses = {"fragile": zj.PythonEstimator(fragile, timeout=0.5)}
    with pytest.warns(zj.FitWarning, match="3 of 6 fits"):
        results = run(analyses, executor=2)
    assert results.messages()["kind"].tolist() == ["error", "timeout", "timeout"]
    assert os.getpid() not in estimates(results, "fragile", "std_error")

    class Broken(Executor):
        def submit(self, *_):
            raise BrokenExecutor("the cluster is gone")

    with pytest.warns(zj.FitWarning, match="executor broke"):
        again = run(analyses, 1, executor=Broken())
    assert estimates(again, "fragile")[0] == estimates(results, "fragile")[0]


def test_procedures_follow_their_test_or_criterion():
    def cautious(found):
        return "by aic" if found.estimate["by aic", "slope"] > 0.5 else None

    analyses = {
        "poisson": zj.Analysis("y ~ x"),
        "zip": zj.Analysis("y ~ x | 1"),
        "pretest": zj.Procedure.pretest("zeros", if_rejected="zip", otherwise="poisson", level=0.9),
        "by aic": zj.Procedure.best(["poisson", "zip"]),
        "own": zj.Procedure(cautious, ["by aic"]),
    }
    with pytest.warns(zj.FitWarning, match="fits of 'own' failed"):
        results = run(
            analyses, 12, {"slope": ("main", "x")}, tests={"zeros": zj.PlannedTest.score("poisson")}
        )
    expected = {"pretest": [], "by aic": []}
    with warnings.catch_warnings(action="ignore"):
        for data in map(results.data, range(12)):
            plain, inflated = zj.fit("y ~ x", data), zj.fit("y ~ x | 1", data)
            expected["pretest"].append(inflated if zj.score_test(plain).p_value <= 0.1 else plain)
            expected["by aic"].append(inflated if inflated.aic < plain.aic else plain)
    shares = results.choices().query("analysis == 'zip'").set_index("procedure")["chosen"]
    for name, fits in expected.items():
        wanted = [[fit.coef["main", "x"], fit.se["main", "x"]] for fit in fits]
        assert_allclose(estimates(results, name, ["estimate", "std_error"]), wanted, rtol=1e-4)
        assert 0 < shares[name] == np.mean([len(fit.coef) == 3 for fit in fits]) < 1
    best = estimates(results, "by aic")
    assert_allclose(estimates(results, "own"), np.where(best > 0.5, best, np.nan))


@pytest.mark.filterwarnings("ignore:The last point")
@pytest.mark.slow
def test_a_penalized_analysis_has_selection_rates():
    def covariates(key, n):
        return dict(zip("abcd", random.normal(key, (4, n)), strict=True))

    formula = "y ~ a + b + c + d"
    scenario = zj.Scenario(formula, coef={"main": [1, 0.5, 0.1, 0, 0]}, covariates=covariates)
    tuning = zj.Tuning("bic", points=12)
    analyses = {"lasso": zj.Analysis(formula, penalty="lasso", tune=tuning)}
    results = zj.study(
        scenario, 60, 8, 1, analyses=analyses, estimands={"mean": zj.Estimand.mean()}
    )
    fits = [zj.fit(formula, results.data(k), penalty="lasso", tune=tuning) for k in range(8)]
    kept = np.array([fit.coef != 0 for fit in fits])
    assert_allclose(results.replicates()["estimate"], np.ravel([f.coef for f in fits], "F"))
    assert_allclose(results.summary()["selected"], kept.mean(axis=0))
    assert_allclose(estimates(results, "lasso"), [fit.predict().mean() for fit in fits])
    exact = np.all(kept == [1, 1, 1, 0, 0], axis=1).mean()
    rates = results.selected()[["true_positive", "false_positive", "exact"]].iloc[0]
    assert_allclose(rates, [kept[:, 1:3].mean(), kept[:, 3:].mean(), exact])
    assert 0.5 < rates.iloc[0] < 1


@pytest.mark.slow
def test_any_kind_of_errors_can_be_studied():
    analyses = {cov: zj.Analysis("y ~ x", cov=cov) for cov in ("hc1", "robust")}
    results = run(analyses, 3, {"slope": zj.Estimand.slope("x")}, tests="x = 0.5")
    fit = zj.fit("y ~ x", results.data(2), cov="hc1")
    rows = results.replicates().query("replicate == 2 and analysis == 'hc1'")
    assert_allclose(rows["std_error"], fit.se)
    assert_allclose(rows["truth"], [1, 0.5])
    assert results.replicates("tests")["p_value"][2] == zj.wald_test(fit, "x = 0.5").p_value
    assert_allclose(estimates(results, "hc1"), estimates(results, "robust"), rtol=1e-6)
    added = np.subtract(*(estimates(results, cov, "std_error")[2] ** 2 for cov in analyses))
    assert added == pytest.approx(fit.effects()["std_error"].iloc[0] ** 2 * 2 / 50, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: zj.JaxEstimator(lambda data: 0), r"line \d+\) must take \(key, data\)"),
        (lambda: zj.PythonEstimator(len, timeout=0), "positive number of seconds"),
        (lambda: run({"f": sample_mean}), "Wrap a function"),
        (lambda: run(zj.JaxEstimator(sample_mean), estimands=None), "names none"),
        (lambda: run(zj.JaxEstimator(sample_mean), executor=2), "there is none"),
        (lambda: run(zj.JaxEstimator(sample_mean), tests="x = 0"), "needs an Analysis"),
        (lambda: run(zj.JaxEstimator(sample_mean), intervals="profile"), "compiled batch"),
        (
            lambda: run(zj.JaxEstimator(lambda k, d: d["y"].mean())),
            r"line \d+\) must return a dict",
        ),
        (lambda: run(zj.JaxEstimator(lambda k, d: {"mean": d["y"]})), r"line \d+\).*shape \(50,\)"),
        (lambda: run(zj.JaxEstimator(lambda k, d: {"means": 1})), "reports 'means'"),
        (
            lambda: run(zj.JaxEstimator(lambda k, d: {"mean": stats.trim_mean(d["y"], 0.1)})),
            "SciPy",
        ),
        (lambda: run({"p": zj.Procedure.best(["later"])}), "come before it"),
        (lambda: run(zj.Analysis("y ~ x", penalty="lasso"), tests="x = 0"), "no standard errors"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(zj.ModelError, match=message):
        make()


def _told(entry, kind):
    """The estimator gives `entry(odd)`, where `odd` holds in some of the replicates."""
    if kind == "jax":
        estimator, options = zj.JaxEstimator(lambda key, d: {"mean": entry(d["x"][0] > 0)}), {}
    else:
        estimator = zj.PythonEstimator(lambda d: {"mean": entry(d["x"][0] > 0)})
        options = {"executor": ThreadPoolExecutor(1)}
    results = run({"own": estimator}, 12, **options)
    return results, sum(results.data(k)["x"][0] > 0 for k in range(12))


@pytest.mark.parametrize("kind", ["jax", "python"])
@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("std_error", np.nan, "no standard error"),
        ("std_error", -1.0, "a negative standard error"),
        ("df", np.nan, "a df that is NaN"),
        ("conf_low", np.nan, "an interval that is NaN"),
        ("conf_low", 9.0, "or reversed"),
        ("p_value", np.nan, "a p-value"),
        ("p_value", 7.0, "a p-value"),
    ],
)
def test_what_an_estimator_cannot_mean_is_counted_and_left_out(kind, field, value, words):
    usual = {"estimate": 3.5, "std_error": 2.0, "df": 5.0}
    usual |= {"conf_low": {"conf_low": 3.2, "conf_high": 4.0}, "p_value": {field: 0.01}}.get(
        field, {}
    )
    with pytest.warns(zj.FitWarning, match=words) as caught:
        results, odd = _told(lambda odd: usual | {field: jnp.where(odd, value, usual[field])}, kind)
    row = results.estimands().iloc[0]
    assert 0 < odd < 12 and f"in {odd} of 12" in str(caught[0].message)
    assert (row["mean"], row["mean_se"], row["failed"]) == (3.5, 2, 0)
    assert row["missing"] == odd * (field != "p_value")
    assert row["coverage"] == (field != "conf_low")
    assert row["rejection"] == (field in ("conf_low", "p_value"))
    assert ("Missing" in str(results.table())) == (field != "p_value")
    assert "Missing" not in str(results.table(measures="bias"))


def test_an_infinite_estimate_is_undetermined():
    results, odd = _told(lambda odd: (jnp.where(odd, jnp.inf, 3.0), 2.0), "jax")
    row = results.estimands().iloc[0]
    assert (row["undetermined"], row["coverage"], row["rejection"]) == (odd, 1, 0)
    assert "Undetermined" in str(results.table())
    bare, _ = _told(lambda odd: jnp.where(odd, jnp.inf, 3.0), "jax")
    assert bare.estimands()["undetermined"].item() == odd
    assert "Missing" not in str(bare.table())


def test_a_coefficient_on_a_bound_has_no_interval():
    bounded = zj.Analysis("y ~ x | 1", constraints="x <= 0.5")
    with pytest.warns(zj.FitWarning, match=r"x \(main\) but no standard error"):
        results = run(bounded, 8, {"slope": ("main", "x")})
    on_bound = np.isclose(estimates(results, "model"), 0.5).sum()
    rows = results.summary().query("term == 'x'"), results.estimands()
    assert 0 < on_bound < 8 and [own["missing"].item() for own in rows] == [on_bound] * 2
    assert rows[0]["mean_se"].item() == pytest.approx(rows[1]["mean_se"].item())


def _ridge(coef):
    return 20 * coef["main", "x"] ** 2


_SKEWED = zj.core.Link(
    predictor=lambda p: jnp.log(p**0.5 / (1 - p**0.5)),
    mean=lambda eta: (1 + jnp.exp(-eta)) ** -2,
    name="power logit",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + b * x", {"nonlinear": {"a": 1, "b": 0.1}}),
        ("y ~ x", {"constraints": "x = Intercept"}),
        ("y ~ x", {"equation": lambda row: (row.y - row.mean) / jnp.sqrt(row.mean)}),
        ("y ~ x", {"penalty": _ridge}),
        ("y ~ x | 1", {"zero_link": _SKEWED}),
    ],
)
def test_a_model_of_ones_own_is_studied_as_it_is_fitted(formula, options):
    estimands = {"mean": zj.Estimand.mean({"x": 1})}
    results = zj.study(
        COUNTS, 400, 1, 1, analyses=zj.Analysis(formula, **options), estimands=estimands
    )
    fit = zj.fit(formula, results.data(0), **options)
    assert_allclose(results.summary()[["mean", "mean_se"]], np.c_[fit.coef, fit.se], rtol=1e-5)
    wanted = fit.margins({"x": 1})[["estimate", "std_error"]]
    assert_allclose(results.estimands()[["mean", "mean_se"]], wanted, rtol=1e-5)


def test_a_mask_is_named_as_the_fault():
    with pytest.raises(zj.ModelError, match=r"test_estimators\.py.*In place of y\[mask\]"):
        run({"own": zj.JaxEstimator(lambda key, d: {"mean": d["y"][d["x"] > 0].mean()})})


def test_an_error_in_a_worker_names_the_file():
    with pytest.warns(zj.FitWarning):
        results = run({"own": zj.PythonEstimator(lambda d: 1 / 0)}, 1, executor=1)
    assert "ZeroDivisionError (test_estimators.py, line" in results.messages()["message"].item()
