"""Rows that the device checks and codes give the host's fit, and are not copied for it."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Poisson

import zijax as zj
from zijax import api
from zijax.compilation.target import DeviceKind, pretending
from zijax.formula.reading import to_column
from zijax.formula.table import Table
from zijax.numerics.decimals import widened
from zijax.problem.binding import parse_parts
from zijax.problem.specifying import specify
from zijax.resident import solving, windows
from zijax.resident.deferred import DeferredProblem
from zijax.resident.expressions import DeviceTerms
from zijax.streaming import feed

ROWS = 10_007
FORMULA = "y ~ x * C(g) + I(u > 0.2) + offset(log(t)) | x"


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    """Three windows, of which the last overlaps, and a sample of a twentieth."""
    monkeypatch.setattr(api, "HOST_ROWS", 5000)
    monkeypatch.setattr(solving, "_SMALL_SAMPLE", 1024)
    monkeypatch.setattr(feed, "CPU_CHUNK_BYTES", 1)
    # The host's start serves as well, and spares compiling a solver for each model.
    monkeypatch.setattr(solving, "_start", lambda *_: None)


def draw(rows=ROWS):
    rng = np.random.default_rng(5)
    x, t, u = rng.normal(size=rows), rng.uniform(1, 2, rows), rng.integers(0, 5, rows) / 10
    y = rng.poisson(t * np.exp(0.5 + 0.3 * x)) * (rng.logistic(size=rows) > x - 1)
    columns = {"y": y, "x": x, "t": t, "u": u, "g": rng.choice([7, -1, 3], rows)}
    frame = pd.DataFrame(columns | {"w": rng.integers(0, 4, rows)})
    frame.loc[::41, "x"] = np.nan
    return frame.astype({"y": "int32", "x": "float32", "u": "float32", "t": "float32"})


@pytest.fixture(scope="module")
def frame():
    return draw()


def on_device(frame):
    with jax.enable_x64(True):
        return {name: jnp.asarray(column.to_numpy()) for name, column in frame.items()}


def is_deferred(fit):
    problem = fit._fitted.problem
    return isinstance(problem, DeferredProblem) and "_built" not in vars(problem)


def assert_same(found, expected):
    assert is_deferred(found)
    pd.testing.assert_series_equal(found.coef, expected.coef, rtol=1e-6, atol=1e-8)
    pd.testing.assert_series_equal(found.se, expected.se, rtol=1e-4)
    assert (found.loglik, found.bic) == pytest.approx((expected.loglik, expected.bic), rel=1e-11)
    assert found.nobs == pytest.approx(expected.nobs, rel=1e-13)


@pytest.mark.slow
def test_jax_arrays_give_the_fit_of_a_frame_and_all_that_follows_it(frame, tmp_path):
    arrays = on_device(frame)
    found = zj.fit(FORMULA, arrays, weights=arrays["w"], cov="robust")
    expected = zj.fit(FORMULA, frame, weights=frame.w, cov="robust")
    assert found.summary().split("Status")[0] == expected.summary().split("Status")[0]
    np.testing.assert_allclose(found.predict(frame[:99]), expected.predict(frame[:99]), rtol=1e-6)
    found.tidy(), found.confint(), zj.wald_test(found, "x = 0")
    assert_same(found, expected)
    found.save(tmp_path / "fit")
    for fit in (found, zj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(found))):
        pd.testing.assert_series_equal(
            pd.Series(fit.residuals()), pd.Series(expected.residuals()), rtol=1e-5, atol=1e-6
        )
    pd.testing.assert_frame_equal(found.effects("x"), expected.effects("x"), rtol=1e-3)


@pytest.mark.slow
def test_a_gpu_codes_a_frame_as_statsmodels_does(frame):
    """No row of the first sample has the two rare sites. The frame is changed after the fit."""
    site = np.array(["west", "east"], object)[np.arange(ROWS) % 2]
    site[[3, 4]], site[[5, 6, 7]], site[0] = "arctic", "south", "only beside a missing x"
    data = frame.assign(site=site, x=to_column(frame.x, ""), y=frame.y + 1)
    data = data.assign(v=data.x + 1e-3 * to_column(frame.t, ""), k=frame.w)
    formula = "y ~ site + x + v + C(g, Sum):x + C(k, Helmert)"
    with pretending(DeviceKind("gpu", 2**20)):
        found = zj.fit(formula, data, inflate=None)
    expected = smf.glm(formula, data.dropna(), family=Poisson()).fit(tol=1e-12)
    assert is_deferred(found) and found.loglik == pytest.approx(expected.llf, rel=1e-11)
    for term in ("site[T.south]", "x", "v"):
        pair = found.coef["main", term], found.se["main", term]
        assert pair == pytest.approx((expected.params[term], expected.bse[term]), rel=1e-4)
    data.loc[:, "x"] = 0.0
    np.testing.assert_allclose(found.predict(), expected.predict(), rtol=1e-6)


@pytest.mark.slow
def test_trials_and_fractions_of_weights(frame):
    data = frame.assign(f=frame.w + 1, w=frame.t * 5)
    fits = []
    for given in (on_device(data), data):
        with pytest.warns(zj.FitWarning, match="not whole numbers"):
            fits.append(zj.fit("cbind(y, f) ~ 0 + x", given, family="binomial", weights="w"))
    assert_same(*fits)


def test_the_device_reads_float32_as_the_host_does(x64):
    rng = np.random.default_rng(1)
    values = np.r_[rng.normal(size=999) * 10.0 ** rng.integers(-30, 30, 999), np.arange(999) / 100]
    values = np.r_[values, np.nan, np.inf, 2.0**31].astype(np.float32)
    np.testing.assert_array_equal(jax.jit(widened)(values), widened(values))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", -1, "'y' is -1 in row 9003"),
        ("t", 0, "-inf in row 9003"),
        ("w", -1, "is -1 in row 9003"),
        ("x", np.inf, "'x' is inf in row 9003"),
    ],
)
def test_one_bad_row_gets_the_hosts_error(column, value, message, frame):
    data = frame.copy()
    data.loc[9003, "w"] = 1
    data.loc[9003, column] = value
    arrays = on_device(data)
    with pytest.raises(zj.DataError, match=message):
        zj.fit(FORMULA, arrays, weights=arrays["w"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Redundant")
@pytest.mark.parametrize("formula", ["y ~ scale(x)", "y ~ floor(t / 0.3)", "y ~ x + I(2 * x)"])
def test_what_the_device_cannot_do_is_left_to_the_host(formula, frame):
    found = zj.fit(formula, on_device(frame))
    assert not is_deferred(found)
    pd.testing.assert_series_equal(found.coef, zj.fit(formula, frame).coef, check_exact=True)


def test_a_computed_response_with_a_special_value_is_left_to_the_host(frame):
    """XLA multiplies by 1/49, and 49 times that is not 1."""
    specification = specify("I(y / 49) ~ x", family="beta", inflate={1: "~ 1"})
    parts = parse_parts(specification, Table(frame), [])
    assert DeviceTerms.of(specification, parts, None, (), ()) is None


@pytest.mark.slow
def test_jax_arrays_are_copied_neither_to_the_host_nor_on_the_device(monkeypatch):
    """A CPU's arrays escape `jax.transfer_guard`, so this watches the memory on both sides."""
    arrays, formula = on_device(draw(rows := 2**20)[["y", "x"]]), "y ~ x"
    held, total, read, viewed = [], feed.start_if_it_fits, np.asarray, []

    def watched(*arguments):
        held.append(sum(array.nbytes for array in jax.live_arrays()))
        assert all(any(a is b for b in arrays.values()) for a in windows_seen[-1].arrays)
        return total(*arguments)

    windows_seen, rows_of = [], solving._rows_of
    monkeypatch.setattr(solving, "_rows_of", lambda *a: windows_seen.append(a[2]) or rows_of(*a))
    monkeypatch.setattr(feed, "start_if_it_fits", watched)
    monkeypatch.setattr(feed, "CPU_CHUNK_BYTES", 2**21)
    monkeypatch.setattr(solving, "_LARGE_SAMPLE", 1024)
    zj.fit(formula, arrays)  # which compiles
    monkeypatch.setattr(
        np, "asarray", lambda a, *r, **k: viewed.append(np.size(a)) or read(a, *r, **k)
    )
    before = sum(array.nbytes for array in jax.live_arrays())
    held.clear()
    tracemalloc.start()
    with jax.transfer_guard_device_to_host("disallow"):
        (fit := zj.fit(formula, arrays)).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert is_deferred(fit) and peak < rows and max(viewed) < rows / 10
    assert max(held) - before < 1.1 * 2**21 < arrays["x"].nbytes
    arrays["x"].delete()
    with pytest.raises(zj.DataError, match="'x' has been deleted"):
        fit.residuals()


def test_windows_hold_each_row_once(x64):
    placed = windows.Placed.of({"a": jnp.arange(ROWS)}, ROWS, api.Devices.of())
    read = [jax.jit(windows.Window.read)(window) for window in placed.windows(4096)]
    found = np.concatenate([np.asarray(own["a"])[np.asarray(kept)] for own, kept, _ in read])
    np.testing.assert_array_equal(found, np.arange(ROWS))
