"""SciPy's sparse matrices and pandas' sparse columns give the fits of their dense copies."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import zijax as zj
from zijax import core
from zijax.core import arrays
from zijax.models.banded import Scattered
from zijax.sklearn import ZeroInflatedRegressor

SIZE, WIDTH = 2000, 64
RNG = np.random.default_rng(5)
X = RNG.integers(1, 4, (SIZE, WIDTH)) * (RNG.uniform(size=(SIZE, WIDTH)) < 0.03)
Z = RNG.normal(size=SIZE)
Y = RNG.poisson(np.exp(2 + X @ RNG.normal(0, 0.1, WIDTH))) * (RNG.uniform(size=SIZE) > 0.2)
NAMES = [f"m{j}" for j in range(WIDTH)]
TERMS = " + ".join(NAMES)


def with_matrix(matrix):
    return {"m": matrix, "y": Y, "z": Z}


def with_columns(matrix):
    return {"y": Y, "z": Z} | dict(zip(NAMES, matrix.T, strict=True))


def assert_same(fit, expected):
    np.testing.assert_allclose([fit.coef, fit.se], [expected.coef, expected.se], 1e-6, 1e-9)
    assert fit.nobs == expected.nobs


@pytest.fixture(scope="module")
def dense():
    return zj.fit(f"y ~ {TERMS} | z", with_columns(X))


def untidy():
    """Entries that come in two halves and in no order, and stored zeros."""
    rows, columns = (np.r_[own, own[::-1], 0:9] for own in X.nonzero())
    values = X[X.nonzero()] / 2
    return sparse.coo_matrix((np.r_[values, values[::-1], np.zeros(9)], (rows, columns)), X.shape)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize(
    "make",
    [
        *(lambda k=k: getattr(sparse, k)(X) for k in ("csr_matrix", "dok_array", "lil_matrix")),
        lambda: sparse.bsr_array(X.astype(np.int8), blocksize=(2, 2)),
        lambda: sparse.dia_array(X.astype(np.float32)),
        untidy,
    ],
)
def test_a_matrix_of_any_format_is_a_term(make, dense):
    stored = (matrix := make()).nnz
    fit = zj.fit("y ~ m | z", with_matrix(matrix))
    assert fit._fitted.problem.parameters.is_wide and matrix.nnz == stored
    assert fit.coef.index[1] == ("main", "m[1]")
    assert_same(fit, dense)


def test_what_follows_the_fit_of_a_matrix(dense, tmp_path):
    fit = zj.fit("y ~ m | z", data := with_matrix(sparse.csc_array(X)))
    fit.save(tmp_path / "fit", data=False)
    expected = dense.predict_interval()
    for own in (pickle.loads(pickle.dumps(fit)), zj.load(tmp_path / "fit")):
        np.testing.assert_allclose(own.predict_interval(data), expected, rtol=1e-6)
    pd.testing.assert_frame_equal(fit.effects(), dense.effects("z"), rtol=1e-5)
    with pytest.raises(zj.ModelError, match="'m' is a sparse matrix"):
        fit.effects("m")
    with pytest.raises(zj.DataError, match="must give 64 numeric"):
        fit.predict(with_matrix(sparse.csr_array(X[:, :9])))


def test_missing_values_redundant_columns_and_weights():
    matrix = X.astype(float)
    matrix[5, 3], matrix[:, 7], matrix[:, 9] = np.nan, 0, X[:, 2] - X[:, 4]
    options = {"weights": np.arange(SIZE) % 3, "cov": "robust"}
    with pytest.warns(zj.FitWarning, match=r"m\[8\].*m\[10\]"):
        fit = zj.fit("y ~ m | z", with_matrix(sparse.csr_array(matrix)), **options)
    with pytest.warns(zj.FitWarning, match="Redundant"):
        assert_same(fit, zj.fit(f"y ~ {TERMS} | z", with_columns(matrix), **options))


def test_the_sparse_columns_of_pandas(dense):
    frame = pd.DataFrame(with_columns(X)).astype(
        dict.fromkeys([*NAMES, "y"], pd.SparseDtype(int, 0))
    )
    fit = zj.fit(f"y ~ {TERMS} | z", frame)
    assert fit._fitted.problem.parameters.is_wide
    assert_same(fit, dense)
    np.testing.assert_allclose(fit.predict(with_columns(X)), dense.predict(frame), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.effects("m3"), dense.effects("m3"), rtol=1e-5)


def test_few_columns_and_interactions_are_made_dense():
    data = with_matrix(sparse.csr_array(X[:, :2])) | {"v": sparse.coo_array(X[:, 2])}
    expected = zj.fit("y ~ m0 + m1 + log1p(m2) + m0:z + m1:z", with_columns(X))
    assert_same(zj.fit("y ~ m + log1p(v) + m:z", data), expected)


@pytest.mark.parametrize(
    ("term", "matrix", "message"),
    [
        ("log1p(m)", X, "bare name"),
        ("m", X[1:], "1999 values|2000 values"),
        ("m", X * 1j, "real numbers"),
        ("m", X[:, :0], "without columns"),
        ("m", np.where(np.arange(SIZE)[:, None] == 7, np.inf, X), "'m' is inf in row 7"),
    ],
)
def test_a_bad_matrix_is_named(term, matrix, message):
    with pytest.raises(zj.DataError, match=message):
        zj.fit(f"y ~ {term}", with_matrix(sparse.csr_array(matrix)))


def test_a_large_matrix_is_never_dense():
    """With one entry a row, each coefficient is the log of a mean."""
    size, width = 60_000, 3000
    level, y = np.arange(size) % width, 1 + np.arange(size) % 7
    matrix = sparse.coo_array((np.full(size, 2.0), (np.arange(size), level)))
    tracemalloc.start()
    fit = zj.fit("y ~ 0 + m", {"y": y, "m": matrix}, method="lbfgs", cov="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size * width / 10
    np.testing.assert_allclose(np.exp(2 * fit.coef), np.bincount(level, y) / 20, rtol=1e-4)


@pytest.mark.parametrize("penalty", [None, "lasso"])
def test_the_regressor(penalty):
    fits = [
        ZeroInflatedRegressor(zero_features=[0], penalty=penalty, alpha=0.05).fit(own, Y)
        for own in (sparse.coo_matrix(X), X)
    ]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-6)
    np.testing.assert_allclose(fits[0].predict(sparse.csr_array(X)), fits[1].predict(X), rtol=1e-5)


@pytest.mark.slow
def test_the_core(monkeypatch):
    monkeypatch.setattr(arrays, "LEAST_SPARSE", 0)
    model, x = core.Poisson(), np.c_[np.ones(SIZE), X]
    designs, dense = {"main": sparse.csr_array(x)}, zj.fit(f"y ~ {TERMS}", with_columns(X))
    with pytest.raises(zj.ModelError, match="needs float64"):
        core.fit(model, Y, designs)
    with jax.enable_x64(True):
        fit = jax.jit(lambda y: core.fit(model, y, designs))(Y)
        loglik = jax.jit(lambda coef: core.log_likelihood(model, coef, Y, designs))(fit.coef)
        ridge = core.Ridge("main", columns=slice(1, None), strength=50.0)
        shrunk = jax.jit(lambda y: core.fit(model, y, designs, penalty=ridge))(Y)
    for own, expected in ((fit.coef, dense.coef), (fit.se, dense.se)):
        np.testing.assert_allclose(own["main"], expected, 1e-6, 1e-9)
    assert float(loglik) == pytest.approx(dense.loglik)
    coef = np.asarray(shrunk.coef["main"])
    np.testing.assert_allclose((Y - np.exp(x @ coef)) @ x, 50 * np.r_[0, coef[1:]], atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("z + C(g) + m | m", {"tune": zj.Tuning("cv", points=6, folds=2, seed=1, depth=0.2)}),
        ("0 + m + z", {"penalty": zj.Penalty("ridge", 0.1)}),
        ("z * C(f) | z", {"penalty": zj.Penalty("scad", 0.1, groups=False), "weights": "g"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The last point")
def test_a_large_penalized_design_stays_sparse(terms, options, monkeypatch, tmp_path):
    data = with_matrix(sparse.csr_array(X)) | {"g": np.arange(SIZE) % 3, "f": np.arange(SIZE) % 65}
    dense = zj.fit(f"y ~ {terms}", data, **{"penalty": "lasso"} | options)
    monkeypatch.setattr("zijax.problem.terms.MOST_DENSE_VALUES", 0)
    zj.fit(f"y ~ {terms}", data, **{"penalty": "lasso"} | options).save(tmp_path / "fit")
    fit = zj.load(tmp_path / "fit")
    assert isinstance(fit._fitted.problem.rows.designs["main"], Scattered)
    assert fit.df == dense.df and ("ridge" in str(options) or 3 < fit.df < len(fit.coef) - 3)
    np.testing.assert_allclose(fit.coef, dense.coef, atol=1e-5)
    np.testing.assert_allclose(fit.predict(data), dense.predict(), rtol=1e-4)


@pytest.mark.parametrize("penalty", [None, zj.Penalty("lasso", 0.01)])
def test_a_full_column_far_from_zero_gives_the_fit_of_a_centred_one(penalty, monkeypatch):
    monkeypatch.setattr("zijax.problem.terms.MOST_DENSE_VALUES", 0)
    near, far = (with_matrix(sparse.csr_array(np.c_[Z + shift, X[:, 1:]])) for shift in (0, 1e7))
    expected, fit = (zj.fit("y ~ m", data, penalty=penalty) for data in (near, far))
    assert fit.converged and expected.coef.iloc[1] != 0
    np.testing.assert_allclose(fit.coef.iloc[1:], expected.coef.iloc[1:], atol=1e-6)
    np.testing.assert_allclose(fit.predict(far), expected.predict(), rtol=1e-6)
