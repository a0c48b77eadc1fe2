"""Estimands: their truths, their errors, and how a study compares and shows them."""

import io

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import zijax as zj
from zijax import Estimand


def covariates(key, n):
    return {"x": random.normal(key, (n,)), "arm": jnp.arange(n) % 2}


def expected(function):
    return integrate.quad(lambda x: stats.norm.pdf(x) * function(x), -10, 10)[0]


def true_mean(x, arm):
    return np.exp(0.5 + np.sin(x) + 0.4 * arm) * expit(0.5 + arm)


CURVED = zj.Scenario(
    "y ~ x + arm | arm",
    curves={"main": lambda d: 0.5 + jnp.sin(d["x"]) + d["effect"] * d["arm"]},
    coef={"zero": [-0.5, -1]},
    parameters={"effect": 0.4},
    covariates=covariates,
)


@pytest.mark.slow
def test_truths_are_integrated_and_estimates_are_those_of_a_fit():
    def gap(m):
        return m.average(m.predict("variance") - m.predict(data={"x": m.data["x"] + 1}))

    estimands = {
        "mean": Estimand.mean({"arm": 1}),
        "zeros": Estimand.probability(0, {"arm": 0}),
        "difference": Estimand.difference("arm"),
        "ratio": Estimand.ratio("arm"),
        "slope": Estimand.slope("x"),
        "own": Estimand(gap, truth=lambda p: p["effect"] + p["zero", "arm"]),
        "observed": Estimand(lambda m: 0.0, population=lambda d: d["y"][d["arm"] == 1].mean()),
        "arm": Estimand.coefficient("zero", "arm"),
    }
    analyses = {"zip": zj.Analysis("y ~ x + arm | arm"), "poisson": zj.Analysis("y ~ x + arm")}
    results = zj.study(CURVED, 300, 2, 1, analyses=analyses, estimands=estimands)
    means = [expected(lambda x, arm=arm: true_mean(x, arm)) for arm in (0, 1)]
    zeros = expit(-0.5) + expit(0.5) * expected(lambda x: np.exp(-np.exp(0.5 + np.sin(x))))
    slope = expected(lambda x: np.cos(x) * (true_mean(x, 0) + true_mean(x, 1)) / 2)
    truths = [means[1], zeros, means[1] - means[0], means[1] / means[0], slope, -0.6, means[1], -1]
    table = results.estimands()
    own = table.query("analysis == 'zip'")
    assert np.all(np.abs(own["truth"] - truths) <= 4 * own["truth_mcse"] + 1e-9)
    assert own["truth_mcse"].max() < 0.005 and len(table) == 15  # a Poisson has no zero part

    data = results.data(1)
    fit, rows = zj.fit("y ~ x + arm | arm", data), results.replicates("estimands")
    rows = rows.query("analysis == 'zip' and replicate == 1").set_index("estimand")
    treated, control = (fit.predict(data.assign(arm=arm)) for arm in (1, 0))
    effects = fit.effects().query("variable == 'x'")
    wanted = {
        "mean": treated.mean(),
        "zeros": fit.predict(data.assign(arm=0), "prob_zero").mean(),
        "ratio": treated.mean() / control.mean(),
        "slope": effects["estimate"].iloc[0],
        "own": np.mean(fit.predict(kind="variance") - fit.predict(data.assign(x=data["x"] + 1))),
    }
    assert_allclose(rows.loc[[*wanted], "estimate"], [*wanted.values()], rtol=1e-5)
    given_rows = fit.margins({"arm": 1})["std_error"].iloc[0]
    within = np.mean([np.var(treated[data["arm"] == arm], ddof=1) for arm in (0, 1)])
    assert rows.loc["mean", "std_error"] == pytest.approx(
        np.hypot(given_rows, np.sqrt(within / 300)), rel=1e-4
    )
    assert rows.loc["arm", "std_error"] == pytest.approx(fit.se["zero", "arm"], rel=1e-4)
    ratio = rows.loc["ratio"]
    assert ratio["conf_low"] * ratio["conf_high"] == pytest.approx(ratio["estimate"] ** 2)


def test_a_table_of_covariates_gives_an_exact_truth_and_predictions_on_changed_data(data):
    rows = data[["x", "site"]][:80]
    scenario = zj.Scenario("y ~ x + site", coef={"main": [1, 0.5, 0, 0.3]}, covariates=rows)
    statistics = {
        "fit": lambda r: r.fits["model"].predict(data={"site": "west", "x": r.data["x"] / 2})[:3],
        "truth": lambda r: r.truth.predict(data={"site": "west"})[0],
    }
    estimands = {"west": Estimand.difference("site", ("east", "west"))}
    results = zj.study(scenario, None, 1, 1, estimands=estimands, statistics=statistics)
    row, frame = results.estimands().iloc[0], results.data(0)
    assert row["truth"] == pytest.approx(np.exp(1 + 0.5 * rows["x"]).mean() * np.expm1(0.3))
    fit = zj.fit("y ~ x + site", frame)
    effect = fit.effects().query("variable == 'site'").iloc[-1]
    assert_allclose(
        row[["mean", "mean_se"]].astype(float),
        effect[["estimate", "std_error"]].astype(float),
        rtol=1e-5,
    )
    changed = fit.predict(frame.assign(site="west", x=frame["x"] / 2))[:3]
    assert_allclose(results.statistics()["mean"], [*changed, np.exp(1.3 + rows["x"][0] / 2)], 1e-6)


