"""Factors with many levels, and the methods that need no Hessian."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import zijax as zj
from zijax.formula import indicators
from zijax.models.stacked import Stacked

FORMULA = "y ~ a + x + C(b, reference=5) | x"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(9)
    a, b, x = rng.integers(0, 70, 4000), rng.integers(0, 66, 4000), rng.normal(size=4000)
    y = rng.poisson(np.exp(1 + 0.3 * x + 0.3 * np.sin(a) + 0.2 * np.cos(b)))
    y *= rng.uniform(size=4000) > expit(x - 1)
    return pd.DataFrame(
        {"y": y, "x": x, "a": [f"a{k:02}" for k in a], "b": b, "g": np.arange(4000) % 400}
    )


def is_sparse(fit):
    return isinstance(fit._fitted.problem.rows.designs["main"], Stacked)


@pytest.mark.parametrize("options", [{}, {"cov": "robust"}, {"cluster": "g"}])
def test_sparse_factors_equal_dense_ones(options, frame, monkeypatch, tmp_path):
    zj.fit(FORMULA, frame, **options).save(tmp_path / "fit")
    monkeypatch.setattr(indicators, "LEAST_LEVELS", 1000)
    sparse, dense = zj.load(tmp_path / "fit"), zj.fit(FORMULA, frame, **options)
    assert (is_sparse(sparse), is_sparse(dense)) == (True, False)
    pd.testing.assert_frame_equal(sparse.tidy().iloc[:, :4], dense.tidy().iloc[:, :4], rtol=1e-5)
    pd.testing.assert_frame_equal(
        *(f.predict_interval(frame[:9]) for f in (sparse, dense)), rtol=1e-5
    )


@pytest.mark.parametrize("extra", ["size", "C(family)"])
def test_redundant_columns_are_still_named(extra, frame):
    nested = frame.assign(size=np.sqrt(frame.b), family=np.minimum(frame.b, 64))
    with pytest.warns(zj.FitWarning, match="Redundant"):
        fit = zj.fit(f"y ~ C(b) + {extra}", nested)
    assert fit.df == 66


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "adam"])
def test_first_order_methods_reach_the_maximum_without_a_hessian(method, frame):
    newton, fit = zj.fit(FORMULA, frame), zj.fit(FORMULA, frame, method=method, cov="none")
    assert fit.status == "converged"
    assert np.max(np.abs(fit.coef - newton.coef) / newton.se) < 1e-3
    assert fit.aic == pytest.approx(newton.aic, abs=1e-6)
    assert fit.se.isna().all()


@pytest.mark.slow
def test_with_a_hessian_they_give_errors_and_failures_say_so(data):
    newton, fit = (zj.fit("y ~ x | z", data, method=method) for method in ("newton", "lbfgs"))
    pd.testing.assert_frame_equal(fit.tidy(), newton.tidy(), rtol=1e-3)
    with pytest.warns(zj.FitWarning, match="still climbing"):
        assert not zj.fit("y ~ x | z", data, method="lbfgs", max_steps=1).converged


@pytest.mark.slow
def test_five_thousand_levels_need_no_square_matrix(tmp_path):
    """Each level's estimate is the log of its mean. Those with only zeros run off."""
    level = np.arange(25_000) % 5000
    y = np.random.default_rng(1).poisson(1 + level % 3)
    means = np.bincount(level, y) / 5
    tracemalloc.start()
    with pytest.warns(zj.FitWarning, match=f"Separation.* and {np.sum(means == 0) - 8} more"):
        fit = zj.fit("y ~ 0 + C(level)", {"y": y, "level": level}, method="lbfgs", cov="none")
    fit.save(tmp_path / "fit")
    loaded = zj.load(tmp_path / "fit")
    predicted, text = loaded.predict({"level": np.arange(5000)}), loaded.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 2**20  # one such matrix is 200 MB
    np.testing.assert_allclose(predicted, means, atol=1e-4)
    assert "Standard errors: not computed" in text
    for use in (
        lambda: fit.vcov,
        fit.predict_interval,
        fit.bootstrap,
        fit.term_tests,
        fit.information,
    ):
        with pytest.raises(zj.ModelError, match="cov='none'"):
            use()


def test_what_cannot_work_is_refused(data, monkeypatch):
    with pytest.raises(ValueError, match="needs a method"):
        zj.fit("y ~ x", data, cov="none")
    monkeypatch.setattr("zijax.parallel.memory.available_bytes", lambda: 2**28)
    many = {"y": np.arange(9000) % 3, "level": np.arange(9000) % 3001}
    with pytest.raises(ValueError, match=r"Hessian of 3,001.*method='lbfgs' with cov='none'"):
        zj.fit("y ~ C(level)", many)


def test_a_reference_level_of_zeros_is_seen_without_a_hessian(frame):
    zeros = frame.assign(y=frame.y * (frame.a != "a00"))[:1500]
    with pytest.warns(zj.FitWarning, match="Separation in the main part"):
        zj.fit("y ~ a + x", zeros, method="lbfgs", cov="none")
