"""Wide terms are kept as indices, and every result is that of their dense columns."""

import tracemalloc
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from paths import TESTS

import zijax as zj
from zijax import api
from zijax.formula import indicators
from zijax.problem import wide_designs
from zijax.resident import census
from zijax.resident import solving as resident
from zijax.resident.deferred import DeferredProblem


def simulate(size=1500):
    rng = np.random.default_rng(0)
    f, g, many = (rng.integers(0, count, size) for count in (8, 5, 300))
    x, z = rng.normal(size=(2, size))
    y = rng.poisson(np.exp(3 + 0.2 * x + 0.2 * np.sin(f))) * (rng.uniform(size=size) > 0.2)
    factors = {"f": f, "g": g, "h": g % 2, "state": f // 3, "many": many, "outer": many // 3}
    factors["gappy"] = np.where((f + g) % 4 == 0, (g + 1) % 5, g)
    numbers = {"y": y, "x": x, "z": z, "year": 2000 + rng.integers(0, 20, size), "sum": f + g}
    numbers |= {"size": np.sqrt(f), "stuck": np.where(f == 0, 2.5, x), "w": 1.0 * (f != 3)}
    return pd.DataFrame(numbers | {name: pd.Categorical(own) for name, own in factors.items()})


DATA = simulate()
NEW = DATA.assign(gappy=DATA.gappy.values[::-1], stuck=DATA.z, size=DATA.z)[:40]


@pytest.fixture
def both(monkeypatch):
    """A job's results with indices and with dense columns, which must give the same warnings."""

    def run(job):
        found = []
        for least in (5, 10**6):
            monkeypatch.setattr(indicators, "LEAST_LEVELS", least)
            with warnings.catch_warnings(record=True) as given:
                warnings.simplefilter("always")
                found.append((job(), [str(own.message) for own in given]))
        assert found[0][1] == found[1][1]
        return found[0][0], found[1][0]

    return run


def is_sparse(fit):
    return fit._fitted.problem.parameters.is_wide


def assert_same(one, other, tolerance=1e-6):
    for name in ("coef", "se"):
        pd.testing.assert_series_equal(*(getattr(f, name) for f in (one, other)), rtol=tolerance)
    assert (one.status, one.df) == (other.status, pytest.approx(other.df))


@pytest.mark.parametrize(
    ("terms", "redundant"),
    [
        ("f + f:year", 0),
        ("0 + f:g + f:poly(x, 2)", 0),
        ("C(f, Helmert) * x + C(g, Poly)", 0),
        ("C(h, Sum) * C(f, reference=5) * year", 0),
        ("x:f + f:g", 0),
        ("f * gappy", 8),
        ("size + f + x + I(2 * x)", 2),
        ("state + f * x", 2),
        ("f + g + sum", 1),
        ("f * stuck", 1),
    ],
)
def test_terms_equal_their_dense_columns(terms, redundant, both, tmp_path):
    def job():
        zj.fit(f"y ~ {terms} | 1", DATA).save(tmp_path / "fit")
        return (fit := zj.load(tmp_path / "fit")), fit.predict_interval(NEW)

    (sparse, predicted), (dense, expected) = both(job)
    assert is_sparse(sparse) and not is_sparse(dense)
    assert sparse.coef.isna().sum() == redundant
    assert_same(sparse, dense)
    pd.testing.assert_frame_equal(predicted, expected, rtol=1e-6)


def test_a_large_factor_is_eliminated_before_its_redundancy_is_sought(both):
    sparse, dense = both(lambda: zj.fit("y ~ outer + many + x", DATA.assign(y=DATA.y + 9)))
    assert is_sparse(sparse) and sparse.coef.isna().sum() == 99
    assert_same(sparse, dense, 1e-5)


@pytest.mark.parametrize("terms", ["C(f, Sum) + size", "f + I(size + 1e-5 * x)"])
def test_what_indices_cannot_give_is_left_to_dense_columns(terms, both):
    fallen_back, dense = both(lambda: zj.fit(f"y ~ {terms}", DATA))
    assert not is_sparse(fallen_back)
    assert_same(fallen_back, dense)


def test_nested_factors_that_are_too_wide_to_factorize_are_still_seen(both, monkeypatch):
    monkeypatch.setattr(wide_designs, "MOST_DENSE", 1)
    assert_same(*both(lambda: zj.fit("y ~ f + C(sum % 2 + 2 * (size > 1) + 4 * (size > 2))", DATA)))
    crossed, dense = both(lambda: zj.fit("y ~ f + g", DATA))
    assert is_sparse(crossed)
    assert_same(crossed, dense)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cov": "robust"},
        {"cluster": "outer", "method": "em"},
        {"cov": "hc3"},
        {"constraints": "x <= 0.1"},
        {"formula": "y ~ s(z) + f * x | 1"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_and_features(options, both):
    sparse, dense = both(lambda: zj.fit(**{"formula": "y ~ f * x | z"} | options, data=DATA))
    assert is_sparse(sparse)
    assert_same(sparse, dense, 1e-5)


def test_what_follows_a_fit(both):
    def job():
        fit, null = (zj.fit(f"y ~ {terms} | 1", DATA) for terms in ("f * x + g", "f + x"))
        with pytest.raises(zj.ModelError, match="nested"):
            zj.lrt(zj.fit("y ~ f + z | 1", DATA), fit)
        again = zj.fit("y ~ f * x + g | 1", DATA, start=fit.coef)
        assert again.steps <= 1
        tables = fit.effects("x"), fit.means("f").table, fit.term_tests(3), fit.influence()
        numbers = (own.select_dtypes("number").to_numpy().ravel() for own in tables)
        drawn = fit.bootstrap(2, seed=1, progress=False).se
        return np.r_[*numbers, zj.lrt(null, fit).statistic, drawn]

    np.testing.assert_allclose(*both(job), rtol=1e-5, atol=1e-9)


def test_nothing_is_as_large_as_rows_by_levels():
    size, rng = 30_000, np.random.default_rng(1)
    data = {"x": rng.normal(size=size), "f": np.arange(size) % 100, "y": rng.poisson(3, size)}
    null = zj.fit("y ~ x", data)
    tracemalloc.start()
    fit = zj.fit("y ~ C(f, Sum) * x", data)
    interval, effect, test = fit.predict_interval(), fit.effects("x"), zj.lrt(null, fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size * 200 / 2
    assert test.df == 198 and abs(effect.statistic.item()) < 4
    assert np.mean((interval.conf_low < 3) & (interval.conf_high > 3)) == pytest.approx(
        0.95, abs=0.05
    )


def test_files_are_coded_as_a_frame_is(monkeypatch, tmp_path):
    DATA.to_parquet(path := tmp_path / "rows.parquet")
    dense = zj.fit(formula := "y ~ C(f, Sum) * x", DATA)
    monkeypatch.setattr(indicators, "LEAST_LEVELS", 5)
    streamed = zj.fit(formula, path)
    assert is_sparse(streamed)
    assert_same(streamed, dense, 1e-5)


@pytest.mark.slow
def test_the_device_finds_the_levels_that_its_sample_lacks(monkeypatch):
    monkeypatch.setattr(api, "HOST_ROWS", 0)
    monkeypatch.setattr(resident, "_SMALL_SAMPLE", 1024)
    passes, take = [], census.take_census
    monkeypatch.setattr(
        "zijax.resident.learning.take_census", lambda *a: passes.append(0) or take(*a)
    )
    data = {"y": DATA.y.to_numpy() + 9, "f": DATA.many.to_numpy(int) % 200}
    fit = zj.fit("y ~ C(f)", data | {"y": jax.numpy.asarray(data["y"])})
    assert isinstance(fit._fitted.problem, DeferredProblem) and is_sparse(fit) and len(passes) <= 4
    means = pd.Series(data["y"]).groupby(data["f"]).mean()
    np.testing.assert_allclose(fit.predict({"f": means.index}), means, rtol=1e-6)


@pytest.mark.parametrize(("version", "terms"), [(9, "x + I(2 * x) + f"), (10, "f * stuck")])
def test_their_files_open(version, terms):
    """Each is the fit of the first 200 rows. Never rewrite them."""
    with warnings.catch_warnings(action="ignore"):
        loaded, fit = (
            zj.load(TESTS / f"saved/wide-v{version}.zijax"),
            zj.fit(f"y ~ {terms}", DATA[:200]),
        )
        np.testing.assert_allclose(loaded.predict(NEW), fit.predict(NEW), rtol=1e-6)
    assert is_sparse(loaded)
    assert_same(loaded, fit, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ C(a):C(b)", {}, "Hessian of 40,000 .*'C.a.:C.b.' has .* cov='none'.* absorb="),
        (
            "y ~ C(a):C(b):C(c)",
            {"method": "lbfgs", "cov": "none"},
            "8,000,000 coefficients.* absorb=",
        ),
        ("y ~ C(a):C(b)", {"firth": True}, "4,000 rows .* kept sparse, since .*firth.* absorb="),
        ("y ~ poly(a, 20):poly(b, 20):poly(c, 20)", {}, "8,001 columns.* fewer columns"),
    ],
)
def test_too_wide_a_model_is_refused_before_it_is_built(formula, options, message, monkeypatch):
    monkeypatch.setattr("zijax.parallel.memory.available_bytes", lambda: 2**30)
    data = dict(zip("abcy", np.random.default_rng(0).integers(0, 200, (4, 4000)), strict=True))
    tracemalloc.start()
    with pytest.raises(zj.DataError, match=message):
        zj.fit(formula, data, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


def test_slopes_on_a_time_stamp_are_not_taken_for_the_intercept(both):
    data = DATA.assign(y=DATA.y + 9, stamp=1e9 + 30 * DATA.x)
    fit, dense = both(lambda: zj.fit("y ~ outer:stamp", data))
    assert fit.df == 101
    assert_same(fit, dense)
