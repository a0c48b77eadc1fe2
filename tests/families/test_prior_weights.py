"""Prior weights divide each row's variance. test_links.py compares such fits with R's."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_same_fit
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import zijax as zj

LAWS = {
    "gaussian": lambda m, d, w: stats.norm(m, np.exp(d) / np.sqrt(w)),
    "lognormal": lambda m, d, w: stats.lognorm(np.exp(d) / np.sqrt(w), scale=np.exp(m)),
    "gamma": lambda m, d, w: stats.gamma(w * np.exp(d), scale=np.exp(m - d) / w),
    "inverse_gaussian": lambda m, d, w: stats.invgauss(np.exp(m + d) / w, scale=w * np.exp(-d)),
}


@pytest.fixture(scope="module")
def claims():
    rng = np.random.default_rng(4)
    x, w = rng.normal(size=300), rng.uniform(0.2, 5, 300)
    y = rng.gamma(3 * w, np.exp(1 + 0.3 * x) / (3 * w)) * (rng.uniform(size=300) > 0.3)
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": np.arange(300) // 5})


@pytest.fixture(scope="module")
def fit(claims):
    return zj.fit("y ~ x", claims, family="gamma", hurdle="~ 1", prior_weights="w")


@pytest.mark.parametrize("family", LAWS)
def test_the_fit_maximizes_scipys_likelihood(family, claims):
    y, x, w = claims[claims.y > 0][["y", "x", "w"]].to_numpy().T

    def loglik(coef):
        zeros = np.log(expit(coef[2])) * (300 - len(y)) + np.log(expit(-coef[2])) * len(y)
        return zeros + LAWS[family](coef[0] + coef[1] * x, coef[3], w).logpdf(y).sum()

    found = zj.fit("y ~ x", claims, family=family, hurdle="~ 1", prior_weights="w")
    assert (found.nobs, found.status) == (300, "converged")
    assert found.loglik == pytest.approx(loglik(found.coef.to_numpy()), abs=1e-9)
    best = optimize.minimize(lambda coef: -loglik(coef), found.coef.to_numpy() + 0.1)
    assert_allclose(found.coef, best.x, atol=1e-5)


def test_the_weights_scale_moves_only_the_dispersion(fit, claims):
    other = zj.fit("y ~ x", claims, family="gamma", hurdle="~ 1", prior_weights=10 * claims.w)
    assert_allclose(other.coef - fit.coef, [0, 0, 0, -np.log(10)], atol=1e-8)
    assert_allclose([*other.se, other.loglik], [*fit.se, fit.loglik], rtol=1e-7)


def test_they_combine_with_frequencies_and_clusters(claims):
    copies = 1 + np.arange(300) % 3
    options = {"family": "gamma", "hurdle": "~ 1", "prior_weights": "w", "cluster": "g"}
    repeated = zj.fit("y ~ x", claims.loc[claims.index.repeat(copies)], **options)
    assert_same_fit(zj.fit("y ~ x", claims, weights=copies, **options), repeated)


def test_a_mean_needs_no_weights_and_a_variance_says_what_it_assumes(fit, claims):
    bare, shape = claims[["x"]], np.exp(fit.coef["dispersion"].iloc[0])
    assert_allclose(fit.predict(bare), fit.predict())
    assert_allclose(fit.predict(claims.assign(w=[0, np.nan, 1] * 100)), fit.predict())
    assert_allclose(fit.effects(data=bare).estimate, fit.effects().estimate)
    assert set(fit.effects().variable) == {"x"}
    mean, zero = fit.predict(kind="conditional_mean"), fit.predict(kind="inflation")

    def variance(w):
        return (1 - zero) * mean**2 * (1 / (shape * w) + zero)

    assert_allclose(fit.predict(claims, "variance"), variance(claims.w))
    with pytest.warns(zj.FitWarning, match="takes each as 1.*column 'w'"):
        assert_allclose(fit.predict(bare, "variance"), variance(1))
    with pytest.warns(zj.FitWarning, match="takes each as 1"):
        unit = fit.simulate(2, seed=1, data=bare)
    assert_allclose(unit, fit.simulate(2, seed=1, data=bare.assign(w=1)))
    assert not np.allclose(unit, fit.simulate(2, seed=1, data=claims))


def test_a_lognormal_mean_does_depend_on_the_weight(claims):
    found = zj.fit("y ~ x", claims, family="lognormal", hurdle="~ 1", prior_weights="w")
    with pytest.warns(zj.FitWarning, match="takes each as 1"):
        assert_allclose(found.predict(claims[["x"]]), found.predict(claims.assign(w=1)))


def test_the_dispersion_is_reported_at_weight_one(fit, claims, tmp_path):
    shape = np.exp(fit.coef["dispersion"].iloc[0])
    fit.save(tmp_path / "fit")
    for one in (fit, zj.load(tmp_path / "fit")):
        for row in (one.parameters().loc["shape"], one.parameters(claims[["x"]]).loc["shape"]):
            assert (row["estimate"], row["averaged"]) == (pytest.approx(shape), False)
        assert f"shape = {shape:.5g}" in one.summary() and "prior weights" in one.summary()
    assert_allclose(fit.predict(kind="dispersion"), shape * claims.w)
    both = zj.fit(
        "y ~ x", claims, family="gamma", hurdle="~ 1", prior_weights="w", dispersion="~ offset(x)"
    )
    expected = np.exp(both.coef["dispersion"].iloc[0] + claims.x).mean()
    assert both.parameters().loc["shape", "estimate"] == pytest.approx(expected)


def test_a_weight_that_is_also_a_regressor_is_required(claims):
    found = zj.fit("y ~ w", claims, family="gamma", hurdle="~ 1", prior_weights="w")
    with pytest.raises(zj.DataError, match="no column 'w'"):
        found.predict(claims[["x"]])


@pytest.mark.parametrize("name", ["years at risk", "a`b", "in"])
def test_any_name_will_do_and_the_dot_leaves_it_out(name, fit, claims):
    data = claims[["y", "x", "w"]].rename(columns={"w": name})
    assert_same_fit(zj.fit("y ~ .", data, family="gamma", hurdle="~ 1", prior_weights=name), fit)


def test_fits_with_other_weights_are_not_nested(fit, claims):
    with pytest.raises(zj.ModelError, match="dispersion part"):
        zj.lrt(zj.fit("y ~ 1", claims, family="gamma", hurdle="~ 1"), fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, r"prior_weights=.*offset\(log\(t\)\)"),
        ({"family": "binomial"}, "prior_weights=.*cbind"),
        ({"family": "beta"}, "prior_weights=.*beta family"),
        ({"dispersion": "~ offset(log(w))"}, "only one of them"),
        ({"prior_weights": np.arange(300)}, "prior weight is 0 in row 0"),
        ({"prior_weights": "x"}, "prior weight 'x' is -"),
        ({"prior_weights": [1, 2]}, "prior_weights has 2 values"),
        ({"prior_weights": "v"}, "no column 'v'"),
    ],
)
def test_refusals(options, message, claims):
    usual = {"family": "gamma", "hurdle": "~ 1", "prior_weights": "w"}
    with pytest.raises(ValueError, match=message):
        zj.fit("y ~ x", claims, **usual | options)
