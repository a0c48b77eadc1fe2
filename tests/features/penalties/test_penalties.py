"""Penalized fits, against glmnet and against their optimality conditions written out."""

import json

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from brute import jacobian, log_zip
from paths import REFERENCES
from scipy.special import expit

import zijax as zj

GLMNET = json.loads((REFERENCES / "lasso.json").read_text())
NAMES = [f"x{j}" for j in range(6)]
TERMS = " + ".join([*NAMES, "site"])
FORMULA = f"y ~ {TERMS} | {TERMS}"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    x, site = rng.normal(size=(6, 1000)) + 0.6 * rng.normal(size=1000), rng.integers(3, size=1000)
    y = rng.poisson(np.exp(1 + 0.4 * x[0] - 0.3 * x[1] + 0.4 * (site == 2)))
    y *= rng.uniform(size=1000) > expit(x[2] - 1)
    columns = dict(zip(NAMES, x * np.array([1, 10, 0.1, 1, 1, 1])[:, None] + 3, strict=True))
    return pd.DataFrame(columns | {"y": y, "site": np.array(list("abc"))[site]})


@pytest.fixture(scope="module")
def scad(table):
    return zj.fit(FORMULA, table, penalty="scad")


def design_of(table):
    return np.c_[np.ones(len(table)), table[NAMES], table.site == "b", table.site == "c"]


def row_logliks(table, coef):
    return log_zip(table.y.to_numpy(), *(np.reshape(coef, (2, -1)) @ design_of(table).T))


@pytest.mark.parametrize("case", GLMNET["cases"], ids=lambda case: str(case["strength"]))
def test_glmnet_agrees(biochemists, case):
    penalty = zj.Penalty("elastic_net", case["strength"], mix=case["mix"])
    fit = zj.fit("art ~ kid5 + phd + ment + phd:ment + kid5:phd", biochemists, penalty=penalty)
    np.testing.assert_allclose(fit.coef, case["coef"], atol=2e-6)
    np.testing.assert_array_equal(fit.coef == 0, np.equal(case["coef"], 0))


