"""Many responses in one call equal their fits one at a time."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import zijax as zj
from zijax.many import running

pytestmark = pytest.mark.filterwarnings("ignore:Of .* responses")
CLUSTERED = {"cluster": np.arange(400) // 8, "weights": np.arange(400) % 3}


@pytest.fixture
def counts(data):
    rng = np.random.default_rng(2)
    means = np.exp(1 + np.outer(data.x, np.linspace(0, 0.3, 70)))
    return rng.poisson(means) * (rng.uniform(size=means.shape) > 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "batch_size"), [({}, None), (CLUSTERED, None), (CLUSTERED, 1)]
)  # a batch_size asks for the fused driver
def test_each_response_equals_its_own_fit(options, batch_size, data, counts):
    data.loc[3, "x"] = np.nan
    genes = pd.DataFrame(counts, dtype=float).add_prefix("g")
    genes.loc[10:30, "g5"] = np.nan
    genes["g6"] = np.nan
    asked = {"test": "x = 0, zero.z = 0", "level": 0.9, "batch_size": batch_size}
    found = zj.fit_many("~ x | z", data, genes, **asked, **options)
    for name in ("g0", "g5", "g69"):
        fit, own = (
            zj.fit("y ~ x | z", data.assign(y=genes[name]), **options),
            found.query("response == @name"),
        )
        tidy = fit.tidy(0.9)
        pd.testing.assert_frame_equal(
            own[tidy.columns].reset_index(drop=True), tidy, rtol=2e-4, atol=1e-9
        )
        expected = [fit.loglik, fit.nobs, zj.wald_test(fit, "x = 0, zero.z = 0").statistic]
        np.testing.assert_allclose(
            own[["loglik", "nobs", "test_statistic"]].iloc[0], expected, rtol=1e-4
        )
    slopes = found.query("term == 'x' and response != 'g6'")
    np.testing.assert_allclose(
        slopes["p_adjusted"], stats.false_discovery_control(slopes["p_value"])
    )


@pytest.mark.slow
def test_arrays_sparse_matrices_and_columns_agree_across_slabs(data, counts, monkeypatch):
    names = [f"g{k}" for k in range(70)]
    expected = zj.fit_many("~ x | z", data, counts, names=names)
    joined = data[["x", "z"]].join(pd.DataFrame(counts, columns=names))
    pd.testing.assert_frame_equal(zj.fit_many("~ . - z | z", joined, names), expected)
    monkeypatch.setattr(running, "_CPU_SLAB_BYTES", 8 * 512 * 32)
    found = zj.fit_many("~ x | z", data, sparse.csr_matrix(counts), names=names)
    pd.testing.assert_frame_equal(found, expected)


def test_hard_responses_get_a_status_and_spoil_no_other(data, counts):
    responses = counts.astype(float)
    responses[:, 0], responses[:, 1], responses[:, 2] = 0, 1 + counts[:, 1], np.nan
    with pytest.warns(zj.FitWarning, match="Of 70 responses"):
        found = zj.fit_many("~ x | z", data, responses)
    status = found.groupby("response")["status"].first()
    assert (status[:3] != "converged").all()
    assert status[2] == "no_data"
    assert (status[3:] == "converged").all()
    assert found.query("response in (0, 2)")["p_value"].isna().all()


def test_trials(data, counts):
    found = zj.fit_many("~ x", data, counts[:, :2], family="binomial", trials=40)
    fit = zj.fit("cbind(y, 40 - y) ~ x", data.assign(y=counts[:, 1]), family="binomial")
    np.testing.assert_allclose(found["estimate"][2:], fit.coef, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: {"responses": y.T}, "70 rows and 400 columns"),
        (lambda y: {"responses": y[:, 0]}, "matrix"),
        (lambda y: {"responses": y - (np.arange(70) == 9) * 0.5}, r"response 9 is .*\.5 in row 0"),
        (lambda y: {"responses": ["site"]}, "'site' holds text"),
        (lambda y: {"responses": ["x"]}, "among the predictors"),
        (lambda y: {"responses": pd.DataFrame(y)[::-1]}, "different index"),
        (lambda y: {"names": ["a"] * 70}, "different names"),
        (lambda y: {"formula": "y ~ x"}, "one-sided"),
        (lambda y: {"trials": 5}, "binomial"),
        (lambda y: {"family": "binomial", "trials": 2}, "up to its trials"),
    ],
)
def test_bad_input_is_refused(change, message, data, counts):
    with pytest.raises(ValueError, match=message):
        zj.fit_many(**{"formula": "~ x", "data": data, "responses": counts} | change(counts))


def test_masked_values_are_missing(data, counts):
    found = zj.fit_many("~ x | z", data, np.ma.masked_greater(counts, 6))
    np.testing.assert_array_equal(found["nobs"][::4], np.sum(counts <= 6, axis=0))