@pytest.fixture(scope="module")
def compared():
    def trimmed(key, data):
        return {"mean": (jnp.minimum(data["y"], 8).mean(), data["y"].std() / len(data["y"]) ** 0.5)}

    scenario = zj.Scenario(
        "y ~ x",
        coef={"main": [1, 0.8]},
        parameters={"law": "$a_b$"},
        covariates=lambda key, n, p: {
            "x": random.normal(key, (n,)) * (1 if p["law"] == "wide" else 0.5)
        },
    )
    analyses = {"model": zj.Analysis("y ~ x"), "50% & co": zj.JaxEstimator(trimmed)}
    options = {"analyses": analyses, "estimands": {"mean": Estimand.mean(null=3)}}
    return zj.study(scenario, 200, 1000, 1, grid={"law": ["$a_b$", "wide"]}, **options)


@pytest.mark.slow
def test_an_average_covers_its_population_value(compared):
    rows = compared.estimands().query("analysis == 'model'")
    assert_allclose(rows["truth"], np.exp(1 + np.array([0.16, 0.64]) / 2), rtol=0.003)
    assert_allclose(rows["coverage"], 0.95, atol=0.02)
    assert_allclose(rows["mean_se"], rows["sd"], rtol=0.07)


def _two_arms(draw):
    return zj.Scenario("y ~ arm", coef={"main": [1, 1.5]}, covariates=draw)


