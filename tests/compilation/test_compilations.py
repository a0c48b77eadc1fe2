"""What is compiled, and when: once for a family, and again only if a user's code has changed."""

import functools
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batch_drivers import fused_batches
from every_model import MODELS, PoissonLindley, draw_data
from jax.scipy.special import gammaln
from scipy import stats

import zijax as zj
from zijax.compilation import jit

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


def analyse(formula, data, path, **options):
    fit = zj.fit(formula, data, **options)
    str(fit.summary()), fit.tidy(), fit.term_tests(), fit.ratios(), fit.parameters()
    for kind, at in [("mean", None), ("prob_zero", None), ("cdf", 2), ("quantile", 0.9)]:
        fit.predict(kind=kind, at=at), fit.predict_interval(data[:7], kind=kind, at=at)
    fit.predict_interval(data[:1], kind="response")
    for kind in ("pearson", "quantile", "deviance"):
        fit.residuals(kind)
    fit.frequencies(), fit.inflated_values(), fit.influence(), fit.membership(), fit.information()
    fit.effects(), fit.margins({"x": [0, 1]}), fit.contrast({"x": 0}, {"x": 1})
    fit.profile("main", "x", [0.3]), fit.cross_validate(2, seed=1)
    zj.wald_test(fit, "x = 0"), zj.score_test(fit, "inflation", at=2)
    zj.lrt(
        zj.fit(
            re.sub(r"~ x( [+*])?", lambda m: "~ 1" + " +" * bool(m[1]), formula), data, **options
        ),
        fit,
    )
    fit.save(path)
    family = options.get("family")
    zj.load(path, family=None if isinstance(family, str) else family).predict()


class LogLindley(PoissonLindley):
    main_link = "log"


