"""NumPy on the host and a fused program run the same solvers, and the size alone picks one.

The `drivers` fixture compares them on the cases from R and on the hard inputs too.
"""

from unittest import mock

import capabilities
import jax
import numpy as np
import pandas as pd
import pytest
from drivers import assert_drivers_agree, by_both_drivers
from every_model import draw_data
from pinned import ALL_MODELS
from scipy import special

import zijax as zj
from zijax.compilation.host import host
from zijax.inference import driving, on_cores, solving
from zijax.models.rows import HOST_ROWS
from zijax.numerics import distributions, linear
from zijax.solvers.estimate import in_own_units

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


SHARDED = {name for name, row in capabilities.written().items() if row["sharding"][0] == "works"}
"""test_capabilities.py makes the same comparison for these, with the program that it compiles."""


@pytest.mark.parametrize(
    "name",
    ["poisson", *(pytest.param(n, marks=pytest.mark.slow) for n in ALL_MODELS if n not in SHARDED)],
)
def test_they_agree_on_every_model(name):
    formula, options = ALL_MODELS[name]
    on_host = zj.fit(formula, draw_data(), **options)
    with mock.patch.object(driving, "HOST_ROWS", 0):
        fused = zj.fit(formula, draw_data(), **options)
    assert_drivers_agree(on_host._fitted, fused._fitted)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "cov"), [("lbfgs", "none"), ("adam", "observed")])
def test_they_agree_with_a_first_order_method(method, cov, data, monkeypatch):
    monkeypatch.setattr(solving, "solve", by_both_drivers(solving.solve))
    found = zj.fit("y ~ x + site | z", data, method=method, cov=cov)
    np.testing.assert_allclose(found.coef, zj.fit("y ~ x + site | z", data).coef, atol=1e-5)


@pytest.mark.slow
def test_they_agree_on_what_follows_a_fit(data):
    def results():
        fit = zj.fit("y ~ x | z", data, cluster="site", starts=3)
        tables = fit.se, fit.confint(method="profile"), fit.starts["loglik"]
        return np.hstack([*map(np.ravel, tables), fit.cross_validate(3, seed=1).log_score])

    on_host = results()
    with mock.patch.object(driving, "HOST_ROWS", 0):
        np.testing.assert_allclose(results(), on_host, rtol=1e-7)


def test_the_size_alone_picks_the_driver():
    y = np.random.default_rng(0).gamma(2, size=HOST_ROWS + 1)  # counts would be collapsed
    with mock.patch.object(on_cores, "Shares", wraps=on_cores.Shares) as shared:
        for size, calls in [(HOST_ROWS, 0), (HOST_ROWS + 1, 1), (HOST_ROWS, 1)]:
            fit = zj.fit("y ~ 1", pd.DataFrame({"y": y[:size]}), family="gamma")
            assert shared.call_count == calls
            assert fit.coef.iloc[0] == pytest.approx(np.log(y[:size].mean()), abs=1e-10)


@pytest.mark.parametrize("matrix", [np.array([[1.0, 2], [2, 1]]), np.full((2, 2), np.nan)])
def test_a_matrix_without_a_factor_gives_nan_on_the_host_too(matrix):
    with host():
        found = linear.cholesky(matrix), *linear.invert_positive(matrix)
    assert all(np.isnan(values).all() for values in found)


def test_the_laws_of_a_summary_agree_with_scipy():
    z = np.linspace(-37, 9, 200)
    np.testing.assert_allclose(distributions.normal_cdf(z), special.ndtr(z), rtol=1e-12)
    for probability in (1e-300, 1e-9, 0.025, 0.4, 0.999):
        found = distributions.normal_quantile(probability)
        assert found == pytest.approx(special.ndtri(probability), rel=1e-14)
    for df in (1, 2, 3, 8, 31, 100, 101, 2.5):
        for statistic in (0, 1e-12, 0.3, 7.0, 90.0, 999.0, 5000.0, np.inf):
            found = distributions.chi2_tail(df, statistic)
            assert found == pytest.approx(special.chdtrc(df, statistic), rel=1e-11, abs=0)


STRUCTURES = {
    "three effects": ("y ~ x + (1 + x | a | g)", {"inflate": "~ z + (1 | a | g)", "quadrature": 3}),
    "three effects, Laplace": ("y ~ x + (1 + x + z | g)", {"inflate": "~ 1", "quadrature": 1}),
    "nested and crossed": ("y ~ x + (1 + x | g) + (1 | outer) + (1 + z || h)", {}),
    "in the response's units": ("amount ~ x + (1 + z | g)", {"family": "gaussian"}),
    "a state with gaps, and crossed": (
        "y ~ x + (1 | h)",
        {"inflate": "~ z", "dependence": zj.AR1(), "group": "outer", "time": "t"},
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_hosts_closed_forms_are_the_derivatives_that_autodiff_finds(name, data, x64):
    rng, (formula, options) = np.random.default_rng(3), STRUCTURES[name]
    place = np.arange(len(data))
    data = data.assign(g=place // 8, outer=place // 40, h=place % 7, amount=50 * (data.y + data.z))
    data["t"] = np.cumsum(rng.choice([1, 1, 2, 3, 120], len(data)))
    weights = None if "time" in options else 1 + place % 3
    fit = zj.fit(formula, data, weights=weights, max_steps=1, **options)
    problem, coef = fit._fitted.problem, np.array(fit._fitted.maximum.coef)
    coef += 0.2 * rng.normal(size=coef.size)
    coef[-1] = -abs(coef[-1])  # a negative correlation, where that is one

    def derivatives(rows):
        units = problem.model.units(rows)[0]
        rows = rows.replace(context=rows.context._replace(copies=1.0 * (units % 3 + 1)))
        model, rows, _ = in_own_units(problem.model, rows)
        rows = rows.prepared_for(model)
        return *model.expansion(rows, coef), model.unit_scores(rows, coef)

    with host():
        found = derivatives(problem.host_rows)
    for own, expected in zip(found, jax.jit(derivatives)(problem.rows), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-6, atol=1e-7 * np.abs(expected).max())
