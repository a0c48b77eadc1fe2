"""The sparse Cholesky factorization, against dense NumPy."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from zijax.numerics.sparse.cholesky import Pattern, distinct_entries


def factors(rows, *levels):
    rng = np.random.default_rng(rows)
    codes = [rng.integers(count, size=rows) for count in levels]
    return cliques(np.column_stack(codes) + np.cumsum([0, *levels[:-1]]), sum(levels))


def cliques(members, size):
    """Each row of `members` lists variables that are all neighbours."""
    rows = np.repeat(np.arange(len(members)), members.shape[1])
    design = sparse.csr_array((np.ones(len(rows)), (rows, members.ravel())), (len(members), size))
    return design.T @ design


def band(size, width):
    return sum(sparse.eye_array(size, k=k) for k in range(-width, width + 1))


def lattice(side):
    return sparse.kronsum(band(side, 1), band(side, 1))


def vecchia(size, neighbours):
    places = np.random.default_rng(0).random((size, 2))
    members, known = [np.tile(np.arange(neighbours + 1), (1, 1))], neighbours
    while known < size:
        new = np.arange(known, min(known + known // 8 + 1, size))
        near = KDTree(places[:known]).query(places[new], neighbours)[1]
        members.append(np.column_stack([new, near]))
        known = new[-1] + 1
    return cliques(np.vstack(members), size)


def bordered(graph, columns, density):
    border = sparse.random_array((columns, graph.shape[0]), density=density, random_state=0)
    return sparse.block_array([[graph, border.T], [border, np.ones((columns, columns))]])


def pedigree(size, generation):
    children = np.arange(generation, size)
    parents = np.random.default_rng(0).integers(generation, size=(len(children), 2))
    parents[:, 0] //= 10
    parents += (children // generation - 1)[:, None] * generation
    return cliques(np.column_stack([children, parents]), size)


def nested(size):
    pupils = np.arange(size)
    return cliques(np.column_stack([pupils, size + pupils // 3, 2 * size + pupils // 12]), 3 * size)


def blocks(count, block):
    return sparse.kron(sparse.eye_array(count), block, "csr")


GRAPHS = {
    "one": lambda: band(1, 0),
    "tiny": lambda: factors(40, 12, 8),
    "diagonal": lambda: band(300, 0),
    "crossed, small rest": lambda: factors(900, 300, 40),
    "crossed": lambda: factors(4000, 500, 200),
    "crossed densely": lambda: factors(20000, 300, 150),
    "three factors": lambda: factors(900, 400, 300, 5),
    "dense": lambda: np.ones((300, 300)),
    "bordered diagonal": lambda: bordered(band(400, 0), 140, 1),
    "chain": lambda: band(700, 1),
    "band": lambda: band(700, 12),
    "lattice": lambda: lattice(30),
    "lattice and factor": lambda: bordered(lattice(28), 30, 0.05),
    "kronecker": lambda: sparse.kron(lattice(12), band(5, 1)),
    "vecchia": lambda: vecchia(800, 10),
    "vecchia and columns": lambda: bordered(vecchia(700, 8), 3, 1),
    "small blocks": lambda: blocks(150, np.ones((4, 4))),
    "middling blocks": lambda: blocks(40, np.ones((15, 15))),
    "large blocks": lambda: blocks(3, np.ones((260, 260))),
    "bands": lambda: blocks(20, band(30, 2)),
    "pedigree": lambda: pedigree(800, 100),
    "nested": lambda: nested(240),
}


def example(name):
    """A matrix with its variables and entries shuffled, and with exact zeros at some entries."""
    rng = np.random.default_rng(1)
    graph = sparse.csr_array(GRAPHS[name]()).toarray() != 0
    size, shuffled = len(graph), rng.permutation(len(graph))
    graph = graph[np.ix_(shuffled, shuffled)] | np.eye(size, dtype=bool)
    rows, columns = rng.permutation(np.argwhere(np.tril(graph))).T
    matrix = np.tril(graph * rng.normal(size=graph.shape) * (rng.random(graph.shape) < 0.9), -1)
    matrix += matrix.T
    matrix += np.diag(abs(matrix).sum(1) + rng.uniform(0.01, 0.1, size))
    return Pattern.of(size, rows, columns), matrix, rows, columns


@pytest.mark.parametrize("name", GRAPHS)
def test_against_dense(name):
    pattern, matrix, rows, columns = example(name)
    size, inverse = len(matrix), np.linalg.inv(matrix)
    pattern.factor(np.where(rows == columns, 3.0, 0))  # It must leave nothing behind.
    factor = pattern.factor(matrix[rows, columns])
    np.testing.assert_allclose(factor.inverse(), inverse[rows, columns], atol=1e-11, rtol=1e-10)

    rhs = np.random.default_rng(2).normal(size=(3, size)).T
    for given in (rhs, rhs[:, 0], rhs[:, :1], rhs[:, :0]):
        np.testing.assert_allclose(factor.solve(given), inverse @ given, atol=1e-10, strict=True)
    root = factor.spread(np.eye(size))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    np.testing.assert_allclose(factor.spread(rhs[:, 0]), root @ rhs[:, 0], atol=1e-10)

    labels = connected_components(sparse.csr_array(matrix))[1]
    for label, total in enumerate(np.bincount(labels, factor.log_pivots)):
        own = np.ix_(labels == label, labels == label)
        assert total == pytest.approx(np.linalg.slogdet(matrix[own])[1], abs=1e-9)


@pytest.mark.parametrize("name", ["tiny", "diagonal", "crossed, small rest", "crossed", "vecchia"])
def test_no_factor_unless_positive_definite(name):
    pattern, matrix, rows, columns = example(name)
    values, least = matrix[rows, columns], np.linalg.eigvalsh(matrix)[0]
    assert pattern.factor(values - 0.999 * least * (rows == columns)) is not None
    assert pattern.factor(values - 1.001 * least * (rows == columns)) is None
    assert pattern.factor(0 * values) is None
    for bad in (np.nan, np.inf, -1e300):
        assert pattern.factor(np.append(values[:-1], bad)) is None


def test_a_nearly_singular_matrix_is_solved_to_rounding():
    places = np.random.default_rng(0).random(300)
    matrix = np.exp(-(np.subtract.outer(places, places) ** 2)) + 1e-11 * np.eye(300)
    rows, columns = np.tril_indices(300)
    found = Pattern.of(300, rows, columns).factor(matrix[rows, columns]).solve(matrix @ places)
    np.testing.assert_allclose(matrix @ found, matrix @ places, rtol=1e-12)


def test_the_memory_is_known_before_it_is_taken():
    graph = sparse.tril(factors(20000, 3000, 900) + band(3900, 0))
    values = np.where(graph.row == graph.col, 100.0, 1.0)
    example("crossed")[0].layout.threads()  # Imports are not to be counted.
    tracemalloc.start()
    try:
        pattern = Pattern.of(3900, graph.row, graph.col)
        before = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        pattern.factor(values).inverse()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert before < peak / 5
    assert pattern.working_bytes == pytest.approx(peak, rel=0.3)


def test_a_tiny_matrix_needs_no_scipy():
    program = """
