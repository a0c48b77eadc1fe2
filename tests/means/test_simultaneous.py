"""The laws behind Tukey's and Dunnett's adjustments, against SciPy and exact integrals."""

import numpy as np
import pytest
from scipy import special, stats

from zijax.means.simultaneous import critical_point, maximum_tail, range_tail


def one_factor_tail(loadings, df, t):
    """Dunnett's (1955) integral, for correlations that are products of these loadings."""
    z = np.linspace(-12, 12, 481)[:, None, None]
    scales, weights = np.ones(1), np.ones(1)
    if df < np.inf:
        scales = np.exp(np.linspace(-9, 2, 221))
        weights = stats.chi.pdf(scales * df**0.5, df) * scales
    rest, limits = np.sqrt(1 - loadings**2), t * scales[:, None]
    outside = sum(special.ndtr((side * loadings * z - limits) / rest) for side in (-1, 1))
    some = -np.expm1(np.log1p(-np.minimum(outside, 1 - 1e-16)).sum(axis=2))
    return 0.05 * stats.norm.pdf(z.ravel()) @ some @ weights / weights.sum()


@pytest.mark.parametrize("df", [1, 4.5, 60, np.inf])
@pytest.mark.parametrize("means", [3, 12, 150])
def test_the_studentized_range_is_scipys(means, df):
    t = np.array([0.4, 2.5, 4])
    expected = stats.studentized_range.sf(t * 2**0.5, means, df)
    np.testing.assert_allclose(range_tail(means, df)(t), expected, rtol=1e-6)


@pytest.mark.parametrize("df", [2, 30, 1e7, np.inf])
def test_the_range_of_two_is_students_t_far_into_the_tail(df):
    t = np.array([0, 1e-3, 1, 8, 30])
    np.testing.assert_allclose(range_tail(2, df)(t), 2 * stats.t.sf(t, df), rtol=1e-8)


def test_far_out_the_range_reaches_bonferronis_bound():
    t = np.array([15.0, 35, 1e3])
    np.testing.assert_allclose(range_tail(6, np.inf)(t), 15 * 2 * stats.norm.sf(t), rtol=1e-7)


@pytest.mark.parametrize("df", [4, np.inf])
@pytest.mark.parametrize(("size", "tolerance"), [(2, 1e-3), (6, 3e-3), (20, 6e-3)])
def test_dunnetts_tail_has_a_small_relative_error(size, tolerance, df):
    loadings, t = np.linspace(0.3, 0.9, size) * (-1) ** np.arange(size), np.array([0.5, 2, 3, 7])
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    expected = [one_factor_tail(loadings, df, own) for own in t]
    np.testing.assert_allclose(maximum_tail(correlation, df)(t), expected, rtol=tolerance)


def test_with_the_singular_correlations_of_all_pairs_it_is_tukeys():
    first, second = np.triu_indices(4, 1)
    pairs, t = np.eye(4)[first] - np.eye(4)[second], np.array([0, 1, 2.5, 5])
    found = maximum_tail(pairs @ pairs.T / 2, 12)(t)
    np.testing.assert_allclose(found, range_tail(4, 12)(t), rtol=3e-3)


@pytest.mark.parametrize(
    ("tests", "df", "printed"), [(2, 5, 3.03), (5, 20, 2.73), (9, np.inf, 2.69)]
)
def test_critical_points_are_those_of_dunnetts_table(tests, df, printed):
    tail = maximum_tail((1 + np.eye(tests)) / 2, df)
    assert critical_point(tail, tests, df, 0.95, 1e-4) == pytest.approx(printed, abs=0.007)


def test_copies_of_one_test_need_no_adjustment():
    tail = maximum_tail(np.ones((3, 3)), np.inf)
    assert critical_point(tail, 3, np.inf, 0.95, 1e-4) == pytest.approx(1.959964)
