"""A user's own penalty, against SciPy and the closed form of a ridge."""

import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import information, maximum, zip_rows
from numpy.testing import assert_allclose
from scipy.special import expit

import zijax as zj

FORMULA = "y ~ x + z | z"


def cauchy(coef):
    return 9 * jnp.log1p(25 * coef["main", ["x", "z"]] ** 2).sum() + coef["zero"] @ coef["zero"]


def test_estimates_errors_and_degrees_of_freedom_agree_with_scipy(data, tmp_path):
    def loglik(b):
        return zip_rows(
            data.y, b[0] + b[1] * data.x + b[2] * data.z, expit(b[3] + b[4] * data.z)
        ).sum()

    def penalized(b):
        return loglik(b) - 9 * np.log1p(25 * b[1:3] ** 2).sum() - b[3:] @ b[3:]

    fit, best = zj.fit(FORMULA, data, penalty=cauchy), maximum(penalized, [1, 0.4, 0, 0, 0])
    covariance = np.linalg.inv(information(penalized, best))
    assert_allclose(fit.coef, best, atol=1e-6)
    assert_allclose(fit.se, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert_allclose(
        [fit.loglik, fit.df], [loglik(best), np.sum(covariance * information(loglik, best))], 1e-5
    )
    end = fit.confint(method="profile").loc["main", "x"].iloc[0]
    held = maximum(penalized, best, constraints={"type": "eq", "fun": lambda b: b[1] - end})
    assert 2 * (penalized(best) - penalized(held)) == pytest.approx(3.8415, abs=1e-3)
    with pytest.warns(zj.FitWarning, match="on the bound"):
        both = zj.fit(FORMULA, data, penalty=cauchy, constraints="zero.z <= 0.5")
    bounds = [(None, None)] * 4 + [(None, 0.5)]
    assert_allclose(both.coef, maximum(penalized, best, bounds=bounds), atol=1e-6)

    fit.save(path := tmp_path / "fit")
    loaded = zj.load(path, penalty=cauchy)
    assert loaded.summary() == fit.summary() and loaded.aic == fit.aic
    assert_allclose(loaded.bootstrap(2, seed=1).draws, fit.bootstrap(2, seed=1).draws)
    with pytest.raises(zj.ModelError, match=r"load\(path, penalty="):
        zj.load(path)
    with pytest.raises(zj.ModelError, match="not the function"):
        zj.load(path, penalty=lambda coef: 2 * cauchy(coef))
    with pytest.raises(zj.ModelError, match="no function of your own as equation="):
        zj.load(path, penalty=cauchy, equation=cauchy)


def test_a_ridge_has_its_closed_form_at_the_strength_of_the_moment(data):
    def ridge(coef):
        return strength / 2 * jnp.sum(coef["main"] ** 2)

    rows = data.assign(y=1000 * data.y, x=50 + 10 * data.x)
    design, known = np.c_[np.ones(400), rows.x], {("dispersion", "Intercept"): np.log(2000)}
    for strength in (1e-7, 1e-5):
        fit = zj.fit("y ~ x", rows, family="gaussian", penalty=ridge, fixed=known)
        inverse = np.linalg.inv(design.T @ design + strength * 2000**2 * np.eye(2))
        assert_allclose(fit.coef["main"], inverse @ design.T @ rows.y, rtol=1e-7)
        assert fit.df == pytest.approx(np.trace(inverse @ design.T @ design))


@pytest.mark.parametrize(
    ("penalty", "words"),
    [
        (
            lambda coef: 1 if coef["main", "x"] > 0 else 0,
            r"test_own_penalty.py, line \d+.*jnp.where",
        ),
        (lambda coef: coef["main"] ** 2, r"test_own_penalty.py.*one number, and not shape \(3,\)"),
        (lambda coef: None, "one number"),
        (lambda coef: coef["main", "w"], "'w', which is no coefficient"),
        (lambda coef: coef["x"], "unknown part 'x'"),
    ],
)
def test_faults_are_named(penalty, words, data):
    with pytest.raises(zj.ModelError, match=words):
        zj.fit(FORMULA, data, penalty=penalty)


@pytest.mark.parametrize(
    ("penalty", "words"),
    [
        (lambda coef: jnp.log(-coef["main", "x"]), "test_own_penalty.py.*not finite"),
        (lambda coef: 100 * jnp.abs(coef["main", "z"]), "has no corner"),
    ],
)
def test_a_penalty_without_a_smooth_minimum_fails_aloud(penalty, words, data):
    with pytest.warns(zj.FitWarning, match=words):
        assert not zj.fit(FORMULA, data, penalty=penalty).converged


def test_what_needs_a_maximum_of_the_likelihood_is_refused(data):
    with pytest.raises(zj.ModelError, match="penalty of your own"):
        zj.lrt(zj.fit("y ~ x | z", data), zj.fit(FORMULA, data, penalty=cauchy))
    with pytest.raises(zj.ModelError, match="tune= cannot"):
        zj.fit(FORMULA, data, penalty=cauchy, tune="cv")


def ridge(coef):
    return 30 * jnp.sum(coef["main"][1:] ** 2)


@pytest.mark.parametrize("rows", [20, 200])
def test_a_ridge_determines_redundant_columns(rows):
    rng = np.random.default_rng(rows)
    x, y = rng.normal(size=(rows, 40)), rng.poisson(3, rows)
    x[:, 2], x[:, 3] = 1 - x[:, 0] + 100 * x[:, 1], 0
    columns = {f"x{j}": own for j, own in enumerate(x.T)}
    fit = zj.fit("y ~ " + " + ".join(columns), columns | {"y": y}, penalty=ridge)
    x, coef, curvature = np.c_[np.ones(rows), x], fit.coef.to_numpy(), np.diag([0] + [60] * 40)
    mean = np.exp(x @ coef)
    covariance = np.linalg.inv(x.T * mean @ x + curvature)
    assert_allclose(covariance @ (x.T @ (y - mean) - curvature @ coef), 0, atol=1e-7)
    assert_allclose(fit.vcov, covariance, atol=1e-8)


def test_a_redundant_column_that_the_penalty_ignores_is_left_out(data):
    with pytest.warns(zj.FitWarning, match=r"Redundant in the main part: 'I\(3 \* z\)'\."):
        fit = zj.fit(
            "y ~ x + I(2 * x) + z + I(3 * z)",
            data,
            penalty=lambda coef: jnp.sum(coef["main"][1:3] ** 2),
        )
    assert fit.coef["main", "I(2 * x)"] == pytest.approx(2 * fit.coef["main", "x"])
