"""Each plot draws the numbers that it claims to."""

import numpy as np
import pytest
from brute import FORMULA
from matplotlib.figure import Figure
from scipy import stats

import zijax as zj


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture
def fit(data):
    return zj.fit(FORMULA, data)


def line(ax, name):
    return next(drawn for drawn in ax.lines if drawn.get_label() == name).get_xydata().T


def test_bars_hang_from_the_expected_roots(fit, ax):
    table = fit.frequencies().table
    assert zj.plot.rootogram(fit, ax=ax) is ax
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in ax.patches], table["observed"])
    np.testing.assert_allclose(
        [(b.get_y() + b.get_height()) ** 2 for b in ax.patches], table["expected"]
    )


def test_frequencies_of_several_models_under_awkward_names(data, fit, ax):
    fits = {r"$\nope$": fit, "_plain": zj.fit("y ~ x", data)}
    zj.plot.frequencies(fits, 6, ax=ax)
    assert len(ax.get_legend().get_texts()) == 3
    np.testing.assert_allclose(
        line(ax, " _plain")[1], fits["_plain"].frequencies(6).table["expected"][:6]
    )


def test_the_qq_plot_counts_copies(data, ax):
    zj.plot.qq(zj.fit(FORMULA, data[:300], weights=np.arange(300) % 3), seed=1, ax=ax)
    normal, ordered = ax.lines[-1].get_xydata().T
    assert len(ordered) == 300 and np.corrcoef(normal, ordered)[0, 1] > 0.99
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(stats.norm.ppf(0.975 ** (1 / 300)))


def test_residuals_against_means(fit, ax):
    zj.plot.residuals(fit, "pearson", ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets().T, [fit.predict(), fit.residuals()])


def test_effect_curves(data, fit, ax):
    zj.plot.effect(fit, "z", "prob_zero", by="x", values=[-1, 2], ax=ax)
    median = round(data["x"].median(), 2)
    expected = fit.predict({"x": [median] * 2, "z": [-1, 2]}, "prob_zero")
    np.testing.assert_allclose(line(ax, str(median)), [[-1, 2], expected])


def test_effects_of_a_factor(data, ax):
    zj.plot.effect(zj.fit("y ~ site", data), "site", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), data.groupby("site")["y"].mean())


def test_coefficients(fit, ax):
    zj.plot.coefficients(fit, "zero", ax=ax)
    np.testing.assert_allclose(
        ax.collections[0].get_segments()[0][:, 0], fit.confint().loc["zero", "z"]
    )


def test_the_profile_crosses_its_limit_at_the_interval(fit, ax):
    zj.plot.profile(fit, "zero", "z", ax=ax)
    ends = fit.confint(method="profile").loc["zero", "z"]
    np.testing.assert_allclose(np.interp(ends, *line(ax, "profile")), 3.8415, atol=0.01)


def test_the_bootstrap_histogram_is_a_density(fit, ax):
    boot = fit.bootstrap(200, seed=1)
    zj.plot.bootstrap(boot, "main", "x", ax=ax)
    assert sum(bar.get_height() * bar.get_width() for bar in ax.patches) == pytest.approx(1)
    assert [s[0, 0] for s in ax.collections[0].get_segments()] == list(
        boot.confint().loc["main", "x"]
    )
