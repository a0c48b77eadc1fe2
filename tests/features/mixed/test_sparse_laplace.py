"""The general sparse factorization, against the dense one that small crossed factors take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zijax as zj
from zijax.features.mixed import blocks
from zijax.features.mixed.sparse_latent import SparseLatent

MODELS = {
    "crossed": ("y ~ x + (1 | g) + (1 | h)", {"inflate": "~ x"}),
    "slopes, nested and in both parts": (
        "y ~ x + (1 + x | g) + (1 | school) + (1 | p | h)",
        {"inflate": "~ 1 + (1 | p | h)"},
    ),
    "with a state": (
        "y ~ x + (1 | h)",
        {"inflate": "~ 1", "dependence": zj.AR1(), "group": "g", "time": "t"},
    ),
}


@pytest.fixture(scope="module")
def crossed():
    rng, size = np.random.default_rng(4), 900
    (g, t), h, x = (
        np.divmod(np.arange(size), 30),
        rng.integers(14, size=size),
        rng.normal(size=size),
    )
    own, slope, school, other, shy = 0.4 * rng.normal(size=(5, 30))
    wave = 0.4 * np.sin(t / 2 + g)
    mean = np.exp(1.3 + (0.3 + slope[g] / 2) * x + own[g] + school[g // 3] + other[h] + wave)
    kept = rng.logistic(size=size) > -1 + 2 * shy[h]
    columns = {"x": x, "g": g, "h": h, "t": t + t // 7, "school": g // 3}
    return pd.DataFrame({"y": kept * rng.poisson(mean), **columns})


@pytest.fixture(scope="module", params=MODELS)
def both(request, crossed):
    formula, options = MODELS[request.param]
    dense = zj.fit(formula, crossed, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_MOST_DENSE_WORK", 0)
        sparse = zj.fit(formula, crossed, **options)
    assert isinstance(sparse._fitted.problem.model, SparseLatent)
    assert not isinstance(dense._fitted.problem.model, SparseLatent)
    return dense, sparse


def test_the_fits_are_the_same(both):
    dense, sparse = both
    assert sparse.status == dense.status == "converged"
    assert_allclose(sparse.loglik, dense.loglik, atol=1e-8)
    assert_allclose(sparse.coef, dense.coef, atol=1e-6)
    assert_allclose(sparse.vcov, dense.vcov, rtol=1e-4, atol=1e-8)
    pd.testing.assert_frame_equal(sparse.group_effects(), dense.group_effects(), atol=1e-6)


@pytest.mark.parametrize("random", ["conditional", "population"])
def test_the_predictions_are_the_same(both, crossed, random, monkeypatch):
    new = crossed[:6].assign(g=[0, 1, 2, 3, 99, 4], h=[0, 99, 2, 3, 4, 5], t=[1, 2, 7, 40, 1, 3])
    expected = both[0].predict_interval(new, random=random)
    monkeypatch.setattr(blocks, "_MOST_DENSE_WORK", 0)
    assert_allclose(both[1].predict_interval(new, random=random), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("both", ["crossed"], indirect=True)
def test_the_draws_are_the_same(both):
    dense, sparse = both
    assert_array_equal(sparse.simulate(3, seed=1), dense.simulate(3, seed=1))
    draws = sparse.simulate(200, seed=1, random="conditional")
    assert np.corrcoef(draws.mean(axis=0), dense.predict())[0, 1] > 0.99
    assert_allclose(draws.mean(), dense.predict().mean(), rtol=0.02)
