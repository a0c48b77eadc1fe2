"""Monte Carlo studies. A replicate must be what the frame-level functions make of its data."""

import brute
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from batch_drivers import fused_batches
from checks import assert_follows
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit, logit

import zijax as zj
from zijax.studies import monte_carlo as mc

planned = zj.PlannedTest
quiet = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


def normal(key, n):
    return dict(zip("xz", jax.random.normal(key, (2, n)), strict=True))


def zip_scenario(slope=0.4, **options):
    coef = {"main": [1, slope], "zero": {"z": 1, "Intercept": -0.7}}
    return zj.Scenario(brute.FORMULA, coef=coef, **{"covariates": normal} | options)


def run(scenario, *arguments, **options):
    return zj.study(scenario, *arguments, progress=False, **options)


@pytest.fixture(scope="module")
def plain():
    return run(zip_scenario(), 400, 2000, 1, grid={("main", "x"): [0, 0.4]})


@pytest.mark.slow
def test_a_replicate_is_the_fit_of_its_data(plain):
    data = plain.data(1234, at={("main", "x"): 0.4})
    pd.testing.assert_frame_equal(data, zip_scenario().simulate(400, seed=1, replicate=1234))
    rows = plain.replicates().query("replicate == 1234 and `main.x` == 0.4")
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    np.testing.assert_allclose(
        rows[columns], zj.fit(brute.FORMULA, data).tidy()[columns], rtol=1e-5
    )
    u = np.random.default_rng(0).uniform(size=400)
    below, mass = (f([1, 0.4, -0.7, 1], data, data["y"].to_numpy()) for f in (cdf_below, brute.pmf))
    assert stats.kstest(below + u * mass, "uniform").pvalue > 0.01


def cdf_below(coef, data, y):
    counts = np.arange(60)[:, None]
    return np.sum(brute.pmf(coef, data, counts) * (counts < y), axis=0)


@pytest.mark.slow
def test_the_summary_follows_from_the_replicates_and_from_theory(plain):
    summary = plain.summary().set_index(["main.x", "part", "term"])
    assert list(summary["truth"]) == [1, 0, -0.7, 1, 1, 0.4, -0.7, 1]
    for label, rows in plain.replicates().groupby(["main.x", "part", "term"]):
        row, errors = summary.loc[label], rows["estimate"] - rows["truth"]
        covered = (rows["conf_low"] <= rows["truth"]) & (rows["truth"] <= rows["conf_high"])
        expected = {
            "bias": errors.mean(),
            "bias_mcse": stats.sem(errors),
            "sd": errors.std(),
            "rmse": np.sqrt(np.mean(errors**2)),
            "mean_se": rows["std_error"].mean(),
            "coverage": covered.mean(),
            "width": np.mean(rows["conf_high"] - rows["conf_low"]),
            "median_bias": errors.median(),
            "robust_sd": stats.median_abs_deviation(errors, scale="normal"),
        }
        assert dict(row[list(expected)]) == pytest.approx(expected)
        assert abs(row["coverage"] - 0.95) < 3.5 * row["coverage_mcse"]
    assert summary.loc[(0, "main", "x"), "rejection"] == pytest.approx(0.05, abs=0.016)


@pytest.mark.parametrize("name", ["mean", "spread", "root_mean_square", "median", "robust_spread"])
def test_monte_carlo_errors_are_the_spread_between_studies(name):
    studies = np.random.default_rng(1).standard_t(8, (1000, 500)) + 0.3
    values, errors = np.transpose([getattr(mc, name)(draws) for draws in studies])
    assert errors.mean() == pytest.approx(values.std(), rel=0.08)


@fused_batches()
def test_new_true_values_and_new_lambdas_do_not_recompile(compilations):
    plain = run(zip_scenario(), 400, 90, 1, grid={("main", "x"): [0, 0.4]})
    compilations.clear()
    again = run(zip_scenario(0.4, covariates=lambda key, n: normal(key, n)), 400, 50, 1)
    run(zip_scenario(-2), 400, 7, 5, grid={("zero", "z"): [1, 2, 3]})
    assert not compilations
    first = plain.replicates().query("replicate < 50 and `main.x` == 0.4")
    np.testing.assert_array_equal(again.replicates()["estimate"], first["estimate"])


def test_a_function_that_reads_a_changed_variable_is_compiled_again():
    state = {"shift": np.zeros(2)}

    def covariates(key, n):
        return {"x": jnp.resize(state["shift"], n)}

    scenario = zj.Scenario("y ~ 1", coef={"main": [0]}, covariates=covariates)
    assert list(scenario.simulate(2, 1)["x"]) == [0, 0]
    state["shift"] = np.array([3.0, 4.0])
    assert list(scenario.simulate(2, 1)["x"]) == [3, 4]


