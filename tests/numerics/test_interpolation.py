"""Chebyshev series over the rows' range, against the functions themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from zijax.numerics.interpolation import interpolated

pytestmark = pytest.mark.usefixtures("x64")


def test_each_member_of_a_batch_gets_a_series_only_if_it_converges():
    def one(x):
        def functions(points, _):
            return [jnp.exp(points), jnp.abs(points)]

        return jax.jvp(
            lambda x: interpolated(functions, x, (-9, 9), [1e-14] * 2), (x,), (x**0,), has_aux=True
        )

    # The last three have a kink, leave the bounds, and hold what is not a number.
    ends = np.array([(1, 3), (-8, -1), (2, 2), (-1, 2), (8, 10), (1, 2)])
    x = np.linspace(*ends.T, 1100, axis=1)
    x[-1, 7] = np.nan
    values, slopes, is_series = jax.jit(jax.vmap(one))(x)
    assert is_series.tolist() == [True] * 3 + [False] * 3
    np.testing.assert_allclose(values, [np.exp(x), np.abs(x)], rtol=1e-14, atol=1e-14)
    np.testing.assert_allclose(np.array(slopes)[:, :-1], [np.exp(x[:-1]), np.sign(x[:-1])], 1e-9)
