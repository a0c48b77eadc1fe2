"""What can be shown of GPUs without one: programs lower for CUDA, and sizes follow the memory."""

import re
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from batch_drivers import fused_batches

import zijax as zj
from zijax import bayes
from zijax.compilation.jit import Effort, Jitted
from zijax.compilation.target import DeviceKind, pretending
from zijax.families import kernels
from zijax.inference import driving, joint_target, solving
from zijax.parallel import batches, devices
from zijax.parallel.devices import Devices
from zijax.problem.binding import bind
from zijax.problem.operations import Operation
from zijax.problem.specifying import specify
from zijax.simulation.resampling import replicate
from zijax.simulation.schemes import make_plan
from zijax.solvers.estimate import Solver, estimate

FORMULA = "y ~ x | z"


def for_cuda(function, *arguments, **options):
    return function.trace(*arguments, **options).lower(lowering_platforms=("cuda",)).as_text()


def require_no_host(text):
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert all(name.startswith("cu") for name in calls), calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)\b", text)


@pytest.fixture
def lowered(monkeypatch):
    """The functions that have been compiled, each of which was then lowered for CUDA too."""
    found, prepared = set(), Jitted.prepared

    def watched(self, *arguments):
        identity = self.function, arguments[0] if self.function is kernels._of_block else None
        if identity not in found:
            require_no_host(for_cuda(self, *arguments))
            found.add(identity)
        return prepared(self, *arguments)

    monkeypatch.setattr(Jitted, "prepared", watched)
    return found


def tour(data, file):
    fit, plain = zj.fit(FORMULA, data, cov="robust"), zj.fit("y ~ x", data)
    for kind in ("pearson", "quantile", "deviance", "anscombe"):
        plain.residuals(kind)
    for kind, at in (("mean", None), ("cdf", 1), ("quantile", 0.5), ("response", None)):
        plain.predict_interval(kind=kind, at=at)
    fit.membership(), fit.information(), fit.r_squared(), plain.influence()
    assert np.isfinite(plain.log_marginal_likelihood)
    plain.bootstrap(99, seed=1).confint(0.5, "bca"), plain.check(3, seed=1)
    zj.fit("y ~ x", data, starts=2), zj.fit("y ~ x + z", data, penalty="lasso")
    zj.fit("y ~ x", data, method="adam")
    zj.fit("y ~ x", data, family=type("Own", (zj.core.Poisson,), {"__module__": __name__})())
    zj.score_test(plain), zj.vuong(plain, zj.fit("y ~ z", data))
    data.to_parquet(file)
    zj.fit("y ~ x", file, cluster="site"), zj.fit("y ~ x", file, start=plain.coef)
    covariates = lambda key, n: {"x": jax.random.uniform(key, (n,))}  # noqa: E731
    truth = zj.Scenario("y ~ x", coef={"main": [1, 0.5]}, covariates=covariates)
    (
        truth.simulate(40, seed=1),
        zj.study(truth, 40, 2, seed=1, statistics={"df": lambda r: r.fits["model"].df}),
    )


def tour_of_small_batches(data):
    """The host fits these, and compiles only their draws and their summaries."""
    data = data[:60].assign(t=np.arange(60))
    truth = zj.Scenario("y ~ x", coef={"main": [1, 0.5]}, covariates=data[["x"]])
    nested = {"intervals": "calibrated", "bootstrap": 2, "inner": 2, "resample": "case"}
    zj.study(truth, 60, 1, seed=1, statistics={"df": lambda r: r.fits["model"].df}, **nested)
    null, full = (zj.fit(f"y ~ {more}lag(y)", data, time="t") for more in ("", "x + "))
    zj.lrt(null, full, bootstrap=2, seed=1)


class Equal(zj.CovarianceStructure):
    def parameters(self, size):
        return {"log_sd": -0.5}

    def root(self, parameters, size):
        return jax.numpy.exp(parameters["log_sd"]) * np.eye(size)


