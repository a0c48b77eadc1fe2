"""A function in one kernel gives what it gives in many."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax, random
from numpy.testing import assert_allclose

import zijax as zj
from zijax.compilation import one_kernel
from zijax.compilation.jit import Jitted
from zijax.inference import driving
from zijax.numerics.loops import in_any_lane
from zijax.numerics.special import log_sigmoids
from zijax.parallel import batches

pytestmark = pytest.mark.skipif(not one_kernel.is_available(), reason="this JAX is too new")


def everything(x, key, unread):
    whole, square = (9 * x).astype(jnp.int32), x.reshape(4, 4)
    own = random.fold_in(random.split(key)[0], 3)
    own = random.wrap_key_data(random.key_data(own) ^ random.key_data(random.key(whole[0])))
    unary = (
        "abs ceil cos erf erfc exp expm1 floor log log1p logistic round rsqrt sign sin sqrt tanh"
    )
    binary = "max min nextafter pow rem"
    shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
    return [
        *(getattr(lax, name)(x) for name in unary.split()),
        *(getattr(lax, name)(x, x[::-1]) for name in binary.split()),
        *(shift(whole, np.int32(1)) for shift in shifts),
        *(reduce(square, axis=0) for reduce in (jnp.max, jnp.min, jnp.argmax, jnp.argmin)),
        *(jnp.all(x >= 0.5) | ~jnp.any(x <= 0.1) & (x[0] != x[1]), jnp.isfinite(x) ^ (x > 0.5)),
        *(lax.clamp(0.2, x, 0.7), jnp.square(x), x**3, jnp.cumsum(x), x[whole], jnp.copy(x)),
        *(square @ square.T, jnp.diagonal(square), jnp.pad(x, 1), jnp.tile(x, 2)),
        *(jnp.stack(jnp.unstack(square)), *jnp.split(x, 2), jnp.concatenate([x, -x])),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, [whole[1]], [2]), [whole[2]]),
        *(random.normal(own, (5,)), random.randint(own, (5,), 0, 7)),
        *(log_sigmoids(x)[0], jax.grad(lambda x: jnp.sum(x * lax.stop_gradient(x) * x))(x)),
        lax.cond(in_any_lane(x[0] > 0.5), lambda: x, lambda: lax.optimization_barrier(x / 2)),
        jax.scipy.special.ndtri(x),
        lax.while_loop(lambda x: x.sum() < 99, lambda x: 2 * x, x),
        lax.scan(lambda total, one: (total + one, total), 0.0, x)[1],
    ]


def in_one_kernel(function, *arguments):
    return Jitted(partial(one_kernel.in_one_kernel, function), one_kernel.OPTIONS)(*arguments)


@pytest.mark.usefixtures("x64")
def test_the_known_operations_give_their_usual_results():
    arguments = np.random.default_rng(0).uniform(size=16), random.key(1), np.ones(3)
    used = set(one_kernel._operations(jax.make_jaxpr(everything)(*arguments).jaxpr))
    # JAX's releases differ in which of these they write.
    optional = {"copy", "platform_index", "polynomial", "stack", "tile", "unstack"}
    assert {*one_kernel._KNOWN} - used <= optional
    found, usual = in_one_kernel(everything, *arguments), jax.jit(everything)(*arguments)
    for own, expected in zip(found, usual, strict=True):
        assert_allclose(own, expected, rtol=1e-13)


@pytest.mark.parametrize("function", [jnp.sort, jnp.linalg.inv, lambda x: x.at[0].add(1)])
def test_what_needs_a_library_is_left_out(function):
    assert in_one_kernel(function, np.eye(3, dtype=np.float32)) is None


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_a_study_in_one_kernel_has_the_replicates_of_the_host(monkeypatch):
    """Its samples are so small that many fits end at a boundary, which takes the eigenvectors."""
    truth = zj.Scenario(
        "y ~ x | x",
        family="negbin",
        coef={"main": [1, 0.5], "zero": [-1, 0.5], "dispersion": [1.5]},
        covariates=lambda key, n: {"x": random.normal(key, (n,))},
    )
    study = partial(zj.study, truth, 50, 60, seed=1, progress=False)
    expected, held, hold = study().replicates(), [], one_kernel.in_one_kernel
    monkeypatch.setattr(driving, "HOST_BATCH_ROWS", 0)
    monkeypatch.setattr(driving, "MOST_ROWS", {})
    monkeypatch.setattr(one_kernel, "in_one_kernel", lambda *a: held.append(hold(*a)) or held[-1])
    found = study().replicates()
    assert held[0] is not None and expected["status"].nunique() > 2
    pd.testing.assert_series_equal(found["status"], expected["status"])
    inside = expected["status"] == "converged"
    pd.testing.assert_frame_equal(found[inside], expected[inside], rtol=1e-5)


def test_a_kernel_that_xla_refuses_leaves_the_usual_program(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("INTERNAL: refused")

    monkeypatch.setattr(batches._short, "prepared", refuse)
    with batches.progress_bar(3, "", False) as bar:
        pieces = batches.stream_replicates(
            lambda plan, index: plan * index,
            np.float64(2),
            np.arange(3),
            bar,
            working_bytes=8,
            output_bytes=8,
            width=batches.Width(2, is_short=True),
            devices=batches.Devices.of(),
        )
        assert np.concatenate([piece for _, piece in pieces]).tolist() == [0, 2, 4]
