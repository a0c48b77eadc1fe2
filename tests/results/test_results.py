"""Tables, predictions, residuals and simulations of a fit."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from laws import Law
from scipy import special, stats

import zijax as zj

COUNTS = np.arange(80)


@pytest.fixture
def fit(data):
    return zj.fit("y ~ x | z", data)


def by_hand(fit, data):
    eta = {
        "main": fit.coef["main"] @ [1, 0] + fit.coef["main", "x"] * data.x.to_numpy(),
        "zero": fit.coef["zero"] @ [1, 0] + fit.coef["zero", "z"] * data.z.to_numpy(),
    }
    return eta, Law("poisson", inflate=(0,)).pmf(COUNTS[:, None], eta).T


def test_tables(fit, data):
    tidy = fit.tidy(0.9)
    assert list(tidy.columns) == [
        "part", "term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high",
    ]  # fmt: skip
    np.testing.assert_allclose(tidy.p_value, stats.chi2.sf((fit.coef / fit.se) ** 2, 1))
    np.testing.assert_allclose(fit.confint(0.9).T, stats.norm.interval(0.9, fit.coef, fit.se))
    np.testing.assert_array_equal(tidy.conf_low, fit.confint(0.9).conf_low)
    loglik = np.log(by_hand(fit, data)[1][np.arange(400), data.y]).sum()
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx(
        (loglik, 8 - 2 * loglik, 4 * np.log(400) - 2 * loglik)
    )


def test_every_kind_of_prediction(fit, data):
    eta, pmf = by_hand(fit, data)
    mean = pmf @ COUNTS
    expected = [
        ({"kind": "mean"}, mean),
        ({"kind": "variance"}, pmf @ COUNTS**2 - mean**2),
        ({"kind": "conditional_mean"}, np.exp(eta["main"])),
        ({"kind": "inflation"}, special.expit(eta["zero"])),
        ({"kind": "prob_zero"}, pmf[:, 0]),
        ({"kind": "link"}, eta["main"]),
        ({"kind": "link", "part": "zero"}, eta["zero"]),
        ({"kind": "pmf", "at": 3}, pmf[:, 3]),
        ({"kind": "pmf", "at": 2.5}, 0 * mean),
        ({"kind": "pmf", "at": range(4)}, pmf[:, :4]),
        ({"kind": "pmf", "at": np.arange(4)}, pmf[:, :4]),
        ({"kind": "pmf", "at": "y"}, pmf[np.arange(400), data.y]),
        ({"kind": "pmf", "at": data.y}, pmf[np.arange(400), data.y]),
        (
            {"kind": "cdf", "at": [-1, 2.5, np.inf]},
            np.c_[0 * mean, pmf[:, :3].sum(1), 1 + 0 * mean],
        ),
        ({"kind": "quantile", "at": 0.8}, np.argmax(pmf.cumsum(1) >= 0.8, axis=1)),
    ]
    for arguments, values in expected:
        for table in (None, data):
            np.testing.assert_allclose(
                fit.predict(table, **arguments), values, rtol=1e-9, atol=1e-13
            )


def test_quantiles_invert_the_cdf(fit):
    np.testing.assert_array_equal(fit.predict(kind="quantile", at=fit.predict(kind="cdf", at=3)), 3)
    np.testing.assert_array_equal(fit.predict(kind="quantile", at=[0, 1])[0], [0, np.inf])


def test_a_hurdle_reproduces_the_sample_means(data):
    fit = zj.fit("y ~ 1", data, hurdle={0: "~ 1", 2: "~ 1"})
    others = ~data.y.isin([0, 2])
    np.testing.assert_allclose(fit.predict(), data.y.mean())
    np.testing.assert_allclose(fit.predict(kind="conditional_mean"), data.y[others].mean())
    np.testing.assert_allclose(fit.predict(kind="inflation"), 1 - others.mean())
    np.testing.assert_allclose(fit.predict(kind="inflation", part="at_2"), (data.y == 2).mean())
    assert "log-odds of a 2 against a draw from the family" in fit.summary()


def test_new_rows_may_be_many_or_all_missing(fit, data):
    np.testing.assert_allclose(fit.predict(pd.concat([data] * 200)), np.tile(fit.predict(), 200))
    assert np.isnan(fit.predict(data[:3].assign(x=np.nan))).tolist() == [True] * 3


def test_residuals(fit, data):
    pmf = by_hand(fit, data)[1]
    np.testing.assert_allclose(fit.residuals("response"), data.y - pmf @ COUNTS)
    quantile = fit.residuals("quantile", seed=1)
    top, jump = pmf.cumsum(1)[np.arange(400), data.y], pmf[np.arange(400), data.y]
    assert stats.kstest((top - stats.norm.cdf(quantile)) / jump, "uniform").pvalue > 0.01
    assert stats.kstest(quantile, "norm").pvalue > 0.01
    np.testing.assert_array_equal(quantile, fit.residuals("quantile", seed=1))
    assert np.all(quantile != fit.residuals("quantile", seed=2))


def test_a_wild_outlier_has_a_finite_quantile_residual(data):
    data.loc[0, "y"] = 2000
    assert 50 < zj.fit("y ~ x | z", data).residuals("quantile", seed=1)[0] < 200


def test_simulate(fit, data):
    draws = fit.simulate(2000, seed=1)
    assert (draws.shape, draws.dtype) == ((2000, 400), np.int64)
    errors = (draws.mean(0) - fit.predict()) / np.sqrt(fit.predict(kind="variance") / 2000)
    assert stats.kstest(errors, "norm").pvalue > 0.01
    np.testing.assert_array_equal(fit.simulate(3, seed=1), draws[:3])
    assert np.any(fit.simulate(3, seed=1 + 2**32) != draws[:3])
    assert np.any(fit.simulate() != fit.simulate())
    new = fit.simulate(500, seed=1, data={"x": [10, np.nan], "z": [-30, 0]})
    assert new[:, 0].mean() == pytest.approx(np.exp(fit.coef["main"] @ [1, 10]), rel=0.03)
    assert np.isnan(new[:, 1]).all()


def test_the_summary_shows_the_numbers_and_says_what_they_mean(fit):
    lines = [line.split() for line in fit.summary().splitlines()]
    assert ["z", f"{fit.coef['zero', 'z']:.4f}", f"{fit.se['zero', 'z']:.4f}"] in [
        w[:3] for w in lines
    ]
    assert "log-odds of an extra zero" in repr(fit.summary())
    assert f"AIC: {fit.aic:.2f}" in fit.summary()


def test_renaming_a_tables_index_leaves_the_fit_alone(fit):
    before = fit.summary()
    for index in (fit.coef.index, fit.se.index, fit.vcov.columns, fit.confint().index):
        index.names = ["a", "b"]
    assert fit.summary() == before and fit.coef.index.names == ["part", "term"]


def test_html_is_escaped(data):
    data = data.rename(columns={"y": "<i>y"}).replace({"west": "z<script>&"})
    data.loc[data.site == "z<script>&", "<i>y"] = 0
    with pytest.warns(zj.FitWarning):
        markup = zj.fit("`<i>y` ~ I(x<0) + site | z", data)._repr_html_()
    page = ElementTree.fromstring(markup.replace("<br>", "<br/>"))
    assert not {"i", "script"} & {element.tag for element in page.iter()}
    assert "site[T.z<script>&]" in [cell.text for cell in page.iter("td")]


def test_a_fit_can_go_to_another_process(fit):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())
