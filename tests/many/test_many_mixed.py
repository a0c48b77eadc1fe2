"""Many responses with random effects, as genes in the cells of some donors."""

import numpy as np
import pandas as pd
import pytest

import zijax as zj

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")
FORMULA = "~ x + offset(depth) + (1 | donor)"


@pytest.fixture(scope="module")
def cells():
    rng = np.random.default_rng(5)
    donor, x, depth = np.repeat(np.arange(8), 30), *np.tile(rng.normal(0, 0.5, (2, 30)), 8)
    mean = np.exp(1 + 0.4 * x + depth)
    varying = rng.poisson(mean * np.exp(rng.normal(0, 0.6, 8))[donor])
    genes = {
        "varying": varying,
        "gappy": np.where((donor == 2) | (np.arange(240) % 7 == 0), np.nan, varying),
        "alike": np.tile(rng.poisson(mean[:30]), 8),  # so the donors' variance is zero
        "silent": 0,
        "one_donor": np.where(donor == 3, varying, np.nan),
        "absent": np.nan,
    }
    design = {"donor": donor, "x": x, "depth": depth, "time": np.arange(240) % 30}
    return pd.DataFrame(design | genes)


def assert_equals_its_fit(found, gene, formula, cells, **options):
    fit, own = zj.fit(f"{gene} {formula}", cells, **options), found.query("response == @gene")
    assert (own["status"] == fit.status).all()
    np.testing.assert_allclose(own[["loglik", "nobs"]].iloc[0], [fit.loglik, fit.nobs], rtol=1e-9)
    tidy = fit.tidy()
    known = tidy["std_error"].notna().to_numpy()
    np.testing.assert_array_equal(own["std_error"].notna(), known)
    columns = ["estimate", "std_error", "p_value"]
    np.testing.assert_allclose(own[columns][known], tidy[columns][known], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    "driver", [{}, pytest.param({"batch_size": 1}, marks=pytest.mark.slow)], ids=["host", "fused"]
)
def test_each_gene_has_its_own_fit_and_status(driver, cells):
    found = zj.fit_many(FORMULA, cells, cells.columns[4:], test="x = 0", **driver)
    for gene in ("varying", "gappy", "alike"):
        assert_equals_its_fit(found, gene, FORMULA, cells)
    assert found.groupby("response")["status"].first().to_dict() == {
        "varying": "converged",
        "gappy": "converged",
        "alike": "boundary",
        "silent": "boundary",
        "one_donor": "no_data",
        "absent": "no_data",
    }
    empty = found.query("response in ('silent', 'one_donor', 'absent')")
    assert empty[["p_value", "test_p_value"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"quadrature": 1, "cov": "robust"}),
        ("~ x + (1 | donor) + (1 | time)", {}),
        ("~ x", {"dependence": zj.AR1(), "group": "donor", "time": "time"}),
    ],
)
def test_other_random_effects(formula, options, cells):
    found = zj.fit_many(formula, cells, ["gappy", "absent"], **options)
    assert_equals_its_fit(found, "gappy", formula, cells, **options)
    assert found["status"].iloc[-1] == "no_data"


def test_a_model_that_only_the_host_fits(cells, monkeypatch):
    monkeypatch.setattr("zijax.features.mixed.blocks._MOST_DENSE_WORK", 0)
    monkeypatch.setattr("zijax.inference.driving.HOST_BATCH_ROWS", 0)
    formula = "~ x + (1 | donor) + (1 | time)"
    found = zj.fit_many(formula, cells, ["varying", "absent", "gappy"])
    assert_equals_its_fit(found, "gappy", formula, cells)
    with pytest.raises(zj.ModelError, match="one at a time"):
        zj.fit_many(formula, cells, ["varying"], batch_size=2)