@pytest.mark.slow
@quiet
def test_analyses_tests_selection_and_statistics():
    scenario = zj.Scenario(
        "y ~ x | 1",
        coef={"main": [0.5, 0.4]},
        probabilities={0: "pi"},
        parameters={"pi": 0.1},
        covariates=normal,
    )
    formulas = {"zip": "y ~ x | 1", "poisson": "y ~ x", "other": "y ~ z"}
    results = run(
        scenario,
        400,
        400,
        2,
        grid={"pi": [0, 0.15]},
        analyses={name: zj.Analysis(formula) for name, formula in formulas.items()},
        tests={
            "lrt": planned.lrt("poisson", "zip"),
            "score": planned.score("poisson", covariates="~ x"),
            "wald": "x = 0.4",
            "vuong": planned.vuong("poisson", "other", "bic"),
        },
        statistics={
            "zeros": lambda r: jnp.sum(r.data["y"] == 0),
            "errors": lambda r: (r.fits["zip"].predict() - r.truth.predict())[:2],
        },
    )
    data = results.data(3, at={"pi": 0.15})
    fits = {name: zj.fit(formula, data) for name, formula in formulas.items()}
    expected = [
        zj.lrt(fits["poisson"], fits["zip"]),
        zj.score_test(fits["poisson"], covariates="~ x"),
        zj.wald_test(fits["zip"], "x = 0.4"),
        zj.vuong(fits["poisson"], fits["other"], "bic"),
    ]

    def third(what):
        return results.replicates(what).query("replicate == 3 and pi > 0")

    np.testing.assert_allclose(
        third("tests")[["statistic", "p_value"]],
        [[t.statistic, t.p_value] for t in expected],
        rtol=1e-4,
    )
    np.testing.assert_allclose(third("fits")[["aic", "bic"]], zj.compare(fits)[["aic", "bic"]])
    errors = fits["zip"].predict() - 0.85 * np.exp(0.5 + 0.4 * data["x"])
    np.testing.assert_allclose(
        third("statistics")["value"], [np.sum(data["y"] == 0), *errors[:2]], atol=1e-6
    )

    rates = results.tests().set_index(["pi", "test"])["rejection"]
    assert rates[0, "lrt"] == pytest.approx(0.05, abs=0.03) and rates[0.15, "lrt"] > 0.95
    aic = (
        results.replicates("fits")
        .query("pi == 0")
        .pivot(index="replicate", columns="analysis", values="aic")
    )
    chosen = (
        results.selection().query("pi == 0 and criterion == 'aic'").set_index("analysis")["chosen"]
    )
    assert chosen["poisson"] == np.mean(aic.idxmin(axis=1) == "poisson") > 0.85

    summary = results.summary().set_index(["pi", "analysis", "part", "term"]).sort_index()
    assert summary.loc[(0.15, "zip", "zero", "Intercept"), "truth"] == pytest.approx(logit(0.15))
    assert summary.loc[(0.15, "poisson", "main", "Intercept"), "bias"] == pytest.approx(
        np.log(0.85), abs=0.01
    )
    assert np.isnan(summary.loc[(0, "other", "main", "z"), "truth"])
    null = summary.loc[0, "zip", "zero", "Intercept"]
    assert np.isnan(null["truth"]) and np.isfinite(null["mean"])
    assert 160 < null["boundary"] == null["undetermined"] < 260
    estimates = results.replicates().query("pi == 0 and part == 'zero'")["estimate"]
    assert np.sum(estimates == -np.inf) == null["boundary"]
    inside = results.summary(interior_only=True).query("pi == 0 and part == 'zero'")
    assert inside["median"].item() == pytest.approx(estimates[estimates > -np.inf].median())

    ax = zj.plot.power(results, test="lrt", ax=Figure().subplots())
    np.testing.assert_allclose(
        ax.lines[-1].get_xydata(), [[0, rates[0, "lrt"]], [0.15, rates[0.15, "lrt"]]]
    )


def test_plots_of_coverage_and_of_estimates(plain):

    left, right = Figure().subplots(1, 2)
    rows = plain.summary().query("part == 'main' and term == 'x'")
    zj.plot.coverage(plain, "main", "x", ax=left)
    np.testing.assert_allclose(left.lines[-1].get_ydata(), rows["coverage"])
    band = left.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(np.max(rows["coverage"] + 1.96 * rows["coverage_mcse"]))
    zj.plot.sampling(plain, "main", "x", at={("main", "x"): 0.4}, ax=right)
    centre = sum(b.get_center()[0] * b.get_height() * b.get_width() for b in right.patches)
    assert centre == pytest.approx(rows["mean"].iloc[1], abs=1e-3)
    with pytest.raises(zj.ModelError, match="pick one cell"):
        zj.plot.sampling(plain, "main", "x", ax=right)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only . clusters")
