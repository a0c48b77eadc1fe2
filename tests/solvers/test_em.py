"""EM: its steps against the textbook's, its ascent, its maximum, and Louis' information."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import zijax as zj
from zijax import core

TERMS = "fem + mar + kid5 + phd + ment"
MODELS = {
    "lambert": {"inflate": f"~ {TERMS}"},
    "ecm": {"inflate": "~ ment", "family": "negbin", "dispersion": "~ fem"},
    "multi-point": {"inflate": {0: "~ ment", 1: "~ 1"}},
    "marginal": {"inflate": "~ ment", "form": "marginal", "zero_link": "probit"},
    "hurdle": {"hurdle": "~ ment"},
}


@pytest.mark.parametrize("name", MODELS)
def test_em_ascends_to_newtons_maximum_and_louis_gives_the_hessian(biochemists, name):
    newton = zj.fit(f"art ~ {TERMS}", biochemists, **MODELS[name])
    fit = zj.fit(f"art ~ {TERMS}", biochemists, method="em", **MODELS[name])
    assert fit.status == "converged"
    assert np.max(np.abs(fit.coef - newton.coef) / newton.se) < 1e-4
    np.testing.assert_allclose(fit.se, newton.se, rtol=1e-4)
    assert np.all(np.diff(fit.path) > -1e-9)
    assert (len(fit.path), fit.path[-1]) == (fit.steps + 1, pytest.approx(newton.loglik, abs=1e-8))
    complete, missing, observed = newton.information()
    np.testing.assert_allclose(np.linalg.inv(observed), newton.vcov, rtol=1e-6, atol=1e-10)
    assert np.linalg.eigvalsh(missing).min() > -1e-9
    assert (np.trace(missing) > 1e-3 * np.trace(complete)) == (name != "hurdle")


def test_a_plain_step_is_lamberts(data):
    start = {"main": [0.5, 0.0], "zero": [0.0, 0.3]}
    with pytest.warns(zj.FitWarning, match="did not converge"):
        fit = zj.fit("y ~ x | z", data, method="plain_em", start=start, max_steps=1)
    pi = special.expit(0.3 * data.z)
    extra = (data.y == 0) * pi / (pi + (1 - pi) * np.exp(-np.exp(0.5)))
    counts = sm.GLM(data.y, sm.add_constant(data.x), sm.families.Poisson(), var_weights=1 - extra)
    zeros = sm.GLM(extra, sm.add_constant(data.z), sm.families.Binomial())
    np.testing.assert_allclose(fit.coef, np.r_[counts.fit().params, zeros.fit().params], atol=1e-7)


def test_acceleration_saves_most_steps(biochemists):
    fast, plain = (
        zj.fit(f"art ~ {TERMS}", biochemists, method=method, **MODELS["multi-point"])
        for method in ("em", "plain_em")
    )
    assert plain.loglik == pytest.approx(fast.loglik, abs=1e-8)
    assert np.all(np.diff(plain.path) > -1e-9)
    assert 3 * fast.steps < plain.steps / 2


def test_em_reaches_a_boundary(data):
    data["y"] = np.random.default_rng(1).binomial(4, 0.4, 400)
    with pytest.warns(zj.FitWarning, match="no inflation"):
        fit = zj.fit("y ~ x | 1", data, method="em")
    assert fit.loglik == pytest.approx(zj.fit("y ~ x", data).loglik, abs=1e-7)


def test_membership_is_bayes_rule_and_complete_information_a_weighted_glms(biochemists):
    data = biochemists.assign(ment=biochemists.ment.where(biochemists.index != 3))
    fit = zj.fit(f"art ~ {TERMS}", data, **MODELS["multi-point"])
    members, y = fit.membership(), data.art.drop(3)
    mean, likelihood = fit.predict(kind="conditional_mean"), fit.predict(kind="pmf", at="art")
    expected = {
        "zero": (y == 0) * fit.predict(kind="inflation", part="zero"),
        "at_1": (y == 1) * fit.predict(kind="inflation", part="at_1"),
        "family": (1 - fit.predict(kind="inflation")) * stats.poisson.pmf(y, mean),
    }
    pd.testing.assert_frame_equal(members, pd.DataFrame(expected).div(likelihood, axis=0))
    information = fit.information().complete.loc["main", "main"]
    assert information.loc["kid5", "kid5"] == pytest.approx(
        np.sum(members.family * mean * data.kid5.drop(3) ** 2)
    )


@pytest.mark.slow
def test_the_bootstrap_can_use_either_method(data, tmp_path):
    zj.fit("y ~ x | z", data, method="em").save(tmp_path / "fit")
    fit = zj.load(tmp_path / "fit")
    by_em, by_newton = fit.bootstrap(20, seed=1), fit.bootstrap(20, seed=1, method="newton")
    assert 0 < np.abs(by_em.draws - by_newton.draws).max(axis=None) < 1e-4
    assert fit.path[-1] == fit.loglik


@pytest.mark.slow
def test_em_under_vmap(x64, data):
    designs = {"main": np.c_[np.ones(400), data.x]}
    model, ys = core.Inflated(core.Poisson()), np.stack([data.y, np.roll(data.y, 1)]) * 1.0
    by_em, by_newton = (
        jax.jit(jax.vmap(lambda y, method=method: core.fit(model, y, designs, method=method)))(ys)
        for method in ("em", "newton")
    )
    np.testing.assert_allclose(by_em.coef["main"], by_newton.coef["main"], atol=1e-5)
    np.testing.assert_allclose(np.nanmax(by_em.path, axis=1), by_newton.loglik)


@pytest.mark.slow
def test_several_starts_find_the_higher_of_two_modes(tmp_path):
    """Both ends of z have extra zeros, so either sign of its slope is a local maximum."""
    rng, z = np.random.default_rng(11), np.linspace(-2, 2, 400)
    y = rng.poisson(1, 400) * (rng.uniform(size=400) > 0.08 * z**2)
    level = {"main": [0], "zero": [-1, 0]}  # with a start, there are no second starts at the ends
    local, best = (
        zj.fit("y ~ 1 | z", {"y": y, "z": z}, start=level, starts=count) for count in (1, 24)
    )
    grid = np.meshgrid(np.linspace(-0.3, 0, 16), np.linspace(-20, 0, 41), np.linspace(-10, 10, 51))
    mean, pi = (
        np.exp(grid[0])[..., None],
        special.expit(grid[1][..., None] + grid[2][..., None] * z),
    )
    brute = np.log(pi * (y == 0) + (1 - pi) * stats.poisson.pmf(y, mean)).sum(axis=-1).max()
    assert local.status == best.status == "converged"
    assert local.loglik + 1 < brute <= best.loglik < brute + 0.5
    best.save(tmp_path / "fit")
    starts = zj.load(tmp_path / "fit").starts
    assert (len(starts), starts.loglik.max()) == (24, pytest.approx(best.loglik))
    assert starts.loglik[0] == pytest.approx(local.loglik)
