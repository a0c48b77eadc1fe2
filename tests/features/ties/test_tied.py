"""Tied inflation without smooths, against likelihoods written out with SciPy."""

import brute
import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import zijax as zj

FORMULA = "y ~ x + z + offset(log(t))"
PARTIAL = zj.Tied("x", "z", free="~ w")


@pytest.fixture
def tied(data):
    rng = np.random.default_rng(3)
    data = data.assign(x=data.x + 2, t=rng.uniform(1, 3, 400), w=rng.normal(size=400))
    eta = -0.5 + 0.5 * data.x - 0.3 * data.z + np.log(data.t)
    return data.assign(y=rng.poisson(np.exp(eta)) * (rng.uniform(size=400) > expit(0.5 - eta)))


def law(coef, d):
    """The Poisson mean and the probability of an extra zero, by the number of coefficients."""
    eta = coef[0] + coef[1] * d.x + coef[2] * d.z + np.log(d.t)
    zero = {
        4: lambda c: c[0] * eta,
        5: lambda c: c[0] + c[1] * eta,
        7: lambda c: c[0] + c[1] * d.w + c[2] * coef[1] * d.x + c[3] * coef[2] * d.z,
    }[len(coef)](coef[3:])
    return np.exp(eta).to_numpy(), expit(zero).to_numpy()


def row_logliks(coef, d):
    mean, extra = law(coef, d)
    y = d.y.to_numpy()
    return np.log(extra * (y == 0) + (1 - extra) * stats.poisson.pmf(y, mean) + 1e-300)


def mean_of(coef, d):
    return law(coef, d)[0] * (1 - law(coef, d)[1])


@pytest.mark.parametrize("tie", [zj.Tied(intercept=False), zj.Tied(), PARTIAL])
def test_estimates_errors_and_predictions(tie, tied):
    fit = zj.fit(FORMULA, tied, inflate=tie)

    def loglik(coef):
        return row_logliks(coef, tied).sum()

    assert (fit.status, fit.df) == ("converged", len(fit.coef))
    assert fit.loglik == pytest.approx(loglik(fit.coef.to_numpy()))
    assert fit.loglik == pytest.approx(brute.greatest(loglik, np.full(fit.df, 0.1)), abs=1e-6)
    hessian = brute.jacobian(lambda coef: brute.jacobian(loglik, coef, 1e-4), fit.coef, 1e-4)
    np.testing.assert_allclose(fit.vcov, np.linalg.inv(-hessian), rtol=1e-3, atol=1e-7)
    new = tied[:5].assign(t=7.0)
    found = fit.predict_interval(new)[["estimate", "std_error"]].T
    np.testing.assert_allclose(found, brute.delta_method(lambda c: mean_of(c, new), fit), rtol=1e-6)


def test_robust_errors_effects_and_profiles_follow_the_tie(tied):
    fit, robust = (zj.fit(FORMULA, tied, inflate=zj.Tied(), cov=c) for c in ("observed", "robust"))
    assert list(fit.coef["zero"].index) == ["Intercept", "main"]
    scores, bread = brute.jacobian(lambda c: row_logliks(c, tied), fit.coef), fit.vcov.to_numpy()
    np.testing.assert_allclose(robust.vcov, bread @ scores.T @ scores @ bread, rtol=1e-5)

    def slope(coef):
        up, down = (mean_of(coef, tied.assign(x=tied.x + step)).mean() for step in (1e-3, -1e-3))
        return np.array([(up - down) / 2e-3])

    found = fit.effects("x", "mean")[["estimate", "std_error"]].T
    np.testing.assert_allclose(found, brute.delta_method(slope, fit), rtol=1e-5)
    for end in fit.confint(method="profile").loc["zero", "Intercept"]:
        held = brute.greatest(
            lambda c, end=end: row_logliks(np.insert(c, 3, end), tied).sum(), np.delete(fit.coef, 3)
        )
        assert 2 * (fit.loglik - held) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_em_and_a_given_start_reach_the_same_fit(tied):
    fit, em = (zj.fit(FORMULA, tied, inflate=zj.Tied(), method=m) for m in ("newton", "em"))
    np.testing.assert_allclose(em.coef, fit.coef, atol=1e-5)
    assert np.all(np.diff(em.path) > -1e-9)
    assert zj.fit(FORMULA, tied, inflate=zj.Tied(), start=fit.coef).steps <= 1