def test_every_kind_of_term_is_computed_on_the_device_as_on_the_host():
    def covariates(key, n):
        x, z = jax.random.uniform(key, (2, n), minval=0.1)
        return {"x": x, "z": z, "g": jnp.arange(n) % 3}

    terms = (
        "C(g) * log(x) + I((z > 0.5) & (g %in% c(0, 1))) + half(pmax(x, z)^2) + poly(x, 2)"
        " + bs(z, knots=c(0.4)) + offset(-z)"
    )
    functions = {"half": lambda v: v / 2}
    scenario = zj.Scenario(
        "y ~ offset(z / 2) | 1",
        curves={"main": lambda d: d["a"] + d["x"] ** 2},
        probabilities={0: lambda d: 0.3 * d["z"] * (d["g"] == 7)},
        parameters={"a": 1},
        covariates=covariates,
    )
    analysis = zj.Analysis(f"y ~ {terms}", functions=functions, cluster="g")
    results = run(scenario, 400, 1, 3, analyses=analysis)
    fit = zj.fit(f"y ~ {terms}", results.data(0), functions=functions, cluster="g")
    assert results.replicates("fits")["loglik"].item() == pytest.approx(fit.loglik, abs=1e-7)
    rows = results.replicates().set_index("term")
    np.testing.assert_allclose(
        rows.loc["C(g)[T.2]:log(x)", ["estimate", "std_error"]].astype(float),
        [t["main", "C(g)[T.2]:log(x)"] for t in (fit.coef, fit.se)],
        rtol=1e-5,
    )
    # The true curve lies in this span, so even the terms that it lacks have a truth.
    assert list(rows["truth"][["log(x)", "C(g)[T.1]"]]) == [0, 0] and rows["truth"].notna().all()


def test_several_probabilities_trials_and_fixed_covariates():
    scenario = zj.Scenario(
        "cbind(s, f) ~ arm",
        family="binomial",
        inflate={0: "~ 1", 9: "~ 1"},
        coef={"main": [0, 1]},
        probabilities={0: 0.3, 9: 0.1},
        covariates={"arm": ["new", "old"], "size": [9, 12]},
        trials="size",
    )
    data = scenario.simulate(20_000, seed=1)
    assert list(data["arm"][:3]) == ["new", "old", "new"] and all(
        data["s"] + data["f"] == data["size"]
    )
    assert_follows(
        data["s"][1::2], lambda y: 0.3 + 0.1 * (y >= 9) + 0.6 * stats.binom.cdf(y, 12, expit(1))
    )
    with pytest.raises(zj.ModelError, match="no multiple"):
        scenario.simulate(5)
    fixed = zip_scenario(redraw=False)
    first, second = (fixed.simulate(400, 1, replicate) for replicate in range(2))
    assert first["x"].equals(second["x"]) and not first["y"].equals(second["y"])


@pytest.mark.slow
@pytest.mark.optimized
def test_a_scenario_from_a_fit_plans_a_sample_size(data):
    data = data.assign(w=1 + (data["site"] == "east"))
    fit = zj.fit("y ~ site + scale(x)", data, weights="w")
    scenario = zj.Scenario.from_fit(fit, coef={("main", "scale(x)"): 0.08})
    plan = zj.sample_size(
        scenario, "scale(x) = 0", 0.8, replicates=1500, seed=1, start=600, progress=False
    )
    weaker = fit.coef.to_numpy() * [1, 1, 1, 0] + [0, 0, 0, 0.08]
    x = data["x"] - np.average(data["x"], weights=data["w"])
    x /= np.sqrt(data["w"] @ x**2 / (fit.nobs - 1))
    design = np.c_[np.ones(400), data["site"] == "north", data["site"] == "west", x]
    information = design.T * (data["w"] * np.exp(design @ weaker)).to_numpy() @ design / fit.nobs
    expected = np.linalg.inv(information)[3, 3] * (stats.norm.ppf([0.975, 0.8]).sum() / 0.08) ** 2
    assert plan.low < expected < plan.high < 1.15 * plan.low
    assert len(plan.table) <= 3


