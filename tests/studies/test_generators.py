"""Data from a user's own function, and grids over what that function reads."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from jax import random
from laws import LAWS
from numpy.testing import assert_allclose, assert_array_equal

import zijax as zj
from zijax.compilation.target import Optimization, optimizing
from zijax.compilation.users_code import holds_users_code
from zijax.numerics import samplers, threefry
from zijax.studies import scheduling
from zijax.studies.rowwise import is_rowwise

POISSON = zj.core.Poisson()
ONE_OF_EACH_FAMILY = {own.family: own for own in LAWS[::-1] if not holds_users_code(own.model)}


def normal_x(key, n):
    return {"x": random.normal(key, (n,))}


def with_gaps(key, n, p):
    keys = random.split(key, 4)
    x = random.normal(keys[0], (n,))
    y = POISSON.sample(keys[1], {"main": 1 + p["slope"] * x})
    lost = random.uniform(keys[2], (2, n)) < p["lost"]
    w = jnp.where(lost[0], jnp.nan, random.normal(keys[3], (n,)))
    return {"y": jnp.where(lost[1], jnp.nan, y), "x": x, "w": w, "g": jnp.arange(n) // 4}


def assert_fits_as_fit_does(results, analysis, formula, replicate=1, at=None, n=None, **options):
    data = results.data(replicate, n=n, at=at)
    fit, table = zj.fit(formula, data, **options), results.replicates()
    rows = table[(table["analysis"] == analysis) & (table["replicate"] == replicate)]
    for key, value in ({"n": n} if n else {} | (at or {})).items():
        rows = rows[rows[key] == value]
    assert_allclose(rows["estimate"], fit.coef, atol=1e-6)
    assert_allclose(rows["std_error"], fit.se, rtol=1e-4)
    return fit, rows


@pytest.mark.slow
def test_missing_values_drop_the_rows_of_each_analysis_as_a_fit_does():
    scenario = zj.Scenario.from_function(
        with_gaps, parameters={"slope": 0.5, "lost": 0.2}, coef={"main": {"x": "slope"}}
    )
    analyses = {
        "x": zj.Analysis("y ~ x"),
        "both": zj.Analysis("y ~ x + w"),
        "clusters": zj.Analysis("y ~ x + w", cluster="g", cov="cluster_t"),
    }
    tests = {"w": zj.PlannedTest.lrt("x", "both"), "t": zj.PlannedTest.wald("clusters", "w = 0")}
    results = zj.study(
        scenario, 60, 3, 1, grid={"slope": [0.2, 0.6]}, analyses=analyses, tests=tests
    )
    at = {"slope": 0.6}
    assert 0 < results.data(1, at=at)["y"].isna().sum() < 30
    few, _ = assert_fits_as_fit_does(results, "x", "y ~ x", at=at)
    options = {"cluster": "g", "cov": "cluster_t"}
    fit, rows = assert_fits_as_fit_does(results, "clusters", "y ~ x + w", at=at, **options)
    assert fit.nobs < few.nobs < 60
    assert_allclose(rows[["conf_low", "conf_high"]], fit.confint(), atol=1e-5)
    assert_allclose(rows["truth"], [np.nan, 0.6, np.nan])
    last = "slope == 0.6 and replicate == 1"
    assert results.replicates("fits").query(last)["bic"].iloc[0] == pytest.approx(few.bic)
    p_values = results.replicates("tests").query(last)["p_value"]
    assert_allclose(p_values, [np.nan, zj.wald_test(fit, "w = 0").p_value], rtol=1e-4)


@pytest.mark.slow
def test_an_alteration_keeps_the_clean_data_and_their_truth():
    def blur(key, data, p):
        return {"w": data["x"] + p["noise"] * random.normal(key, data["x"].shape)}

    clean = zj.Scenario(
        "y ~ x", family="gaussian", coef={"main": [1, 2], "dispersion": [0]}, covariates=normal_x
    )
    noisy = clean.altered(blur, parameters={"noise": 1.0})
    analyses = {k: zj.Analysis(f"y ~ {k}", family="gaussian") for k in ("I(2 * x)", "w")}
    results = zj.study(noisy, 2000, 10, 1, grid={"noise": [0.0, 1.0]}, analyses=analyses)
    pd.testing.assert_frame_equal(
        results.data(3, at={"noise": 1})[["x", "y"]], clean.simulate(2000, 1, 3)[["x", "y"]]
    )
    slopes = results.summary().query("part == 'main' and term != 'Intercept'")
    assert_allclose(slopes["truth"], [1, np.nan, 1, np.nan])
    assert_allclose(slopes["mean"], [1, 2, 1, 1], atol=0.04)  # halved by an equal error variance


def test_numpy_draws_a_plasmode_with_factors(data):
    def plasmode(rng, n, p):
        rows = data.sample(n, replace=True, random_state=rng)
        return rows.assign(y=rng.poisson(np.exp(1 + p["effect"] * (rows["site"] == "west"))))

    scenario = zj.Scenario.from_function(zj.with_numpy(plasmode), parameters={"effect": 1.0})
    results = zj.study(scenario, [50, 90], 3, 2, analyses=zj.Analysis("y ~ site + x"))
    assert_fits_as_fit_does(results, "model", "y ~ site + x", n=50)
    first, second = results.data(0, n=90), results.data(1, n=90)
    assert len(first) == 90 and set(first["x"]) < set(data["x"]) and not first.equals(second)
    pd.testing.assert_frame_equal(scenario.simulate(90, 2, 1), second)


@pytest.mark.slow
def test_numpy_covariates_join_a_long_batch():
    drawn = zj.with_numpy(lambda rng, n: {"x": scipy.stats.t.rvs(9, size=n, random_state=rng)})
    scenario = zj.Scenario("y ~ x", coef={"main": [1, 0.3]}, covariates=drawn)
    results = zj.study(scenario, 40, 600, 1)
    assert_fits_as_fit_does(results, "model", "y ~ x", replicate=599)
    assert_allclose(results.summary()["coverage"], 0.95, atol=0.03)


@pytest.mark.slow
def test_covariates_and_formulas_read_the_parameters_of_a_table_of_cells():
    def covariates(key, n, p):
        draw = {"normal": random.normal, "uniform": random.uniform}[p["law"]]
        return {
            "x": jnp.repeat(draw(key, (n,)), p["size"]),
            "g": jnp.repeat(jnp.arange(n), p["size"]),
        }

    parameters = {"law": "normal", "size": 2, "cut": 0.5}
    scenario = zj.Scenario(
        "y ~ I(x > cut)", coef={"main": [1, 1]}, parameters=parameters, covariates=covariates
    )
    cells = pd.DataFrame(
        {"n": [30, 20], "law": ["normal", "uniform"], "size": [2, 5], "cut": [0, 0.5]}
    )
    results = zj.study(scenario, None, 2, 1, grid=cells)
    assert results.summary()[[*cells]].drop_duplicates().values.tolist() == cells.values.tolist()
    frame = results.data(1, n=20)
    assert len(frame) == 100 and frame["g"].nunique() == 20 and frame["x"].min() > 0
    fit, _ = assert_fits_as_fit_does(results, "model", "y ~ I(x > cut)", n=20)
    assert_allclose(zj.fit("y ~ I(x > 0.5)", frame).coef, fit.coef)
    assert results.replicates("fits")["bic"].iloc[-1] == pytest.approx(fit.bic)


def test_a_correlation_on_the_grid_compiles_nothing_more(compilations):
    def covariates(key, n, p):
        a, b = random.normal(key, (n, 2)).T
        return {"x": a, "z": p["rho"] * a + jnp.sqrt(1 - p["rho"] ** 2) * b}

    truth = {"coef": {"main": [1, 0.2, 0]}, "parameters": {"rho": 0}, "covariates": covariates}
    zj.study(zj.Scenario("y ~ x + z", **truth), 500, 2, 1)
    compilations.clear()
    results = zj.study(zj.Scenario("y ~ x + z", **truth), 500, 2, 1, grid={"rho": [0.3, 0.9]})
    assert not compilations
    assert results.data(0, at={"rho": 0.9})[["x", "z"]].corr().iloc[0, 1] == pytest.approx(
        0.9, abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [2, 150])
def test_a_grid_over_n_compiles_once_and_draws_what_each_n_alone_does(compilations, replicates):
    curves = {"main": lambda d: 4 + jnp.sin(d["x"])}  # means that need the rejection sampler
    scenario = zj.Scenario("y ~ x | 1", curves=curves, coef={"zero": [0]}, covariates=normal_x)
    options = {"estimands": {"slope": zj.Estimand.slope("x")}, "tests": "x = 0"}
    zj.study(scenario, [40, 250], replicates, 1, **options)
    compilations.clear()
    results = zj.study(scenario, [30, 77, 256], replicates, 1, **options)
    assert not compilations
    pd.testing.assert_frame_equal(results.data(1, n=77), scenario.simulate(77, 1, 1))
    assert_fits_as_fit_does(results, "model", "y ~ x | 1", n=77)


@pytest.mark.slow
@pytest.mark.parametrize("law", [*ONE_OF_EACH_FAMILY.values()], ids=str)
def test_padding_changes_no_familys_draws(law, x64):
    def draws(rows, count, main):
        eta = {
            k: jnp.full(rows, v) for k, v in (law.predictors | law.known | {"main": main}).items()
        }
        with samplers.padded_from(count):
            return law.model.draw(random.key(3), eta, jnp.arange(rows) < 40)[..., :40]

    draw = jax.jit(draws, static_argnums=0)
    for main in (1.0, 4.5):  # small counts and large ones have different samplers
        assert_allclose(draw(64, 40, main), draw(40, None, main), rtol=1e-12)


def test_our_uniform_draws_are_jaxs(x64):
    key, draw = random.key(7), jax.jit(threefry.uniform, static_argnums=1)
    assert_array_equal(draw(key, (3, 41)), expected := random.uniform(key, (3, 41)))
    assert_array_equal(draw(key, (3, 64), np.array(41))[:, :41], expected)
    for sampler in (random.normal, random.bernoulli, partial(random.randint, minval=0, maxval=9)):
        assert_array_equal(sampler(threefry.quicker(key), shape=(5,)), sampler(key, shape=(5,)))
    for name, number in (("split", 3), ("fold_in", 2**31 + 5)):
        with optimizing(Optimization.THOROUGH):
            ours = jax.jit(getattr(threefry, name), static_argnums=1)(key, number)
        assert_array_equal(*map(random.key_data, (ours, getattr(random, name)(key, number))))


def test_covariates_may_use_a_sampler_that_takes_only_jaxs_keys():
    scenario = zj.Scenario(
        "y ~ x", coef={"main": [0, 0]}, covariates=lambda k, n: {"x": random.poisson(k, 3, (n,))}
    )
    assert scenario.simulate(500, 1)["x"].mean() == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda k, n: random.normal(k, (n, 3)) @ jnp.ones(3), True),
        (lambda k, n: jnp.array([1.0, 5, 7])[random.randint(k, (n,), 0, 3)], True),
        (lambda k, n: random.bernoulli(k, 0.3, (n,)) + jnp.arange(n) // 10, True),
        (lambda k, n: random.normal(k, (2, n))[1], False),
        (lambda k, n: (x := random.normal(k, (n,))) - x.mean(), False),
        (lambda k, n: jnp.arange(n) / n, False),
        (lambda k, n: jnp.arange(n) < n // 2, False),
        (lambda k, n: jnp.arange(n)[::-1], False),
        (lambda k, n: jnp.sort(random.normal(k, (n,))), False),
        (lambda k, n: jnp.roll(random.normal(k, (n,)), 1), False),
        (lambda k, n: random.permutation(k, n), False),
        (lambda k, n: np.linspace(0, 1, n) + jnp.zeros(n), False),
        (lambda k, n: random.normal(k, (n,)) ** (2 if n < 60 else 3), False),
        (lambda k, n: (x := random.normal(k, (n,)))[jnp.argsort(x)], False),
        (lambda k, n: random.normal(k, (n, 2)).T.reshape(n, 2)[:, 0], False),
    ],
)
def test_only_functions_that_keep_their_first_rows_are_padded(function, expected):
    assert is_rowwise(lambda n: (lambda key: function(key, n), [random.key(0)]), 50, 64) == expected


def branching(key, n):
    x = random.normal(key, (n,))
    return {"y": x if x[0] > 0 else -x}


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (branching, rf"test_generators.py, line {branching.__code__.co_firstlineno + 2}\).*`if`"),
        (lambda key, n: {"y": scipy.stats.norm.ppf(random.uniform(key, (n,)))}, "line .*SciPy"),
        (lambda key, n: {"y": jnp.ones((n, 2))}, "line .*'y' as an array of n numbers"),
        (lambda key, n: {"y": jnp.ones(100)}, "line .*gave 100 rows for n=20"),
        (lambda key, n: {"y": jnp.log(-jnp.ones(n))}, "line .*'y' that is NaN in every row"),
        (lambda key, n, p: {"y": p["rate"] * jnp.ones(n)}, "'rate' is no parameter"),
        (lambda key, n: {"y": np.random.poisson(3, n)}, "different values for one key"),
        (zj.with_numpy(lambda rng, n: {"y": np.random.poisson(3, n)}), "for one generator"),
        (zj.with_numpy(lambda rng, n: {"y": 1 / 0}), r"line \d+\) raised ZeroDivisionError"),
        (lambda key, n: {"count": jnp.ones(n)}, r"response 'y', but .* columns \['count'\]"),
    ],
)
def test_a_faulty_generator_is_pointed_to(function, message):
    with pytest.raises(ValueError, match=message):
        zj.study(zj.Scenario.from_function(function), 20, 2, 1, analyses=zj.Analysis("y ~ 1"))


def test_a_parameter_that_the_generator_ignores_is_refused():
    parameters = {"slope": 0.5, "lost": 0.1, "idle": 0}
    scenario = zj.Scenario.from_function(with_gaps, parameters=parameters)
    with pytest.raises(zj.ModelError, match="varies 'idle'"):
        zj.study(scenario, 60, 2, grid={"idle": [1, 2]}, analyses=zj.Analysis("y ~ x"))
    with pytest.raises(zj.ModelError, match="a function draws these data"):
        zj.study(scenario, 60, 2, grid={("main", "x"): [1, 2]}, analyses=zj.Analysis("y ~ x"))


def test_grids_take_arrays_and_truth_values():
    def covariates(key, n, p):
        return {"x": jnp.linspace(0, p["top"], n) if p["spread"] else jnp.arange(n) % 2}

    parameters = {"spread": False, "top": jnp.exp(0.0)}
    scenario = zj.Scenario(
        "y ~ x", coef={"main": [1, 0]}, parameters=parameters, covariates=covariates
    )
    results = zj.study(scenario, 20, 1, 1, grid={"spread": [False, True], "top": jnp.array([2.0])})
    assert [results.data(0, at={"spread": own})["x"].max() for own in (0, True)] == [1, 2]


def test_a_batch_is_no_wider_than_the_replicates_of_a_cell(monkeypatch):
    def refuse(*_, width, **__):
        raise RuntimeError(f"{width.lanes} at once")

    monkeypatch.setattr(scheduling, "stream_replicates", refuse)
    with pytest.raises(RuntimeError, match=r"^20 at once"):
        zj.study(zj.Scenario("y ~ 1", coef={"main": [1]}), 30, 20, 1, batch_size=4096)


def test_a_true_value_that_no_analysis_has_is_pointed_out():
    def draw(rng, n):
        return {"sex": rng.choice(["f", "m"], n), "y": rng.poisson(2, n)}

    def run(coef):
        scenario = zj.Scenario.from_function(zj.with_numpy(draw), coef={"main": coef})
        return zj.study(scenario, 40, 1, 1, analyses=zj.Analysis("y ~ sex"))

    with pytest.warns(zj.FitWarning, match=r"'main\.sex', which no analysis.*sex\[T\.m\]"):
        run({"sex": 0})
    assert run({"sex[T.m]": 0, "omitted": 1}).summary()["truth"].iloc[1] == 0


def test_impossible_responses_are_given_as_the_reason_for_failure():
    scenario = zj.Scenario.from_function(zj.with_numpy(lambda rng, n: {"y": rng.uniform(size=n)}))
    with pytest.warns(zj.FitWarning, match="response is impossible"):
        zj.study(scenario, 40, 1, 1, analyses=zj.Analysis("y ~ 1"))
