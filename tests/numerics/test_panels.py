"""An accelerator's recurrences over many series, against dense algebra and the CPU's loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zijax.compilation.target import DeviceKind, tracing_for
from zijax.features.mixed.precision import Tridiagonal
from zijax.numerics.autoregression import recur
from zijax.numerics.panels import put, side_by_side

pytestmark = pytest.mark.usefixtures("x64")
GPU = DeviceKind("gpu", 2**34)


def firsts(lengths):
    return np.isin(np.arange(sum(lengths)), np.cumsum([0, *lengths]))


def test_the_loop_is_as_long_as_the_longest_series_and_wastes_few_lanes():
    def step(carried, places):
        turns, lanes, ages = carried
        return turns + 1, lanes + len(places), put(ages, places, turns)

    run = jax.jit(lambda is_first: side_by_side(step, (0, 0, jnp.full(2000, -1)), is_first))
    for lengths in ([2000], [1] * 2000, [20] * 100, [1] * 500 + [1000] + [5] * 100):
        turns, lanes, ages = run(firsts(lengths))
        assert turns == max(lengths) and lanes <= 16 * 2000
        np.testing.assert_array_equal(ages, np.concatenate([*map(np.arange, lengths)]))


@pytest.mark.slow
def test_a_tridiagonal_factor_has_the_dense_values_and_derivatives():
    rng, links = np.random.default_rng(0), ~firsts([1, 9, 2, 4])
    diagonal, vectors = 2.5 + rng.uniform(size=16), rng.normal(size=(3, 16))

    def by_recurrences(point):
        factor = Tridiagonal.of(point[0] * diagonal, point[1] * links)
        return jnp.sum(factor.log_sizes[0]) + jnp.sum(vectors * factor.solve([vectors])[0])

    def dense(point):
        beside = jnp.diag(point[1] * links[1:], 1)
        matrix = jnp.diag(point[0] * diagonal) + beside + beside.T
        return jnp.linalg.slogdet(matrix)[1] + jnp.sum(
            vectors.T * jnp.linalg.solve(matrix, vectors.T)
        )

    def expansion(function):
        return jax.jit(lambda at: (function(at), jax.grad(function)(at), jax.hessian(function)(at)))

    with tracing_for(GPU):
        ours, theirs = expansion(by_recurrences), expansion(dense)
        for point in np.array([[1.0, 0.9], [1.0, 0.0]]):  # at zero, every level is a series
            for one, other in zip(ours(point), theirs(point), strict=True):
                np.testing.assert_allclose(one, other, atol=1e-11)


def test_no_series_takes_anothers_infinities():
    factors, inputs = np.array([9, 2, 0, 2, 2.0]), np.array([np.inf, 1, 1, 1, 1])
    with tracing_for(GPU):
        found = jax.jit(recur)(factors, inputs)
    np.testing.assert_array_equal(found, [np.inf, np.inf, 1, 3, 7])