SLOPES = {
    "lasso": lambda reach: 1,
    "elastic_net": lambda reach: 0.5,
    "scad": lambda reach: np.clip((3.7 - reach) / 2.7, 0, 1),
    "mcp": lambda reach: max(1 - reach / 3, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SLOPES)
def test_every_point_of_a_path_meets_the_optimality_conditions(table, kind):
    penalty = {"main": zj.Penalty(kind, exempt="x5"), "zero": zj.Penalty(kind, scale=0.7)}
    path, design = zj.fit(FORMULA, table, penalty=penalty).penalty_path, design_of(table)
    assert path.table["converged"].all() and path.table["df"].iloc[[0, -1]].tolist() == [3, 18]
    for point in range(0, 60, 4):
        coef, line = path.coef.iloc[point].to_numpy(), path.table.iloc[point]
        slopes = jacobian(lambda at: row_logliks(table, at).mean(), coef, 1e-6).reshape(2, -1)
        assert line["loglik"] == pytest.approx(row_logliks(table, coef).sum())
        assert np.abs([*slopes[:, 0], slopes[0, 6]]).max() < 1e-6
        for part, own, gradient in zip(penalty, coef.reshape(2, -1), slopes, strict=True):
            for group in [[j] for j in range(1, 6 + (part == "zero"))] + [[7, 8]]:
                root = np.linalg.cholesky(np.atleast_2d(np.cov(design[:, group].T, bias=True)))
                standard, pull = root.T @ own[group], np.linalg.solve(root, gradient[group])
                strength, length = line[f"strength_{part}"], np.linalg.norm(standard)
                level = strength * np.sqrt(len(group))
                bound = level * SLOPES[kind](length * line[f"information_{part}"] / level)
                ridge = 0.5 * strength * (kind == "elastic_net")
                if length:
                    np.testing.assert_allclose(pull, standard * (bound / length + ridge), atol=2e-5)
                else:
                    assert np.linalg.norm(pull) < bound + 1e-5


def test_scad_finds_the_true_terms_and_their_refit_is_marked(scad, table, tmp_path):
    scad.save(tmp_path / "fit")
    loaded, oracle = zj.load(tmp_path / "fit"), zj.fit("y ~ x0 + x1 + site | x2", table)
    assert loaded.summary() == scad.summary() and "scad of" in scad.summary()
    assert (scad.df, scad.bic) == (7, pytest.approx(scad.penalty_path.table["bic"].min()))
    np.testing.assert_allclose(scad.coef[scad.coef != 0], oracle.coef, rtol=1e-4)
    np.testing.assert_allclose(loaded.predict(table[:5]), oracle.predict(table[:5]), rtol=1e-4)
    refit = loaded.refit()
    pd.testing.assert_frame_equal(refit.tidy(), oracle.tidy())
    assert (
        refit.post_selection and "Post-selection" in refit.summary() and not oracle.post_selection
    )
    with pytest.raises(zj.ModelError, match=r"Use refit\(\)"):
        scad.bootstrap()


def test_the_adaptive_lasso_and_extended_bic_drop_the_noise(table, scad):
    fit = zj.fit(FORMULA, table, penalty="adaptive_lasso", tune="ebic")
    assert ((fit.coef == 0) == (scad.coef == 0)).all()
    line = fit.penalty_path.table.iloc[fit.penalty_path.chosen]
    assert line["ebic"] - line["bic"] == pytest.approx(2 * np.log(1001))  # 4 of 14 terms


@pytest.mark.filterwarnings("ignore:There are only . clusters")
def test_cross_validation_scores_held_out_rows(table):
    """A cluster for each fold makes the folds known. The first point is each one's null fit."""
    data, tuning = table.assign(half=np.arange(1000) % 2), zj.Tuning("cv", folds=2, depth=1e-7)
    fit = zj.fit(FORMULA, data, penalty="lasso", tune=tuning, cluster="half")
    halves = [own for _, own in data.groupby("half")]
    scores = [row_logliks(a, zj.fit(FORMULA, b).coef).mean() for a, b in (halves, halves[::-1])]
    found = fit.penalty_path.table["log_score"]
    assert found.iloc[-1] == pytest.approx(np.mean(scores), abs=1e-5)
    assert fit.penalty_path.chosen == found.argmax() and fit.refit().summary().count(
        "cluster-robust"
    )


def test_more_columns_than_rows_with_a_dispersion():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(100, 150))
    data = (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(y=1e4 * (x[:, :3] @ [3, -2, 2] + 0.2 * rng.normal(size=100)))
    )
    fit = zj.fit("y ~ .", data, family="gaussian", penalty="mcp", tune="ebic")
    main = fit.coef["main"]
    assert fit.penalty_path.table["df"].max() <= 35
    assert list(main[main != 0].index) == ["Intercept", "x0", "x1", "x2"]
    assert np.exp(fit.coef["dispersion"].item()) == pytest.approx(np.std(fit.residuals("response")))


def test_weights_are_copies(table):
    weights, penalty = 1 + np.arange(700) % 2 * (np.arange(700) < 600), zj.Penalty("lasso", 0.03)
    weighted = zj.fit(FORMULA, table[:700], weights=weights, penalty=penalty)
    copied = zj.fit(FORMULA, table.iloc[np.repeat(range(700), weights)], penalty=penalty)
    np.testing.assert_allclose(weighted.coef, copied.coef, atol=1e-6)


def test_path_plots(scad, table):
    ax = zj.plot.path(scad, "zero", ax=matplotlib.figure.Figure().subplots())
    (line,) = [line for line in ax.lines if line.get_label() == "x2"]
    np.testing.assert_allclose(
        line.get_ydata(), scad.penalty_path.coef["zero", "x2"] * table.x2.std(ddof=0)
    )
    ax = zj.plot.tuning(scad, ax=matplotlib.figure.Figure().subplots())
    assert ax.lines[0].get_ydata().min() == pytest.approx(scad.bic)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "scat"}, "Did you mean 'scad'"),
        ({"penalty": "ridge"}, "Give its strength"),
        ({"penalty": zj.Penalty(exempt="x9")}, "which is no term"),
        ({"penalty": {"zero": "mcp"}, "formula": "y ~ x0 | 1"}, "no term for its penalty"),
        ({"penalty": zj.Penalty("lasso", 0.1), "tune": "cv"}, "nothing to choose"),
        ({"tune": "cv"}, "needs penalty="),
        ({"penalty": "mcp", "method": "em"}, "takes no method="),
        ({"penalty": "mcp", "formula": "y ~ s(x0)"}, "penalty of its own"),
        ({"penalty": "mcp", "formula": "y ~ x0 + (1 | site)"}, "with random effects"),
        ({"penalty": "mcp", "formula": "y ~ 1"}, "no term to apply to"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ValueError, match=message):
        zj.fit(**{"formula": FORMULA, "data": table} | options)


