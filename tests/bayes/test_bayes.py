"""Posteriors, against numerical integration and against the likelihood that they contain."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from brute import jacobian, log_zip
from paths import SAVED
from scipy import stats
from scipy.special import expit, logsumexp

import zijax as zj
from zijax import bayes
from zijax.bayes import nuts
from zijax.bayes.whitening import Whitened
from zijax.compilation.target import DeviceKind, pretending

Y = np.array([0, 0, 0, 0, 0, 0, 1, 2, 2, 3, 3, 4, 5, 9])
PRIORS = {"main": dist.Normal(1, 1), "zero": dist.Normal(0, 1.5)}
MAIN, ZERO = np.meshgrid(np.linspace(-2, 3, 401), np.linspace(-8, 5, 401))
TERMS = log_zip(Y[:, None, None], MAIN, ZERO)
LOG_PRIOR = (
    stats.norm.logpdf(MAIN, 1, 1) + stats.norm.logpdf(ZERO, 0, 1.5) + np.log(5 * 13 / 400**2)
)
WEIGHTS = np.exp(TERMS.sum(axis=0) + LOG_PRIOR - logsumexp(TERMS.sum(axis=0) + LOG_PRIOR))


def tiny_fit(data=None, **options):
    options = {"priors": PRIORS, "draws": 10_000, "seed": 1} | options
    return bayes.fit("y ~ 1 | 1", {"y": Y} if data is None else data, **options)


@pytest.fixture(scope="module")
def tiny():
    return tiny_fit()


def expect(values, weights=WEIGHTS):
    return np.sum(weights * values, axis=(-2, -1))


def assert_has_the_moments(fit, weights):
    means = expect(np.array([MAIN, ZERO]), weights)
    spreads = np.sqrt(expect(np.array([MAIN, ZERO]) ** 2, weights) - means**2)
    assert np.all(np.abs(fit.coef - means) < 0.04 * spreads)
    np.testing.assert_allclose(fit.se, spreads, rtol=0.04)


@pytest.mark.slow
def test_a_tiny_posterior_is_the_integral(tiny):
    assert_has_the_moments(tiny, WEIGHTS)
    assert tiny.converged and "Normal(0, 1.5)" in tiny.summary() and "R-hat" in tiny.summary()


@pytest.mark.slow
def test_the_criteria_are_their_integrals(tiny):
    mean, log_cpo = expect(TERMS), -np.log(expect(np.exp(-TERMS)))
    variance, predictive = expect(TERMS**2) - mean**2, np.log(expect(np.exp(TERMS)))
    effective = 2 * (log_zip(Y, expect(MAIN), expect(ZERO)) - mean).sum()
    expected = {
        "waic": -2 * (predictive - variance).sum(),
        "p_waic": variance.sum(),
        "dic": -2 * mean.sum() + effective,
        "p_dic": effective,
        "ebic": -2 * mean.sum() + 2 * np.log(len(Y)),
        "lpml": log_cpo.sum(),
    }
    pd.testing.assert_series_equal(tiny.criteria(), pd.Series(expected), atol=0.15, rtol=0)
    without = WEIGHTS * np.exp(log_cpo[-1] - TERMS[-1])
    divergence = expect(np.log(np.where(WEIGHTS > 0, WEIGHTS / (without + 1e-300), 1) + 1e-300))
    assert tiny.influence()["kl"].iloc[-1] == pytest.approx(divergence, rel=0.15)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_gets_named_dimensions_and_the_pointwise_likelihood(tiny):
    data = tiny.to_arviz()
    draws = data.posterior["zero"].sel(zero_term="Intercept")
    assert draws.dims == ("chain", "draw") and not data.sample_stats["diverging"].any()
    first = tiny.draws.iloc[0]
    np.testing.assert_allclose(data.log_likelihood["response"][0, 0], log_zip(Y, *first))
    loo = tiny.loo()
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(-np.log(expect(np.exp(-TERMS))).sum(), abs=0.15)
    import arviz

    row = tiny.tidy().iloc[1]
    assert row["r_hat"] == pytest.approx(float(arviz.rhat(data)["zero"][0]), abs=1e-4)
    assert row["ess"] == pytest.approx(float(arviz.ess(data)["zero"][0]), rel=0.05)


@pytest.mark.slow
def test_arviz_gets_groups_that_have_its_own_names_or_each_others():
    names = ["chain", "observation", "main", "main_term", "area"]
    data = {"y": Y, **dict.fromkeys(names, np.resize(["a", "b"], len(Y)))}
    spatial = bayes.Spatial("area", [("a", "b")], areas=["b", "a"])
    formula = "y ~ " + " + ".join(f"(1 | {name})" for name in names)
    fit = bayes.fit(formula, data, latent=spatial, method="prior", draws=8, seed=1)
    prior = fit.to_arviz().prior
    assert prior["main"].dims == ("chain", "draw", "main_term")
    for group, effect, labels, values in fit._record.levels():
        own = prior[f"{effect} | {group}"]
        assert own.dims[2] == (group if effect == "Intercept" and group == "area" else f"{group}_")
        np.testing.assert_array_equal(own.loc[0, :, labels], values)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_an_accelerator_vectorizes_the_chains_that_fit_its_memory(tiny, monkeypatch):
    shapes, advance = set(), nuts._advance.prepared

    def watched(whitened, state, *others):
        shapes.add(shape := state.potential.shape)
        if shape == (4,):  # as if the compiler had found room for only three
            return SimpleNamespace(working_bytes=2**33 * 4 // 3), []
        return advance(whitened, state, *others)

    monkeypatch.setattr(nuts._advance, "prepared", watched)
    with pretending(DeviceKind("gpu", 2**34)):
        draws = tiny_fit(chains=4, draws=1000).draws.to_numpy()
    assert shapes == {(4,), (2,)}
    chains, means = draws.reshape(4, 1000, 2), [expect(MAIN), expect(ZERO)]
    np.testing.assert_allclose(chains.mean(axis=1), [means] * 4, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0), tiny.draws.std(), rtol=0.1)
    assert np.abs(np.corrcoef(chains[..., 0]) - np.eye(4)).max() < 0.2


@pytest.mark.slow
def test_the_bayes_factor_for_inflation_is_within_its_error(tiny):
    plain = bayes.fit("y ~ 1", {"y": Y}, priors={"main": PRIORS["main"]}, draws=4000, seed=2)
    terms = stats.poisson.logpmf(Y[:, None], np.exp(MAIN[0])).sum(axis=0)
    null = logsumexp(terms + stats.norm.logpdf(MAIN[0], 1, 1)) + np.log(5 / 400)
    found = bayes.bayes_factor(tiny, plain)
    expected = logsumexp(TERMS.sum(axis=0) + LOG_PRIOR) - null
    assert abs(found.log - expected) < 4 * found.log_std_error < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:\\d+ of \\d+ draws:zijax.FitWarning")
@pytest.mark.parametrize(
    ("events", "is_forced", "is_cut"), [(70, False, True), (3, False, False), (12, True, True)]
)
def test_long_steps_are_exact_and_are_kept_from_skewed_posteriors(
    events, is_forced, is_cut, monkeypatch
):
    if is_forced:
        monkeypatch.setattr(Whitened, "is_nearly_normal", lambda _: True)
    y = np.bincount(np.arange(events) % len(Y), minlength=len(Y))
    fit = bayes.fit("y ~ 1", {"y": y}, priors={"main": PRIORS["main"]}, draws=4000, seed=1)
    assert (np.mean(fit._record.statistics["n_steps"] == 1) > 0.89) == is_cut
    grid = np.linspace(-6, 3, 20_001)
    weights = np.exp(events * grid - len(Y) * np.exp(grid) + stats.norm.logpdf(grid, 1, 1))
    levels = np.interp(fit.draws.to_numpy()[:, 0], grid, weights.cumsum() / weights.sum())
    assert stats.kstest(levels, "uniform").statistic < 0.02
    assert np.mean(levels < 0.02) == pytest.approx(0.02, abs=0.008)
    assert is_forced or fit.converged


@pytest.mark.slow
def test_predictions_and_frequencies_are_of_the_predictive_law(tiny):
    pmf = expect(np.exp(log_zip(np.arange(30)[:, None, None], MAIN, ZERO)))
    assert tiny.predict()[0] == pytest.approx(pmf @ np.arange(30), rel=0.01)
    assert tiny.predict(kind="pmf", at=3)[0] == pytest.approx(pmf[3], rel=0.01)
    high = tiny.predict_interval(kind="response", level=0.8)["conf_high"]
    assert (high == np.searchsorted(pmf.cumsum(), 0.9)).all()
    table = tiny.frequencies(4).table
    np.testing.assert_allclose(table["expected"][:4], len(Y) * pmf[:4], rtol=0.1)
    assert table["conf_low"].iloc[0] < 6 < table["conf_high"].iloc[0]


@pytest.mark.slow
def test_weights_and_a_power_prior_temper_the_likelihood():
    earlier = bayes.PowerPrior({"y": [0, 7, 8], "n": [1, 2, 4]}, 0.5, weights="n")
    values, counts = np.unique(Y, return_counts=True)
    fit = tiny_fit({"y": values, "n": counts}, weights="n", historical=earlier)
    extra = 0.5 * sum(n * log_zip(y, MAIN, ZERO) for y, n in ((0, 1), (7, 2), (8, 4)))
    assert_has_the_moments(fit, WEIGHTS * np.exp(extra) / expect(np.exp(extra)))
    assert fit.frequencies(4).table["expected"].sum() == pytest.approx(len(Y))


@pytest.mark.slow
def test_a_bounded_prior_and_one_on_the_natural_scale():
    priors = {"main": dist.Uniform(0, 1), ("dispersion", "theta"): dist.Gamma(2, 1)}
    fit = bayes.fit("y ~ 1", {"y": Y}, family="negbin", priors=priors, draws=10_000, seed=1)
    main, size = np.meshgrid(np.linspace(0, 1, 400), np.linspace(0.01, 15, 1500))
    terms = stats.nbinom.logpmf(Y[:, None, None], size, size / (size + np.exp(main))).sum(axis=0)
    weights = np.exp(terms + stats.gamma.logpdf(size, 2))
    expected = expect(np.array([main, np.log(size)]), weights / weights.sum())
    np.testing.assert_allclose(fit.coef, expected, atol=0.02)


@pytest.mark.slow
def test_default_priors_follow_the_covariates_scale(data):
    formula = "y ~ x + site | z"
    fit = bayes.fit(formula, data, seed=1)
    other = bayes.fit(formula, data.assign(x=2000 + data.x / 1000), seed=1)
    assert other.coef["main", "x"] / 1000 == pytest.approx(fit.coef["main", "x"], abs=0.005)
    np.testing.assert_allclose(other.coef["zero"], fit.coef["zero"], atol=0.03)
    assert fit.priors["main", "x"] == f"Normal(0, {2.5 / data.x.std(ddof=0):.3g})"
    best = zj.fit(formula, data)
    assert np.all(np.abs(fit.coef - best.coef) < 0.3 * best.se) and fit.tidy()["ess"].min() > 1000
    found, expected = fit.effects(), best.effects(kind="mean")
    assert np.all(np.abs(found["estimate"] - expected["estimate"]) < 0.2 * expected["std_error"])
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.1)
    margins = fit.margins({"site": ["west", "east"], "z": [-1, 2]}, level=0.8)
    assert len(margins) == 4
    for row in margins.itertuples():
        draws = fit.predict_draws(data.assign(site=row.site, z=row.z)).mean(axis=1)
        by_hand = [draws.mean(), *np.quantile(draws, [0.1, 0.9])]
        assert [row.estimate, row.conf_low, row.conf_high] == pytest.approx(by_hand)

    prior = bayes.fit(formula, data.assign(x=data.x + 50), method="prior", draws=4000, seed=1)
    at_means = prior.predict_draws(kind="link").mean(axis=1)
    assert at_means.std() == pytest.approx(2.5, rel=0.05)
    assert prior.simulate(3, 1, data=data[:5]).shape == (3, 5)


@pytest.mark.slow
def test_variational_minibatches_reach_the_posterior():
    rng = np.random.default_rng(1)
    x = rng.normal(3, 1, 20_000)
    y = rng.poisson(np.exp(0.3 * x)) * (rng.uniform(size=20_000) > expit(1 - 0.5 * x))
    best = zj.fit("y ~ x | x", {"x": x, "y": y})
    fit = bayes.fit("y ~ x | x", {"x": x, "y": y}, method="svi", batch_size=256, draws=4000, seed=1)
    assert np.all(np.abs(fit.coef - best.coef) < 0.2 * best.se)
    np.testing.assert_allclose(fit.se, best.se, rtol=0.1)


def test_a_short_chain_warns():
    with pytest.warns(zj.FitWarning, match="effective sample size is only|R-hat is"):
        assert not tiny_fit(draws=20).converged


def test_saved_posteriors_open(tiny, tmp_path):
    tiny.save(tmp_path / "fit")
    loaded = zj.load(tmp_path / "fit")
    assert loaded.summary() == tiny.summary()
    assert loaded.log_marginal_likelihood() == tiny.log_marginal_likelihood()
    np.testing.assert_array_equal(loaded.simulate(5, 1), tiny.simulate(5, 1))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_posterior_of_every_format_version_opens(version):
    released = zj.load(SAVED / f"posterior-v{version}.zijax")
    effects = released.group_effects().query("effect == 'spatial'")["estimate"]
    link = released.predict({"g": list("abcd"), "h": [1] * 4}, "link")
    np.testing.assert_allclose(np.diff(link), np.diff(effects), atol=1e-10)


def test_posterior_plots(tiny):
    import matplotlib.figure

    ax = zj.plot.rootogram(tiny, 5, ax=matplotlib.figure.Figure().subplots())
    assert len(ax.collections[0].get_segments()) == 6


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_model_is_a_numpyro_distribution():
    model = zj.core.Inflated(zj.core.Truncated(zj.core.CMP(), 1))

    def total(at):
        law = bayes.Distribution(model, main=at[0] * np.array([1, 2]), zero=at[1], dispersion=at[2])
        return law.log_prob(np.array([[0], [3]])).sum()

    at = np.array([0.4, -1, 0.2])
    np.testing.assert_allclose(
        jax.jit(jax.grad(total))(at), jacobian(jax.jit(total), at), atol=1e-7
    )
    ours = bayes.Distribution(zj.core.Inflated(zj.core.Poisson()), main=np.log([2, 5]), zero=-1.0)
    theirs = dist.ZeroInflatedPoisson(expit(-1), np.array([2, 5.0]))
    counts = np.arange(4)[:, None]
    np.testing.assert_allclose(ours.log_prob(counts), theirs.log_prob(counts))
    np.testing.assert_allclose(ours.variance, theirs.variance)
    draws = jax.jit(lambda law: law.sample(jax.random.PRNGKey(1), (20_000,)))(ours)
    np.testing.assert_allclose(draws.mean(axis=0), theirs.mean, rtol=0.03)
    pair = bayes.Distribution("bivariate_poisson", main_1=np.zeros(3), main_2=0, shared=0)
    np.testing.assert_allclose(pair.log_prob(np.array([1, 0])), [-3] * 3)


def test_without_numpyro_the_rest_imports_and_bayes_says_what_to_install():
    code = "import sys; sys.modules['numpyro'] = None; import zijax; print(1); import zijax.bayes"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ran.stdout == "1\n" and "pip install numpyro" in ran.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"mian": dist.Normal()}}, "Did you mean 'main'"),
        ({"priors": {"main": 3}}, "continuous NumPyro distribution"),
        ({"priors": {"main": dist.Normal(np.zeros(3))}}, "of one number"),
        ({"priors": PRIORS | {("main", "Intercept"): dist.Normal()}}, "overridden everywhere"),
        ({"method": "svi", "chains": 3}, "chains= does not apply"),
        ({"steps": 500}, "steps= does not apply"),
        ({"latent": "car"}, "latent= takes"),
        ({"zero_link": bayes.KZIG()}, "not identified"),
        ({"latent": bayes.LatentFactors()}, "zero_link='loglog'"),
        ({"dependence": zj.GEE(), "group": "y"}, "no likelihood"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        tiny_fit(**options)