@pytest.mark.parametrize("constraints", [None, "arm <= 9"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_a_balanced_covariate_adds_nothing_to_the_error_of_an_average(shuffle, constraints):
    def draw(key, n):
        arm = jnp.arange(n) % 2
        return {"arm": random.permutation(key, arm) if shuffle else arm}

    analysis = zj.Analysis("y ~ arm", constraints=constraints)
    results = zj.study(
        _two_arms(draw), 60, 1, 1, analyses=analysis, estimands={"m": Estimand.mean()}
    )
    poisson_error = np.sqrt(results.data(0)["y"].mean() / 60)
    assert results.estimands()["mean_se"].item() == pytest.approx(poisson_error, rel=1e-5)


def _partly_balanced(case):
    def lose(key, data):
        return {"y": jnp.where(random.bernoulli(key, 0.3, data["y"].shape), jnp.nan, data["y"])}

    def trend(key, n):
        return {"x": random.normal(key, (n,)), "arm": jnp.arange(n) / n}

    def clinics(key, n):
        clinic = jnp.arange(n) // 2
        return {"x": random.normal(key, (n,))[clinic], "arm": clinic % 2, "clinic": clinic}

    coef, model = {"main": [1, 0.2, 1.5]}, zj.Analysis("y ~ x + arm")
    pilot = {"clinic": np.arange(40) // 2, "arm": np.arange(40) // 20, "x": np.sin(np.arange(40))}
    draw = {"trend": trend, "clinics": clinics, "strata": pilot}.get(case, covariates)
    scenario = zj.Scenario("y ~ x + arm", coef=coef, covariates=draw)
    if case in ("clinics", "strata"):
        model = zj.Analysis("y ~ x + arm", cluster="clinic")
    if case == "strata":
        scenario = scenario.with_clusters("clinic", strata="arm")
    return scenario.altered(lose) if case == "missing" else scenario, model


@pytest.mark.slow
@pytest.mark.parametrize("case", ["arms", "trend", "missing", "clinics", "strata"])
def test_an_average_varies_only_within_the_strata_of_a_design(case):
    scenario, model = _partly_balanced(case)
    results = zj.study(scenario, 150, 1500, 1, analyses=model, estimands={"m": Estimand.mean()})
    row = results.estimands().iloc[0]
    assert row["mean_se"] == pytest.approx(row["sd"], rel=0.06)


@pytest.mark.slow
def test_paired_comparisons_have_the_errors_that_a_bootstrap_gives(compared):
    rows = compared.replicates("estimands").query("law == 'wide'")
    errors = (rows["estimate"] - rows["truth"]).to_numpy().reshape(2, -1)
    covers = rows.eval("conf_low <= truth <= conf_high").to_numpy(float).reshape(2, -1)

    def measures(chosen):
        (old, new), (was, now) = errors[:, chosen], covers[:, chosen]
        squares = np.mean(new**2), np.mean(old**2)
        return [
            np.mean(new - old),
            np.subtract(*squares),
            np.divide(*squares),
            new.var() / old.var(),
            np.mean(now - was),
        ]

    names = [
        "bias_difference",
        "mse_difference",
        "mse_ratio",
        "variance_ratio",
        "coverage_difference",
    ]
    row = compared.paired("model").iloc[-1]
    assert_allclose(row[names].astype(float), measures(slice(None)))
    draws = [*map(measures, np.random.default_rng(0).integers(1000, size=(1000, 1000)))]
    assert_allclose(row[[f"{name}_mcse" for name in names]].astype(float), np.std(draws, 0), 0.1)


@pytest.mark.slow
def test_the_table_and_the_plots_show_the_summary(compared):
    summary, latex = compared.estimands(), compared.table(measures=["bias"]).to_latex()
    last = summary.iloc[-1]
    assert rf"\quad 50\% \& co & $-${-last['bias']:.3f} ({last['bias_mcse']:.3f})" in latex
    assert r"law = \$a\_b\$" in latex and "1,000 replicates" in latex

    def axes():
        return Figure().subplots()

    ax = zj.plot.zip_plot(compared, analysis="50% & co", at={"law": "wide"}, ax=axes())
    covering, missing = (np.array(own.get_segments())[:, 0, 1] for own in ax.collections)
    assert (
        covering.max() == pytest.approx(100 * last["coverage"]) and missing.min() > covering.max()
    )
    ax = zj.plot.lollipop(compared, "rmse", ax=axes())
    assert_allclose(ax.lines[3].get_xdata(), summary["rmse"][1::2])
    ax = zj.plot.nested_loop(compared, "coverage", "mean", ax=axes())
    assert_allclose(ax.patches[0].get_data().values, summary["coverage"][::2])
    ax.figure.savefig(io.BytesIO())
    assert_allclose(
        zj.plot.power(compared, estimand="mean", ax=axes()).lines[1].get_ydata(),
        summary["rejection"][::2],
    )
    assert_allclose(
        zj.plot.coverage(compared, "mean", ax=axes()).lines[2].get_ydata(),
        summary["coverage"][1::2],
    )
    assert (
        zj.plot.sampling(compared, "mean", at={"law": "wide"}, ax=axes()).lines[0].get_xdata()[0]
        == last["truth"]
    )


@pytest.mark.slow
def test_random_effects_are_integrated_out_of_estimands():
    scenario = zj.Scenario(
        "y ~ arm + (1 | g)",
        coef={"main": [0.5, 0.4], "random": [np.log(0.7)]},
        covariates=lambda key, n: {"arm": jnp.arange(n) // 5 % 2, "g": jnp.arange(n) // 5},
        redraw=False,
    )
    results = zj.study(scenario, 200, 1, 1, estimands={"arm": Estimand.difference("arm")})
    row = results.estimands().iloc[0]
    assert row["truth"] == pytest.approx(np.exp(0.5 + 0.49 / 2) * np.expm1(0.4))
    fit = zj.fit("y ~ arm + (1 | g)", results.data(0))
    difference = fit.derived(
        lambda c: np.exp(c.iloc[0] + np.exp(2 * c.iloc[2]) / 2) * np.expm1(c.iloc[1])
    )
    assert_allclose(
        [row["mean"], row["mean_se"]], difference[["estimate", "std_error"]].iloc[0], 1e-3
    )


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (lambda: Estimand(), "needs a function"),
        (lambda: Estimand.ratio("arm", null=0), "log scale"),
        (lambda: Estimand.mean({"age": 1}), "column to change"),
        (lambda: Estimand.coefficient("main", "x"), "does not define the estimand"),
        (lambda: Estimand(lambda m: m.predict()), r"line \d+\) must return one number"),
        (lambda: Estimand(lambda m: jnp.log(m.coef["zero", "arm"])), r"line \d+\) is not finite"),
        (lambda: Estimand(lambda m: max(m.coef["zero", "arm"], 0)), r"line \d+\).*`if`"),
    ],
)
def test_a_faulty_estimand_is_named(estimand, message):
    with pytest.raises(ValueError, match=message):
        zj.study(CURVED, 40, 2, 1, estimands={"own": estimand()})


@pytest.mark.slow
def test_a_zip_plot_shows_the_studys_first_intervals_and_names_its_cell():
    results = zj.study(_two_arms(covariates), [10, 12], 3, 1, intervals=["profile", "wald"])
    ax = zj.plot.zip_plot(results, ("main", "arm"), n=10, ax=Figure().subplots())
    ends = sorted(line[0, 0] for own in ax.collections for line in own.get_segments())
    wanted = results.replicates().query("n == 10 and term == 'arm'")["conf_low"]
    assert_allclose(ends, sorted(wanted), atol=1e-3)
    assert ax.get_title() == "n = 10"


def test_an_analysis_keeps_its_colour_when_another_lacks_the_measure():
    analyses = {
        "bare": zj.JaxEstimator(lambda key, d: {"b": d["x"][0]}),
        "full": zj.JaxEstimator(lambda key, d: {"b": (d["x"][0], 1.0)}),
    }
    results = zj.study(CURVED, 10, 3, 1, analyses=analyses, estimands={"b": Estimand(truth=0)})

    def colour(measure):
        ax = zj.plot.lollipop(results, measure, ax=Figure().subplots())
        return next(line.get_color() for line in ax.lines if line.get_label() == "full")

    assert colour("bias") == colour("coverage")