def tour_of_other_models(data):
    data = data[:60].assign(g=np.arange(60) // 10, t=np.arange(60))
    mixed = zj.fit("y ~ x + (1 | g)", data, cov="robust")
    zj.fit("y ~ x + (1 | g)", data, dependence=zj.AR1(), time="t")
    zj.fit("y ~ equal(1 | g)", data, structures={"equal": Equal()})
    mixed.predict_interval(), mixed.predict(data[:3]), mixed.group_effects()
    mixed.summary(), mixed.simulate(2, seed=1, random="conditional")
    zj.fit("y ~ 1 | 1", data, dependence=zj.MarkovSwitching(), time="t").forecast(2, seed=1)
    past = zj.fit("y ~ x | 1", data, dependence=zj.INGARCH(), time="t", group="g", cov="robust")
    past.summary(), past.predict_interval(), past.check(29, seed=1)
    lagged = zj.fit("y ~ log1p(lag(y)) + (1 | g)", data, time="t", group="g")
    zj.score_test(lagged, bootstrap=19, seed=1)
    gee = zj.fit("y ~ x", data, dependence=zj.GEE("exchangeable"), group="g")
    assert len(gee.working_correlation)
    zj.screen("y ~ 1", data, ["x", "z"]), zj.fit_tree("y ~ x", data, seed=1).log_score(data)
    posterior = bayes.fit("y ~ x", data, draws=100, warmup=50, seed=1)
    posterior.predict(), posterior.log_marginal_likelihood(), posterior.criteria()
    bayes.fit("y ~ x + (1 | g)", data, method="svi", steps=100, seed=1)
    bayes.fit("y ~ x", data, method="prior", seed=1)


def tour_of_fused_programs(data):
    """Each function is lowered once, so this visits only those that the host runs uncompiled."""
    fit = zj.fit(FORMULA, data, cov="robust")
    assert np.isfinite(fit.log_marginal_likelihood)
    fit.bootstrap(99, seed=1).confint(0.5, "bca")
    zj.fit("y ~ x + z", data, penalty="lasso")
    data = data[:60].assign(g=np.arange(60) // 10)
    bayes.fit("y ~ x", data, method="prior", seed=1)
    mixed = zj.fit("y ~ x + (1 | g)", data)
    mixed.predict_interval(), mixed.predict(data[:3]), mixed.group_effects()
    mixed.summary(), mixed.simulate(2, seed=1, random="conditional")
    gee = zj.fit("y ~ x", data, dependence=zj.GEE("exchangeable"), group="g")
    assert len(gee.working_correlation)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_every_jitted_entry_point_lowers_for_cuda(data, lowered, monkeypatch, tmp_path, x64):
    with fused_batches():
        tour(data, tmp_path / "data.parquet")
    tour_of_small_batches(data)
    tour_of_other_models(data)
    for module in (driving, joint_target):
        monkeypatch.setattr(module, "HOST_ROWS", 0)
    tour_of_fused_programs(data)
    problem = bind(specify(FORMULA), data)
    others = {
        solving._rough_large: (problem.model, problem.rows, None),
        devices._everywhere: (np.zeros((1, 8), np.uint8), Devices.of().mesh),
        batches._shared: (
            *(lambda plan, index: plan * index, 1.0),
            *(np.zeros((1, 4), int), np.ones(1, int), 2, Devices.of().mesh),
        ),
    }
    for function, arguments in others.items():
        require_no_host(for_cuda(function, *arguments))
    modules = [module for name, module in sys.modules.items() if name.startswith("zijax")]
    every = {v.function for m in modules for v in vars(m).values() if isinstance(v, Jitted)}
    missed = every - {function for function, _ in lowered} - {f.function for f in others}
    assert not missed, missed
    assert len(lowered) > 25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ({"formula": "y ~ s(x) + te(x, z)", "inflate": zj.Tied()}, Solver()),
        ({"formula": "y ~ x", "inflate": zj.Local("z")}, Solver()),
        ({"formula": "y ~ x + C(floor(30 * z)) | z"}, Solver("adam", hessian=False)),
        ({"formula": FORMULA, "family": "cmp"}, Solver("em")),
    ],
)
def test_every_kind_of_solver_lowers_for_cuda(options, solver, data, x64):
    problem = bind(specify(**options), data)
    rows = problem.rows.replace(
        mesh=Devices.of().mesh if problem.features.allow(Operation.SHARDING) else None
    )
    text = for_cuda(jax.jit(estimate), problem.model, rows, None, problem.solver(solver))
    require_no_host(text.replace("custom_call @Sharding", ""))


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


def test_float32_multiplies_in_full_precision(data, x64):
    """Otherwise a GPU may use TF32, which has three digits."""
    problem, solver = bind(specify("y ~ x + site | z"), data), Solver(single=True)
    rows = solving.in_precision(problem.rows, solver)
    text = for_cuda(jax.jit(estimate), problem.model, rows, None, solver)
    products = [line for line in text.splitlines() if "dot_general" in line and "xf32" in line]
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


def test_sizes_follow_the_devices_memory(data):
    rows, found = bind(specify(FORMULA), data).rows, []
    for memory in (None, 16 * 2**30, 64 * 2**30):
        with pretending(DeviceKind("gpu" if memory else "cpu", memory)):
            found.append((rows.block_size, batches.default_width(2**24)))
    assert found == [(4096, 1), (2**21, 256), (2**23, 1024)]