def test_stepwise_search_takes_the_best_step_and_keeps_the_hierarchy(table):
    full = zj.fit("y ~ x0 * x3 + site | x2 + x4", table)
    found = zj.stepwise(full)
    assert found.steps["criterion"].iloc[[0, -1]].tolist() == pytest.approx(
        [full.bic, found.fit.bic]
    )
    assert found.fit.post_selection and found.fit.coef["zero"].index.tolist() == ["Intercept", "x2"]
    dropped = found.steps["term"].tolist()
    assert "x3" not in dropped or dropped.index("x0:x3") < dropped.index("x3")
    first = zj.stepwise(full, "aic", direction="forward").steps.iloc[1]
    assert first["term"] == "x0" and first["criterion"] == pytest.approx(
        zj.fit("y ~ x0 | 1", table).aic
    )


def test_terms_that_would_be_coded_anew_are_not_passed_over(table):
    data = table.assign(half=np.where(table.x0 > 3, "p", "q"))
    with pytest.raises(zj.ModelError, match="coded anew"):
        zj.stepwise(zj.fit("y ~ 0 + site + half", data))
    data["y"] = np.random.default_rng(1).poisson(2 + 5 * ((data.site == "b") & (data.half == "q")))
    fit = zj.fit("y ~ site * half", data, penalty="scad")
    with pytest.warns(zj.FitWarning, match="3 more coefficient"):
        assert fit.refit().df == 6


def test_a_candidate_cannot_replace_the_weights(table):
    with pytest.raises(zj.ModelError, match="is the weights"):
        zj.screen("y ~ 1", table.assign(x1=2), table[NAMES].abs(), weights="x1")


@pytest.mark.slow
def test_screening_finds_effects_that_are_hidden_at_first():
    """The fourth effect is uncorrelated with the main predictor, so no single round ranks it."""
    rng, common = np.random.default_rng(3), np.random.default_rng(4).normal(size=(600, 1))
    x = np.sqrt(0.5) * (rng.normal(size=(600, 500)) + common)
    x[:, 3] = common[:, 0]
    y = rng.poisson(np.exp(1.5 + x[:, :3].sum(axis=1) * 0.4 - 1.2 * np.sqrt(0.5) * x[:, 3]))
    y *= rng.uniform(size=600) > expit(1.5 * x[:, 9] - 1)
    found = zj.screen("y ~ 1 | 1", {"y": y}, x)
    assert found.selected == {"main": ["x0", "x1", "x2", "x3"], "zero": ["x9"]}
    assert found.utilities["main"].rank(ascending=False)["x3"] > 100 and found.fit.post_selection

    null = zj.fit("y ~ 1 | 1", {"y": y}).coef.to_numpy()

    def logliks(at):
        return log_zip(y, at[0], at[1] + at[2] * x[:, 9])

    scores = jacobian(logliks, np.r_[null, 0])
    hessian = jacobian(lambda at: jacobian(logliks, at, 1e-4).sum(axis=0), np.r_[null, 0], 1e-4)
    efficient = scores[:, 2] - scores[:, :2] @ np.linalg.solve(hessian[:2, :2], hessian[:2, 2])
    expected = efficient.sum() ** 2 / (efficient @ efficient)
    assert found.utilities["zero"]["x9"] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(zj.DataError, match="'x7' has missing"):
        zj.screen("y ~ 1", {"y": y}, np.where(np.arange(500) == 7, np.nan, x))