@quiet
def test_failed_fits_are_counted_and_left_out():
    with pytest.warns(zj.FitWarning, match="fits of 'model' failed"):
        results = run(zip_scenario(), 400, 60, 1, analyses=zj.Analysis(brute.FORMULA, max_steps=4))
    row, estimates = (
        results.summary().iloc[0],
        results.replicates().query("part == 'main' and term == 'Intercept'"),
    )
    assert (
        0
        < row["failed"]
        == np.sum(estimates["status"] == "max_steps")
        == estimates["estimate"].isna().sum()
        < 60
    )
    assert row["mean"] == pytest.approx(estimates["estimate"].mean())


@pytest.mark.slow
@pytest.mark.optimized
def test_nested_resampling_has_its_known_coverage():
    """For a normal mean with n = 8, z intervals are too narrow and the bootstrap can mend that."""
    scenario = zj.Scenario("y ~ 1", family="gaussian", coef={"main": [2], "dispersion": [0]})
    methods = ["wald", "profile", "percentile", "studentized", "calibrated"]
    results = run(scenario, 8, 250, 1, intervals=methods, level=0.8, bootstrap=49, inner=29)
    ends = {m: results.replicates(interval=m).query("part == 'main'") for m in methods}
    widths = {
        m: np.median((e["conf_high"] - e["conf_low"]) / (2 * e["std_error"]))
        for m, e in ends.items()
    }
    z, exact = stats.norm.ppf(0.9), stats.t.ppf(0.9, 7) * np.sqrt(8 / 7)
    assert widths["profile"] == pytest.approx(np.sqrt(8 * np.expm1(z**2 / 8)), rel=1e-4)
    assert widths["percentile"] == pytest.approx(z, rel=0.07)
    assert [widths["studentized"], widths["calibrated"]] == pytest.approx([exact] * 2, rel=0.08)
    table = results.intervals().query("part == 'main'").set_index("interval")
    assert table["coverage"]["calibrated"] > table["coverage"]["percentile"] + 0.03


@pytest.mark.slow
@quiet
def test_a_bootstrap_test_inside_each_replicate_has_its_size():
    scenario = zj.Scenario("y ~ 1", coef={"main": [1]}, covariates=normal)
    analyses = {"null": zj.Analysis("y ~ 1"), "full": zj.Analysis("y ~ 1 | x")}
    results = run(
        scenario,
        60,
        400,
        1,
        analyses=analyses,
        tests={"b": planned.lrt("null", "full", bootstrap=9)},
    )
    assert results.tests(level=0.9)["rejection"].item() == pytest.approx(0.1, abs=0.04)
    assert set(np.round(10 * results.replicates("tests")["p_value"], 9)) <= set(range(1, 11))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coef": {"main": [1, 2]}}, "zero part needs its truth"),
        ({"coef": {"main": [1], "zero": [0, 0]}}, r"one number for each of \['Intercept', 'x'\]"),
        ({"probabilities": {0: 0.1}}, "has it in 2"),
        ({"coef": {"main": [1, 2]}, "probabilities": {0: 1.2}}, "sum of at most 1"),
        ({"coef": {"main": [1, 2]}, "curves": {"zero": lambda d: d["w"]}}, "no covariate"),
        ({"coef": {"main": [1, 2]}, "curves": {"zero": lambda d: np.sin(d["x"])}}, "jax.numpy"),
        (
            {"covariates": lambda key, n: {"x": np.random.default_rng().normal(size=n)}},
            "from `key`",
        ),
        ({"covariates": lambda key, n: {"x": jnp.ones(n)}}, "no column 'z'"),
        ({"covariates": {"x": [1, np.nan], "z": [0, 1]}}, "missing"),
        ({"trials": 3}, "go together"),
    ],
)
def test_bad_scenarios(options, message):
    good = {"coef": {"main": [1, 0], "zero": [0, 0]}, "covariates": normal}
    with pytest.raises(ValueError, match=message):
        zj.Scenario(brute.FORMULA, **good | options).simulate(400)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"slope": [1]}}, "neither"),
        ({"grid": {("main", "w"): [1]}}, "term"),
        ({"intervals": "percentile"}, "needs bootstrap="),
        ({"bootstrap": 99}, "nothing else"),
        ({"inner": 9}, "go together"),
        ({"analyses": zj.Analysis("y ~ x", family="gamma")}, "values such as 0"),
        ({"analyses": zj.Analysis("w ~ x")}, "draws 'y'"),
        ({"tests": {"t": planned.lrt("model", "other")}}, "not available"),
        ({"tests": {"t": planned.score("model")}}, "already models"),
        ({"statistics": {"s": lambda r: float(r.data["y"][0])}}, "jax.numpy"),
    ],
)
def test_bad_studies(options, message):
    with pytest.raises(ValueError, match=message):
        run(zip_scenario(), 400, 1, **options)
