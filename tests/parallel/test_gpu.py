"""What a GPU would get, as far as that can be seen without its compiler."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import zijax as zj
from zijax import check_devices
from zijax.compilation import target
from zijax.compilation.host import host
from zijax.compilation.jit import Effort, quick_jit
from zijax.compilation.target import DeviceKind, pretending
from zijax.inference import solving
from zijax.numerics.logarithms import log
from zijax.parallel import batches
from zijax.problem.binding import bind
from zijax.problem.specifying import specify
from zijax.simulation.resampling import replicate
from zijax.simulation.schemes import make_plan
from zijax.solvers import derivatives
from zijax.solvers.estimate import Solver, estimate

FORMULA = "y ~ x | z"
CPU, GPU = DeviceKind("cpu"), DeviceKind("gpu", 2**34)


def float32_products(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    return [line for line in text.splitlines() if "dot_general" in line and "xf32" in line]


@pytest.mark.optimized
def test_the_target_is_the_datas_device_and_no_trace_is_shared():
    helper = jax.jit(log)
    uses_own_log = quick_jit(lambda x: "bitcast" in str(jax.make_jaxpr(helper)(x)))
    with jax.enable_x64(True):
        placed = jax.device_put(np.ones(3), jax.devices()[0])
        assert uses_own_log(placed)
        with pretending(GPU):
            assert not uses_own_log(placed)
        with (
            mock.patch.object(target, "default_device", lambda: "a GPU"),
            mock.patch.object(target, "_described", lambda d: GPU if d == "a GPU" else CPU),
        ):
            assert uses_own_log(placed) and not uses_own_log(np.ones(3))


@pytest.mark.parametrize(
    "formula", ["y ~ x + site | 1", "y ~ bs(x, df=6) | z", "y ~ bs(x, df=9) | site"]
)
def test_a_gpus_sums_are_the_hosts(formula, data):
    problem = bind(specify(formula, family="negbin"), data)
    model, coef = problem.model, np.random.default_rng(1).normal(0, 0.2, problem.rows.width)

    def expand(rows, coef):
        return derivatives.expand(model, rows.prepared_for(model), coef)

    with host():
        expected = expand(problem.host_rows, coef)
    with jax.enable_x64(True), pretending(GPU):
        found = jax.jit(expand)(problem.rows, coef)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-10, atol=1e-10)


def test_a_fit_and_its_replicates_make_no_transfer_once_begun(data, x64):
    problem = bind(specify(FORMULA), data)
    arguments = jax.device_put((problem.model, problem.rows, None, Solver(confirm=True)))
    with jax.transfer_guard("disallow"):
        maximum = jax.block_until_ready(solving._estimate_small(*arguments))
        with pytest.raises(Exception, match="Disallowed"):
            solving._estimate_small(problem.model, problem.rows, None, Solver(confirm=True))
    assert float(maximum.loglik) == pytest.approx(zj.fit(FORMULA, data).loglik)
    fitted = zj.fit(FORMULA, data)._fitted
    plan = jax.device_put((make_plan(fitted, "parametric", None, 1, "newton"), np.arange(256), 9))
    with jax.transfer_guard("disallow"):
        found = jax.block_until_ready(batches._compiled(Effort.FULL, 0)(replicate, *plan, 1))
    assert np.all(np.asarray(found.steps)[:9] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, zj.core.Ridge("main", slice(1, 14), 0.5)])
def test_a_float32_core_fit_and_its_gradient_multiply_in_full_precision(penalty):
    """Otherwise a GPU may use TF32, which has three digits."""
    model, y = zj.core.Inflated(zj.core.Poisson()), np.ones(50, "f")

    def total(x):
        fit = zj.core.fit(model, y, {"main": x, "zero": x[:, :2]}, penalty=penalty)
        return fit.coef["main"].sum() + fit.se["main"].sum()

    with pretending(GPU):
        products = float32_products(jax.value_and_grad(total), np.ones((50, 14), "f"))
    assert len(products) > 10
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def test_a_float32_fit_multiplies_in_full_precision(data, x64):
    problem, solver = bind(specify("y ~ x + site | z"), data), Solver(single=True)
    rows = solving.in_precision(problem.rows, solver)
    products = float32_products(estimate, problem.model, rows, None, solver)
    assert len(products) >= 5
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_float32_agrees_with_float64(family, data):
    """The Gaussian response has more digits than float32 holds."""
    y = data.y + (family == "gaussian") * (data.y > 0) * 1e9
    fits = [
        zj.fit(FORMULA, data.assign(y=y), family=family, precision=p)
        for p in ("float64", "float32")
    ]
    assert fits[1].status == "converged"
    assert np.max(np.abs(fits[1].coef - fits[0].coef) / fits[0].se) < 1e-3
    pd.testing.assert_series_equal(fits[1].se, fits[0].se, rtol=1e-3)
    with pytest.raises(ValueError, match="needs method='newton'"):
        zj.fit(FORMULA, data, precision="float32", method="em")


@pytest.mark.slow
def test_the_command_finds_a_gpus_float32_code_right(capsys):
    """Its fits are held to SciPy's likelihood, and its batches to the host's float64."""
    with pretending(GPU), mock.patch.object(check_devices, "_FITS", [("ZIP", "poisson", 3, 2)]):
        spy = mock.patch.object(
            Solver, "_maximize_single", autospec=True, side_effect=Solver._maximize_single
        )
        with spy as in_float32:
            assert check_devices.main(["--scale", "0.002", "--precision", "float32"]) == 0
    assert in_float32.call_count >= 3
    assert capsys.readouterr().out.count(" right\n") == 3


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_the_command_would_notice_a_wrong_answer(family):
    formula, data = check_devices._data(2000, family, 2, 2)
    fit = zj.fit(formula, data, family=family)
    assert check_devices._gap_of_fit(fit, data) < 1e-3
    fields = {name: getattr(fit, name) for name in ("status", "coef", "vcov", "loglik")}
    for change in ({"coef": fit.coef + 0.05 * fit.se}, {"vcov": 1.05 * fit.vcov}):
        assert check_devices._gap_of_fit(mock.Mock(**fields | change), data) > 0.01


def test_float32_is_refused_where_it_cannot_apply(data):
    scenario = zj.Scenario("y ~ x", coef={"main": [1, 0.5]}, covariates=data[["x"]])
    with pytest.raises(zj.ModelError, match="needs method='newton'"):
        zj.fit(FORMULA, data).bootstrap(9, method="em", precision="float32")
    with pytest.raises(zj.ModelError, match="precision='half'"):
        zj.study(scenario, precision="half")
    with pytest.raises(zj.ModelError, match="precision"):
        zj.study(scenario, analyses=zj.Analysis("y ~ x", penalty="lasso"), precision="float32")