import sys
from zijax.numerics.sparse.cholesky import Pattern
factor = Pattern.of(2, [0, 1, 1], [0, 0, 1]).factor([2, 1, 2])
factor.inverse(), factor.solve([1, 1])
assert "scipy.linalg" not in sys.modules and "scipy.sparse" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_empty_matrix():
    factor = Pattern.of(0, [], []).factor(np.zeros(0))
    assert factor.log_pivots.shape == factor.inverse().shape == factor.solve([]).shape == (0,)


@pytest.mark.parametrize("size", [5, 200])
def test_bad_input_is_refused(size):
    diagonal = list(range(size))
    for rows, columns, cause in [
        ([*diagonal, 0], [*diagonal, 1], "lower triangle"),
        ([*diagonal, size], [*diagonal, 1], "lower triangle"),
        (diagonal[1:], diagonal[1:], "each diagonal entry"),
        ([*diagonal, 1, 1], [*diagonal, 0, 0], "distinct"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Pattern.of(size, rows, columns)
    pattern = Pattern.of(size, diagonal, diagonal)
    with pytest.raises(ValueError, match="one value for each"):
        pattern.factor(np.ones(1))
    with pytest.raises(ValueError, match="one row for each"):
        pattern.factor(np.ones(size)).solve(np.ones(size + 1))


@pytest.mark.parametrize(("size", "given"), [(30, 2000), (1000, 2000), (2**30, 2000), (5, 0)])
def test_distinct_entries(size, given):
    rng = np.random.default_rng(0)
    rows, columns = rng.choice(rng.integers(size, size=50, dtype=np.int32), (2, given))
    lower = [(max(pair), min(pair)) for pair in zip(rows.tolist(), columns.tolist(), strict=True)]
    *found, slots = distinct_entries(size, rows, columns)
    entries = list(zip(*found, strict=True))
    assert entries == sorted(set(lower))
    assert [entries[slot] for slot in slots] == lower
