"""A posterior's effects, against the same arithmetic on each of its draws."""

import numpy as np
import pytest
from paths import SAVED
from scipy import stats
from scipy.special import expit

import zijax as zj
from zijax.bayes import Posterior, averages
from zijax.bayes.density import Draw
from zijax.bayes.record import PosteriorRecord

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def assert_describes(table, draws):
    """`draws` is quantities by draws."""
    ends = np.quantile(draws, [0.025, 0.975], axis=1)
    expected = [np.mean(draws, axis=1), np.std(draws, axis=1, ddof=1), *ends]
    np.testing.assert_allclose(table[COLUMNS].T, expected, rtol=1e-6, atol=1e-10)
    if "positive" in table:
        np.testing.assert_array_equal(table["positive"], np.mean(np.array(draws) > 0, axis=1))


def test_effects_are_those_of_each_draw(data, monkeypatch):
    data = data.assign(w=np.arange(400) % 3)
    fit = zj.fit("y ~ x | x + z", data, weights="w")
    fitted, count = fit._fitted, 2001
    # Any draws will do, and these need no sampler.
    coef = np.random.default_rng(0).multivariate_normal(
        fitted.maximum.coef, fitted.covariance, count
    )
    draws = Draw(coef, [np.zeros((count, 0))], [])
    posterior = Posterior(
        PosteriorRecord(fitted.problem, [], [], draws, 1, [], [], "svi", 1, {}, [])
    )
    monkeypatch.setattr(averages, "_MOST_VALUES", 500_000)
    c, x, z = posterior.draws.to_numpy().T[..., None], data.x.to_numpy(), data.z.to_numpy()

    def components(x):
        return np.exp(c[0] + c[1] * x), expit(c[2] + c[3] * x + c[4] * z)

    def by_site(values):
        return np.array(
            [np.average(values, 1, data.w * (data.site == s)) for s in np.unique(data.site)]
        )

    mean, extra = components(x)
    zero, rate = -extra * c[3] * x, c[1] * x
    table = posterior.effects("x", by=data.site, slope="eyex", split=True)
    assert list(table) == ["variable", "change", "through", "site", *COLUMNS, "positive"]
    assert_describes(table, np.vstack([by_site(part) for part in (zero, rate, zero + rate)]))

    slopes = -mean * extra * (1 - extra) * c[4]
    plain = posterior.effects("z")
    assert list(plain) == ["variable", "change", *COLUMNS, "positive"]
    assert_describes(plain, [np.average(slopes, 1, data.w)])
    own = by_site(slopes)
    assert_describes(posterior.effects("z", by=data.site, hypothesis="reference"), own[1:] - own[0])
    assert_describes(posterior.effects("z", by=data.site, hypothesis="b0 = -1"), own[:1] + 1)

    (low, few), (high, many) = components(0), components(1)
    change = posterior.contrast({"x": 0}, {"x": 1}, by="site", data=data)
    assert_describes(change, by_site((1 - many) * high - (1 - few) * low))

    # These draws are normal, so the share beyond an ellipsoid is a χ² tail.
    gaps = {"x": fit.coef["main", "x"] + 0.03, "z": fit.coef["zero", "z"] - 0.1}
    test = posterior.derived(
        lambda c: [c["main", "x"] - gaps["x"], c["zero", "z"] - gaps["z"]], joint=True
    )
    wald = zj.wald_test(fit, f"x = {gaps['x']}, zero.z = {gaps['z']}")
    assert test["statistic"].item() == pytest.approx(wald.statistic, rel=0.1)
    assert test["tail_probability"].item() == pytest.approx(
        stats.chi2.sf(test["statistic"].item(), 2), abs=0.03
    )


def test_groups_keep_their_latent_values():
    posterior = zj.load(SAVED / "posterior-v2.zijax")
    means = posterior.predict_draws().reshape(-1, 3, 8).mean(axis=2).T
    assert_describes(posterior.margins(by="h"), means)
    assert_describes(
        posterior.margins(by="h", hypothesis=lambda b: b[2] / b[0]), [means[2] / means[0]]
    )
    label = ("random", "sd(Intercept | h)")
    assert_describes(posterior.derived(lambda c: c[label] ** 2), [posterior.draws[label] ** 2])