@pytest.mark.parametrize("family", ["poisson", pytest.param(LogLindley(), marks=pytest.mark.slow)])
def test_a_run_of_changing_formulas_compiles_nothing(family, data, compilations, tmp_path):
    data = data if family == "poisson" else data[:200]  # whose tails are sums
    analyse("y ~ x | z", data, tmp_path / "fit", family=family)
    assert compilations
    compilations.clear()
    longer = data.sample(
        5000 if family == "poisson" else 300, replace=True, random_state=1, ignore_index=True
    )
    for formula, rows, options in [
        ("y ~ x + site | z", data, {}),
        ("y ~ x * site + I(z^2) | 1", data, {}),
        ("y ~ x + offset(z / 9) | z + site", data[data.x > -1], {}),
        ("y ~ x | z", longer, {"cov": "robust"}),
        ("y ~ x | z", data, {"weights": 1 + data.index % 3}),
        ("y ~ x | z", data, {"cluster": data.index // 5}),
    ]:
        analyse(formula, rows, tmp_path / "fit", family=family, **options)
        assert not compilations, formula


@pytest.mark.parametrize("method", ["em", "lbfgs", "adam"])
def test_so_it_is_with_every_method(method, data, compilations):
    zj.fit("y ~ x | z", data, method=method)
    compilations.clear()
    assert zj.fit("y ~ x + site | z + x", data[:333], method=method).converged
    assert not compilations


def test_the_wrappers_and_the_families_have_kernels_of_their_own(data, compilations):
    zj.fit("y ~ x", data, family="geometric"), zj.fit("y ~ x | z", data)
    zj.fit("y ~ x", data, hurdle="~ z")
    assert len(compilations) == 5
    (
        zj.fit("y ~ x | z", data, family="geometric"),
        zj.fit("y ~ x", data, family="geometric", hurdle="~ z"),
    )
    assert len(compilations) == 5


@pytest.mark.parametrize(
    "name",
    ["smooth", "tied", "local", "penalized", "GEE", "random effects", "INGARCH"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in ("Markov switching", "latent AR(1)")],
)
def test_one_more_covariate_compiles_nothing(name, compilations):
    (formula, options), data = MODELS[name], draw_data()
    str(zj.fit(formula, data, **options).summary())
    compilations.clear()
    fit = zj.fit(formula + " + sin(time)", data[:-15], **options)
    assert "sin(time)" in fit.coef["main"] and str(fit.summary())
    assert not compilations


@pytest.mark.slow
def test_an_integral_over_random_effects_compiles_nothing(data, compilations):
    data = data.assign(g=np.arange(400) // 8, h=np.arange(400) % 7)
    zj.fit("y ~ x | z", data)
    compilations.clear()
    for effects in ("(1 | g)", "(1 + x | g)", "(1 | g) + (1 | h)"):
        fit = zj.fit(f"y ~ x + {effects} | z", data)
        fit.variance_components(), fit.group_effects()
        assert not compilations, effects


@fused_batches()
def test_a_nearby_bootstrap_compiles_nothing(data, compilations):
    zj.fit("y ~ x | z", data).bootstrap(20, seed=1)
    compilations.clear()
    assert zj.fit("y ~ x + site | z + x", data[:350]).bootstrap(30, seed=1).failed == 0
    assert not compilations


@pytest.mark.slow
@fused_batches()
def test_padding_and_effort_change_a_replicate_only_by_rounding(data):
    fit = zj.fit("y ~ x + site | z", data)
    truth = zj.Scenario.from_fit(fit)
    short, long = (fit.bootstrap(count, seed=1).draws[:20] for count in (20, 2100))
    np.testing.assert_allclose(short, long, atol=1e-9)
    short, long = (
        zj.study(truth, replicates=20, seed=1, **more).replicates()[["estimate", "std_error"]]
        for more in ({}, {"batch_size": 1})
    )
    np.testing.assert_allclose(short, long, atol=1e-9)


@pytest.mark.slow
@fused_batches()
def test_a_nearby_study_compiles_no_solver(compilations, monkeypatch):
    def run(formula, coef, size):
        def covariates(key, n):
            return {"x": jax.random.uniform(key, (n,))}

        zj.study(zj.Scenario(formula, coef=coef, covariates=covariates), size, 5, seed=1)
        return [key for key in jit._programs if "_fit" in str(key[1][0][1])]

    first = run("y ~ x", {"main": [1, 0.5]}, 100)
    assert len(first) == 1 and run("y ~ x + I(x^2)", {"main": [1, 0.5, 0]}, 120) == first


SETTINGS = {"factor": 1.0}


class Scaled(zj.core.Family):
    """A Poisson law whose mean is a global factor times exp(main)."""

    def log_density(self, y, eta):
        log_mean = eta["main"] + jnp.log(SETTINGS["factor"])
        return y * log_mean - jnp.exp(log_mean) - gammaln(y + 1)


class ByTable(zj.core.Poisson):
    def moments(self, eta):
        return tuple(jnp.sum(SETTINGS["table"]) * m for m in super().moments(eta))


def test_a_family_that_reads_a_global_follows_it(data, monkeypatch):
    plain = zj.fit("y ~ 1", data).coef.iloc[0]
    for factor in (1.0, 2.0, 1.0):
        monkeypatch.setitem(SETTINGS, "factor", factor)
        fit = zj.fit("y ~ 1", data, family=Scaled())
        assert fit.coef.iloc[0] == pytest.approx(plain - np.log(factor))
    monkeypatch.setitem(SETTINGS, "factor", 3.0)
    mean = 3 * data.y.mean()
    assert fit.predict(kind="prob_zero")[0] == pytest.approx(stats.poisson.pmf(0, mean))
    assert fit.simulate(20, seed=1).mean() == pytest.approx(mean, rel=0.03)


@pytest.mark.slow
@fused_batches()
def test_fused_programs_follow_it_too(data, monkeypatch):
    plain = zj.fit("y ~ 1", data).coef.iloc[0]
    for factor in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "factor", factor)
        fit = zj.fit("y ~ 1", data, family=Scaled(), mesh=jax.devices()[:1])
        posterior = bayes_fit("y ~ 1", data, family=Scaled())
        for found in (fit.coef, fit.bootstrap(9, seed=1).draws.mean(), posterior.coef):
            assert found.iloc[0] == pytest.approx(plain - np.log(factor), abs=0.06)


def bayes_fit(*arguments, **options):
    from zijax import bayes

    return bayes.fit(*arguments, **options, draws=100, warmup=100, chains=1, seed=1)


def test_an_array_that_changes_in_place_is_noticed(data, monkeypatch):
    monkeypatch.setitem(SETTINGS, "table", np.r_[1.0, np.zeros(2000)])
    fit = zj.fit("y ~ 1", data, family=ByTable())
    before = fit.predict()[0]
    SETTINGS["table"][1000] = 1
    assert fit.predict()[0] == pytest.approx(2 * before)


def _scale(_, log_mean):
    return log_mean + jnp.log(SETTINGS["factor"])


@pytest.mark.parametrize(
    "helper", [partial(jax.lax.fori_loop, 0, 1, _scale), partial(jax.jit(_scale), 0)]
)
def test_so_is_one_inside_code_whose_trace_jax_keeps(helper, data, monkeypatch):
    class Helped(zj.core.Poisson):
        def log_density(self, y, eta):
            return super().log_density(y, {"main": helper(eta["main"])})

    for factor in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "factor", factor)
        found = zj.fit("y ~ 1", data, family=Helped()).coef.iloc[0]
        assert found == pytest.approx(np.log(data.y.mean() / factor))


def test_so_is_a_change_in_the_coefficients_of_a_power_series(data, monkeypatch):
    def log_coefficient(y):
        return y * jnp.log(SETTINGS["factor"]) - gammaln(y + 1)

    family = zj.core.PowerSeries(log_coefficient=log_coefficient)
    for factor in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "factor", factor)
        found = zj.fit("y ~ 1", data, family=family).coef.iloc[0]
        assert found == pytest.approx(np.log(data.y.mean() / factor))


def test_a_family_can_be_debugged_without_compiling(data):
    with jax.disable_jit():
        fit = zj.fit("y ~ 1", data[:30], family="geometric")
    assert fit.coef.iloc[0] == pytest.approx(np.log(data.y[:30].mean()))


def test_programs_are_dropped_before_they_use_up_the_memory_maps(monkeypatch):
    cleared = []
    monkeypatch.setattr(jit, "forget_programs", lambda: cleared.append(True))
    for share, expected in [(0.5, []), (0.9, [True])]:
        monkeypatch.setattr(jit, "_share_of_maps", functools.cache(lambda _, share=share: share))
        jit.quick_jit(lambda x: x + 1)(1.0)
        assert cleared == expected
