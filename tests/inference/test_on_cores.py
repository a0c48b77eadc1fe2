"""Large fits on a CPU, against the host's fit of the same rows and against closed forms."""

import threading
from collections import Counter
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.compilation.host import fused, host
from zijax.compilation.jit import quick_jit
from zijax.compilation.limits import cores
from zijax.formula import scaling
from zijax.inference import on_cores, solving
from zijax.numerics import threads
from zijax.parallel.shares import Shares
from zijax.solvers.derivatives import cross_product

ROWS = 20_001


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, ROWS))
    kept, mean = rng.logistic(size=ROWS) > -0.5 + 0.5 * z, np.exp(0.5 + 0.3 * x)
    frame = pd.DataFrame({"x": x, "z": z, "y": rng.poisson(mean) * kept})
    return frame.assign(
        copies=rng.integers(3, size=ROWS),
        tiny=1e-6 * rng.exponential(size=ROWS),
        rare=1.0 * np.isin(frame.index, frame.index[frame.y > 0][[5, 777, 4001]]),
        separating=1.0 * ((frame.y == 0) & (rng.uniform(size=ROWS) < 0.01)),
        wild=np.where(frame.index == 12_345, 1e6, x),
        huge=rng.poisson(1e9 * mean) * kept,
    )


def shared(formula, data, **options):
    """The fit, as if it were large, and how often it took each sum over all the rows."""
    passes, total = Counter(), Shares._total

    def counted(feed, one):
        passes[one.of_block.__name__] += feed.rows.size >= len(data)
        return total(feed, one)

    with (
        mock.patch.multiple(on_cores, HOST_ROWS=0, _STAGED_ROWS=0, _SMALL_SAMPLE=1024),
        mock.patch.object(Shares, "_total", counted),
    ):
        return zj.fit(formula, data, **options), passes


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | z", {"weights": "copies", "cov": "robust"}),
        ("y ~ x | z", {"weights": "tiny"}),
        ("y ~ x | z", {"method": "em"}),
        ("y ~ x | z", {"start": {"main": [0, 0], "zero": [0, 0]}}),
        ("y ~ rare | z", {}),
        ("y ~ separating | z", {}),
        ("y ~ wild | z", {}),
        ("huge ~ x | z", {}),
    ],
)
def test_the_cores_find_the_hosts_maximum(data, formula, options):
    (fit, passes), expected = shared(formula, data, **options), zj.fit(formula, data, **options)
    assert passes["_expand"] > 0
    assert fit.status == expected.status
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-11)
    finite = np.isfinite(expected.se)
    assert np.max(np.abs((fit.coef - expected.coef) / expected.se)[finite]) < 1e-4
    np.testing.assert_allclose(fit.se[finite], expected.se[finite], rtol=1e-6)


def test_one_exact_pass_gives_exact_errors_on_any_number_of_cores(data):
    (fit, passes), expected = shared("y ~ x | z", data), zj.fit("y ~ x | z", data)
    assert passes["_expand"] == 1
    assert fit.steps == passes["_gradient"] - 1
    np.testing.assert_allclose(fit.coef, expected.coef, rtol=1e-11)
    np.testing.assert_allclose(fit.se, expected.se, rtol=1e-6)
    for count in (1, 5):
        with mock.patch.object(threads, "cores", return_value=count):
            assert shared("y ~ x | z", data)[0].se.equals(fit.se)


def test_another_driver_does_not_start_from_a_sample_that_lacks_a_wild_row(data):
    expected = zj.fit("y ~ wild | z", data)
    with (
        mock.patch.object(solving, "_SMALL_SAMPLE", 1024),
        mock.patch.object(
            solving, "sample_start", return_value=np.array([0.5, 0.3, 0, 0])
        ) as start,
    ):
        fit = zj.fit("y ~ wild | z", data)
    assert start.called
    assert fit.converged
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-11)


def test_max_steps_counts_the_cheap_steps_too(data):
    with pytest.warns(zj.FitWarning):
        fit, _ = shared("y ~ x | z", data, max_steps=2)
    assert (fit.status, fit.steps) == ("max_steps", 2)


def test_a_sample_that_misses_what_varies_is_not_used(data):
    fit, passes = shared("rare ~ 1", data, inflate=None)
    assert not passes
    assert fit.coef.iloc[0] == pytest.approx(np.log(3 / ROWS))


def test_threads_keep_the_order_of_results_and_of_errors():
    def nested(k):
        return sum(threads.on_cores(abs, [k, -k])), threading.current_thread().name

    with mock.patch.object(threads, "cores", return_value=2):
        sums, names = zip(*threads.on_cores(nested, range(9)), strict=True)
        with pytest.raises(KeyError, match="first"):
            threads.on_cores({"a": 1}.__getitem__, ["a", "first", "second"])
    assert sums == tuple(range(0, 18, 2))
    assert threading.current_thread().name not in names


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("4:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "200", "cpu/a/cpu.cfs_period_us": "50"}, 4),
        ("4:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "-1", "cpu/a/cpu.cfs_period_us": "50"}, 8),
    ],
)
def test_the_cores_are_within_the_affinity_and_the_quota(tmp_path, group, files, expected):
    named = {"proc/self/cgroup": group} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}
    for name, text in named.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    with mock.patch("os.sched_getaffinity", return_value=range(8), create=True):
        assert cores(tmp_path) == expected


@pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (1, -1), (0, 0)])
def test_a_wide_product_by_its_symmetry_is_the_whole_product(signs):
    rng = np.random.default_rng(1)
    design, values = rng.normal(size=(101, 40)), rng.uniform(size=40) * np.tile(signs, 20)
    expected = np.einsum("in,n,jn->ij", design, values, design)
    with host():
        np.testing.assert_allclose(cross_product(design, values, design), expected, atol=1e-12)
        with fused():
            np.testing.assert_allclose(_gram(design, values), expected, atol=1e-12)


@quick_jit
def _gram(design, values):
    return cross_product(design, values, design)


@pytest.mark.parametrize("own", [1, 0.1, 1e-4, 0])
@pytest.mark.parametrize("counted", [slice(40_000), np.arange(0, 40_000, 2)])
def test_long_columns_are_scaled_as_short_ones_are(own, counted):
    a, b = np.random.default_rng(2).normal(size=(2, 40_000))
    design = np.array([np.ones(40_000), 5 + a, a + own * b])
    expected, whole = scaling.standardize(design.copy(), counted, True)
    with mock.patch.object(scaling, "LONG_COLUMN", 0):
        found, sampled = scaling.standardize(design, counted, True)
    assert sampled.redundant == whole.redundant == (() if own else (2,))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_part_that_begins_another_shares_its_columns_and_keeps_its_fit(data):
    rows = data[:900].assign(twice=2 * data.x, near=data.x + 1e-3 * data.z, other=np.sin(data.x))
    fit = zj.fit("y ~ x + twice + near + other | x + twice + near", rows)
    apart = zj.fit("y ~ other + x + twice + near | x + twice + near", rows)
    assert np.shares_memory(*fit._fitted.problem.rows.designs.values())
    assert not np.shares_memory(*apart._fitted.problem.rows.designs.values())
    np.testing.assert_allclose(fit.coef["zero"], apart.coef["zero"], rtol=1e-6)
    np.testing.assert_allclose(fit.se["zero"], apart.se["zero"], rtol=1e-6)
