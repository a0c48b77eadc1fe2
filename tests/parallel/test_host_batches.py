"""Bootstraps and studies in a Python loop give what a fused program gives."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from batch_drivers import bound_to_host, fused_batches
from numpy.testing import assert_allclose, assert_array_equal

import zijax as zj
from zijax.compilation import jit
from zijax.compilation.callbacks import call_host
from zijax.features.mixed.latent import Latent
from zijax.parallel import batches

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")

MIXED = "y ~ x + (1 | g)"


@pytest.fixture(scope="module")
def grouped():
    rng = np.random.default_rng(2)
    x, g = rng.normal(size=120), np.arange(120) // 10
    y = rng.poisson(np.exp(1 + 0.4 * x + rng.normal(0, 0.6, 12)[g]))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def by_both(run):
    with fused_batches():
        fused = run()
    with bound_to_host():
        return run(), fused


def results_of(study):
    return study._record.cells[0].results


def assert_same_studies(host, fused):
    assert results_of(host).keys() == results_of(fused).keys()
    for key, values in results_of(fused).items():
        assert np.isfinite(values).all() and results_of(host)[key].dtype == values.dtype
        assert_allclose(results_of(host)[key], values, rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"resample": "parametric"}),
        (MIXED, {"cluster": "g"}),
    ],
)
def test_both_drivers_give_one_bootstrap(grouped, formula, options):
    fit = zj.fit(formula, grouped, **{"quadrature": 1} if formula == MIXED else {})
    host, fused = by_both(lambda: fit.bootstrap(6, seed=1, **options))
    assert host.failed == 0 and host.draws.std().min() > 0.005
    assert_allclose(host.draws, fused.draws, atol=1e-6)
    assert_allclose(host._replicates.se, fused._replicates.se, rtol=1e-5)


@pytest.mark.slow
def test_both_drivers_give_one_study_with_all_that_it_nests():
    def covariates(key, n):
        return {"x": jax.random.normal(key, (n,))}

    scenario = zj.Scenario("y ~ x", covariates=covariates, coef={"main": [1, 0.1]})
    options = {
        "analyses": {"null": zj.Analysis("y ~ 1"), "full": zj.Analysis("y ~ x")},
        "tests": {
            "ratio": zj.PlannedTest.lrt("null", "full", bootstrap=9),
            "score": zj.PlannedTest.score("full"),
            "wald": zj.PlannedTest.wald("full", "x = 0"),
        },
        "statistics": {"mean": lambda r: r.fits["full"].predict()[:2] - r.data["y"][:2]},
    }
    assert_same_studies(*by_both(lambda: zj.study(scenario, 60, 3, seed=1, **options)))


@pytest.mark.slow
def test_the_host_shapes_the_model_for_each_replicate():
    def covariates(key, n):  # each sample has twelve labels of its own, and the pilot hundreds
        labels = jax.random.randint(key, (12,), 0, 10**9)
        return {"x": jax.random.normal(key, (n,)), "g": labels[jnp.arange(n) % 12]}

    scenario = zj.Scenario(MIXED, covariates=covariates, coef={"main": [1, 0.4], "random": [-0.3]})
    statistics = {"fitted": lambda r: r.fits["model"].predict("link")[:3]}
    spy = mock.patch.object(Latent, "estimate", autospec=True, side_effect=Latent.estimate)
    with bound_to_host(), spy as estimate:
        found = zj.study(scenario, 60, 2, seed=4, statistics=statistics)
    assert {call.args[0].blocks[0].count for call in estimate.call_args_list} == {16}
    results, fit = results_of(found), zj.fit(MIXED, found.data(1))
    assert_allclose(results["loglik/model"][1], fit.loglik, atol=1e-7)
    assert_allclose(results["statistic/fitted"][1], fit.predict(kind="link")[:3], atol=1e-4)


def test_a_small_batch_takes_the_host_unless_asked_for_a_device(grouped):
    fit = zj.fit("y ~ x", grouped)
    with mock.patch.object(batches, "_compiled", side_effect=KeyError):
        assert fit.bootstrap(20, seed=1).failed == 0
        for count, options in [(2000, {}), (20, {"batch_size": 2}), (20, {"method": "lbfgs"})]:
            with pytest.raises(KeyError):
                fit.bootstrap(count, seed=1, **options)
    with bound_to_host(), pytest.raises(zj.ModelError, match="mesh= is not available"):
        fit.bootstrap(20, mesh="all")


def _tripled(values):
    return {"wide": 3 * values["wide"], "narrow": 3 * values["narrow"]}


def _with_callbacks(matrix, index):
    # XLA runs such independent branches on threads of its own, which have no float64.
    branches = matrix * index, (matrix @ matrix.T)[0], (matrix.T @ matrix)[0]
    given = [{"wide": values, "narrow": jnp.int32(index)} for values in branches]
    return [call_host(_tripled, own, own) for own in given]


@pytest.mark.parametrize("width", [1, 4])
def test_a_callback_keeps_its_digits_and_stays_off_the_disk(width, tmp_path, monkeypatch):
    monkeypatch.setenv("ZIJAX_CACHE", str(tmp_path))
    matrix = np.random.default_rng(0).normal(size=(300, 300))
    for _ in range(2):  # the second is as another process would be
        monkeypatch.setattr(jit, "_programs", {})
        first, second, _ = batches.run_replicates(
            _with_callbacks, matrix, 12, working_bytes=2**20, output_bytes=2**20, width=width
        )
        assert_array_equal(first["wide"], 3 * (matrix * np.arange(12)[:, None, None]))
        assert_array_equal(first["narrow"], 3 * np.arange(12))
        assert_allclose(second["wide"][5], 3 * matrix @ matrix[0], atol=1e-11)
    assert not [
        path for path in tmp_path.rglob("*") if path.is_file() and path.stat().st_size > 999
    ]
    batches.run_replicates(jnp.multiply, matrix, 2, working_bytes=2**20, output_bytes=2**20)
    assert [path for path in tmp_path.rglob("*") if path.is_file() and path.stat().st_size > 999]
