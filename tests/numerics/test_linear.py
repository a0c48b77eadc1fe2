"""Small linear algebra, and the branches that a batch may skip."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from zijax.compilation.target import DeviceKind, pretending
from zijax.numerics import linear, loops


def positive_matrices(count, size):
    roots = np.random.default_rng(size).normal(size=(count, size, size + 2))
    return roots @ roots.mT


@pytest.mark.parametrize("size", [2, 4, 9])
def test_conjugate_axes_make_a_matrix_diagonal(size, x64):
    matrices = positive_matrices(3, size)
    matrices[2, -1, -1] = -1
    curvatures, axes = map(np.asarray, jax.jit(jax.vmap(linear.conjugate_axes))(matrices))
    for matrix, diagonal, own in zip(matrices[:2], curvatures, axes, strict=False):
        assert_allclose(own.T @ matrix @ own, np.diag(diagonal), atol=1e-12)
        assert_allclose(np.linalg.norm(own, axis=0), 1)
    assert not np.all(curvatures[2] > 0)


def test_a_batch_skips_a_branch_that_no_member_needs():
    calls = []

    def halved_if_large(x):
        def halve():
            jax.debug.callback(lambda: calls.append(1))
            return x / 2

        return loops.if_needed(x > 10, halve, x)

    run = jax.jit(jax.vmap(jax.vmap(halved_if_large)))
    assert run(jnp.array([[1.0, 2.0], [3.0, 4.0]])).tolist() == [[1, 2], [3, 4]]
    assert not calls
    assert run(jnp.array([[1.0, 2.0], [30.0, 4.0]])).tolist() == [[1, 2], [15, 4]]
    assert calls == [1]


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_jacobis_rotations_give_numpys_eigenvalues(size, x64):
    matrices = positive_matrices(6, size)
    matrices[1] -= 3 * np.eye(size)
    matrices[2] = np.outer(matrices[2, 0], matrices[2, 0])
    matrices[3] *= np.outer(*[np.logspace(-100, -90, size)] * 2)
    matrices[4], matrices[5, 0, 0] = 0, np.nan
    with pretending(DeviceKind("gpu", 2**30)):
        decompose = jax.jit(jax.vmap(linear.eigh))
        assert "custom_call" not in decompose.lower(matrices).as_text()
        values, axes = map(np.asarray, decompose(matrices))
    for matrix, own, vectors in zip(matrices[:5], values, axes, strict=False):
        rounding = 1e-14 * size * np.abs(matrix).max()
        assert_allclose(own, np.linalg.eigvalsh(matrix), rtol=0, atol=rounding)
        assert_allclose((vectors * own) @ vectors.T, matrix, rtol=0, atol=rounding)
        assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-14)
    assert np.isnan(values[5]).all()
