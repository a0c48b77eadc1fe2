"""Paths with so many columns that they use working sets, against their conditions written out."""

import tracemalloc

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from paths import SAVED
from scipy.special import expit

import zijax as zj
from zijax.features.penalties import in_memory, objectives, point
from zijax.problem import terms

pytestmark = pytest.mark.filterwarnings("ignore:The last point")
ROWS, SHORT = 200, zj.Tuning(points=8, depth=0.15)


def draw(columns, inflated=False):
    """Neighbouring columns are correlated, which misleads the strong rule."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(ROWS, columns + 1))
    x = (x[:, 1:] + x[:, :-1]) * rng.uniform(0.1, 10, columns) + 3
    z = (x - 3) / x.std(axis=0)
    y = rng.poisson(np.exp(1 + 0.5 * z[:, 0] - 0.5 * z[:, 1]))
    y *= rng.uniform(size=ROWS) > inflated * expit(1.5 * z[:, 5] - 1)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def violation(fit, data, slope):
    """`slope(strength, information, size)` is the penalty's derivative."""
    path, x, y = fit.penalty_path, data.drop(columns="y").to_numpy(), data[["y"]].to_numpy()
    coef = {part: path.coef[part].to_numpy().T for part in path.coef.columns.unique("part")}
    eta = {part: own[0] + x @ own[1:] for part, own in coef.items()}
    mean, spreads, worst = np.exp(eta["main"]), x.std(axis=0)[:, None], []
    scores = {"main": y - mean}
    if "zero" in eta:
        extra = (y == 0) * expit(eta["zero"] + mean)
        scores = {"main": (1 - extra) * (y - mean), "zero": extra - expit(eta["zero"])}
    for part, own in scores.items():
        levels = [path.table[f"{name}_{part}"].to_numpy() for name in ("strength", "information")]
        pulls, sizes = (x - x.mean(axis=0)).T @ own / ROWS / spreads, coef[part][1:] * spreads
        bounds = slope(*levels, np.abs(sizes))
        gaps = np.where(sizes != 0, abs(pulls - bounds * np.sign(sizes)), abs(pulls) - bounds)
        worst.append(np.max(np.vstack([gaps, abs(own.mean(axis=0))]) / np.sqrt(levels[1])))
    return max(worst)


SLOPES = {
    "lasso": lambda strength, information, size: strength,
    "elastic_net": lambda strength, information, size: strength * (1 + size) / 2,
    "mcp": lambda strength, information, size: np.maximum(strength - information * size / 3, 0),
    "ridge": lambda strength, information, size: strength * size,
}


@pytest.mark.filterwarnings("ignore:Separation")  # MCP lets the zero part run off
@pytest.mark.parametrize(
    ("kind", "inflated"), [("lasso", False), ("elastic_net", True), ("mcp", True)]
)
def test_no_column_is_wrongly_left_out(kind, inflated, monkeypatch):
    monkeypatch.setattr(point, "_LEAST_NEWCOMERS", 2)  # so that the check has to mend the sets
    data = draw(300, inflated)
    fit = zj.fit("y ~ ." + " | ." * inflated, data, penalty=kind, tune=SHORT)
    assert fit.penalty_path.table["converged"].all() and fit.penalty_path.table["df"].max() > 25
    assert violation(fit, data, SLOPES[kind]) < 1.01e-8


def test_a_ridge_on_more_columns_than_a_matrix_may_have(monkeypatch):
    monkeypatch.setattr(objectives, "_MOST_FACTORED", 100)
    data = draw(150, inflated=True)
    fit = zj.fit("y ~ . | .", data, penalty=zj.Penalty("ridge", 0.5))
    assert fit.converged and violation(fit, data, SLOPES["ridge"]) < 1.01e-8


def test_working_sets_and_blockwise_scaling_change_no_result(monkeypatch, tmp_path):
    """With groups, a constant column, weights of zero and folds."""
    data = draw(34).assign(site=np.resize(list("abcd"), ROWS), constant=2.0)
    data["y"] += 4 * (data.site == "b")
    tuning = zj.Tuning("cv", points=4, depth=0.1, folds=2, seed=1)
    options = {"penalty": "adaptive_lasso", "tune": tuning, "weights": np.arange(ROWS) % 5 // 2}
    with monkeypatch.context() as patch:
        patch.setattr(in_memory, "_NARROW", 100)
        whole = zj.fit("y ~ .", data, **options)
    monkeypatch.setattr(terms, "_MOST_DENSE", 1)
    zj.fit("y ~ .", data, **options).save(tmp_path / "fit")
    found = zj.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(found.penalty_path.table, whole.penalty_path.table, rtol=1e-6)
    pd.testing.assert_frame_equal(found.penalty_path.coef, whole.penalty_path.coef, atol=1e-6)
    assert found.penalty_path.coef["main", "site[T.b]"].any()
    np.testing.assert_allclose(found.predict(data[:9]), whole.predict(data[:9]), rtol=1e-6)
    plots = (zj.plot.path(own, ax=matplotlib.figure.Figure().subplots()) for own in (found, whole))
    curves = ([line.get_ydata() for line in ax.lines[:-1]] for ax in plots)
    np.testing.assert_allclose(*curves, atol=1e-6)


def test_a_saved_blockwise_scaling_opens():
    loaded, new = zj.load(SAVED / "blockwise-v10.zijax"), {"x": [2.0], "site": ["b"]}
    expected = np.exp(loaded.coef["main"] @ [1, 2, 1, 0])
    np.testing.assert_allclose(loaded.predict(new), expected)
    np.testing.assert_allclose(
        loaded.coef, [0.0722073588, 0.3562884246, 0.362235118, -0.3387576044]
    )


def test_thousands_of_columns_need_no_square_matrix():
    data = draw(2000)[:20]
    zj.fit("y ~ x0", data, penalty=zj.Penalty("lasso", 0.1)).predict(data)  # which compiles
    tracemalloc.start()
    try:
        fit = zj.fit("y ~ . - x9", data, penalty="lasso", tune=zj.Tuning(points=2, depth=0.9))
        assert fit.penalty_path.coef.shape == (2, 2000) and len(fit.predict(data)) == 20
        assert tracemalloc.get_traced_memory()[1] < 8 * 2000**2 / 2
    finally:
        tracemalloc.stop()


def test_a_wide_frame_has_its_faults_found():
    data = draw(70)
    data.loc[3, "x7"], data["x8"] = np.nan, np.round(data["x8"]).astype(int)
    penalty = zj.Penalty("lasso", 0.3)
    fit, plain = (zj.fit("y ~ .", own, penalty=penalty) for own in (data, dict(data.dropna())))
    pd.testing.assert_series_equal(fit.coef, plain.coef)
    with pytest.raises(zj.DataError, match="'x2' is inf in row 0"):
        zj.fit("y ~ .", data.assign(x2=np.inf), penalty=penalty)
    with pytest.raises(zj.DataError, match="'x2' has values of about 1e-200"):
        zj.fit("y ~ .", data.assign(x2=1e-200), penalty=penalty)


@pytest.mark.parametrize("columns", [6, 40])
def test_a_wild_value_in_a_row_without_weight_changes_nothing(columns):
    data = draw(columns)
    wild = pd.concat([data, data[:1].assign(x0=1e45)], ignore_index=True)
    formula, weights = f"y ~ {' + '.join(data.columns[:-1])}", np.arange(ROWS + 1) < ROWS
    fit = zj.fit(formula, wild, weights=1.0 * weights, penalty="lasso", tune=SHORT)
    assert fit.coef["main", "x0"] > 0 and violation(fit, data, SLOPES["lasso"]) < 1e-7