def test_the_responses_units_change_nothing_but_units(tied):
    amounts = tied.assign(y=(tied.y > 0) * (3 + tied.x + np.sin(np.arange(400))))
    small, large = (
        zj.fit("y ~ x", amounts.assign(y=unit * amounts.y), family="gaussian", inflate=zj.Tied())
        for unit in (1, 1e6)
    )
    np.testing.assert_allclose(large.coef[:4], small.coef[:4] * [1e6, 1e6, 1, 1e-6], rtol=1e-6)
    assert large.log_marginal_likelihood - small.log_marginal_likelihood == pytest.approx(
        large.loglik - small.loglik
    )


def test_nested_ties_have_the_right_degrees_of_freedom(tied):
    fits = [zj.fit(FORMULA, tied, inflate=t) for t in (zj.Tied(intercept=False), zj.Tied())]
    fits.append(zj.fit(FORMULA, tied, inflate="~ x + z + log(t)"))
    assert [zj.lrt(*fits[:2]).df, zj.lrt(*fits[1:]).df] == [1, 2]
    with pytest.raises(ValueError, match="cannot tie the terms"):  # the offset gets no slope there
        zj.lrt(fits[1], zj.fit(FORMULA, tied, inflate=PARTIAL))


@pytest.mark.slow
def test_a_study_recovers_a_partial_tie():
    truth = zj.Scenario(
        "y ~ x + z",
        inflate=zj.Tied("x", "z"),
        coef={"main": [1, 0.6, -0.5], "zero": [-0.5, -1, 1.5]},
        covariates=lambda key, n: dict(zip("xz", jax.random.normal(key, (2, n)), strict=True)),
    )
    frame = truth.simulate(20_000, seed=1)
    mean, extra = (
        np.exp(1 + 0.6 * frame.x - 0.5 * frame.z),
        expit(-0.5 - 0.6 * frame.x - 0.75 * frame.z),
    )
    assert abs(stats.ttest_1samp(frame.z * (frame.y - mean * (1 - extra)), 0).statistic) < 3
    table = zj.study(truth, 1024, 400, seed=1).summary()
    np.testing.assert_array_equal(table["truth"], [1, 0.6, -0.5, -0.5, -1, 1.5])
    assert np.all(np.abs(table["bias"]) < 0.2 * table["sd"])
    assert table["coverage"].between(0.92, 0.98).all()


@pytest.mark.parametrize(
    ("formula", "tie", "message"),
    [
        ("y ~ 1", lambda: zj.Tied(), "constant.*not identified"),
        ("y ~ 1 + offset(2)", lambda: zj.Tied(intercept=False), "constant"),
        ("y ~ x + z", lambda: zj.Tied("x", free="~ x"), "'x' is a combination"),
        ("y ~ x", lambda: zj.Tied("z"), "not in the main formula"),
        ("y ~ x + z", lambda: zj.Tied("x", "z + x"), "two groups"),
        ("y ~ x", lambda: zj.Tied("offset(x)"), "no offset"),
        ("y ~ x", lambda: zj.Tied(3), "is text"),
        ("y ~ x", lambda: zj.Tied(free="z"), "one-sided"),
    ],
)
def test_bad_ties_are_refused(formula, tie, message, data):
    with pytest.raises(ValueError, match=message):
        zj.fit(formula, data, inflate=tie())


def test_what_ignores_the_tie_is_refused(tied):
    fit = zj.fit(FORMULA, tied, inflate=zj.Tied())
    for use in (fit.information, lambda: zj.score_test(fit, "overdispersion")):
        with pytest.raises(ValueError, match="Tied part"):
            use()
