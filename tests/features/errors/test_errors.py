"""Other standard errors, against R's sandwich (references/make_errors.R) and brute force."""

import itertools

import numpy as np
import pytest
from checks import assert_same_fit, numeric_derivatives
from designs import FORMULA, R, assert_as_in_r, designed
from scipy import stats

import zijax as zj

AMOUNT = FORMULA.replace("art", "amount")
FEW = pytest.mark.filterwarnings("ignore:There are only")


@pytest.fixture(scope="module")
def data(biochemists):
    return designed(biochemists).eval("wave = k // 9")


CASES = {
    **{cov: (FORMULA, {"cov": cov}) for cov in ("hc1", "hc2", "hc3", "quasi")},
    **{
        f"gaussian {cov}": (AMOUNT, {"cov": cov, "family": "gaussian"})
        for cov in ("hc1", "hc2", "hc3")
    },
    "gamma": (AMOUNT, {"cov": "quasi", "family": "gamma"}),
    "two_way": (FORMULA, {"cluster": ["a", "b"]}),
    "newey_west": (FORMULA, {"cov": zj.NeweyWest("t", 5)}),
    "shared_times": (FORMULA, {"cov": zj.NeweyWest("wave", 3)}),
    "jackknife": (FORMULA, {"cov": "jackknife", "cluster": "few"}),
}


@pytest.mark.parametrize("name", CASES)
def test_they_are_those_of_r_and_are_saved(name, data, tmp_path):
    formula, options = CASES[name]
    assert_as_in_r(fit := zj.fit(formula, data, **options), R["errors"][name])
    fit.save(tmp_path / "fit")
    assert zj.load(tmp_path / "fit").summary() == fit.summary()


def test_a_quasi_fit_has_an_f_test_and_no_aic(data):
    null, full = (zj.fit(formula, data, cov="quasi") for formula in ("art ~ ment", FORMULA))
    assert zj.lrt(null, full).p_value == pytest.approx(R["tests"]["quasi"], rel=1e-5)
    assert not hasattr(full, "aic")


def test_hc3_of_an_inflated_model_sums_the_newton_steps_without_each_row(data):
    rows, formula = data[::9], "art ~ ment | kid5"
    fit = zj.fit(formula, rows, cov="hc3")
    x, z = (np.c_[np.ones(len(rows)), rows[name]] for name in ("ment", "kid5"))

    def logliks(coef):
        share = 1 / (1 + np.exp(-z @ coef[2:]))
        masses = stats.poisson.pmf(rows.art, np.exp(x @ coef[:2]))
        return np.log((1 - share) * masses + share * (rows.art == 0))

    scores, bends = numeric_derivatives(logliks, fit.coef.to_numpy())
    steps = [np.linalg.solve(bends.sum(-1) - bends[..., k], scores[:, k]) for k in range(len(rows))]
    np.testing.assert_allclose(fit.se, np.linalg.norm(steps, axis=0), rtol=1e-3)


@pytest.mark.parametrize("cov", ["hc1", "hc3", "quasi"])
def test_weights_are_copies(cov, data):
    copies = data.k % 3
    weighted = zj.fit(FORMULA, data, weights=copies, cov=cov)
    assert_same_fit(weighted, zj.fit(FORMULA, data.loc[data.index.repeat(copies)], cov=cov), 1e-6)


@pytest.mark.parametrize("group", [None, "few"])
def test_newey_west_follows_gaps_in_time_and_keeps_series_apart(group, data):
    rows = data[data.t % 5 > 2]
    fit = zj.fit("art ~ ment", rows, cov=zj.NeweyWest("wave", 4, group))
    scores = np.c_[np.ones(len(rows)), rows.ment] * (rows.art.to_numpy() - fit.predict())[:, None]
    moves = scores @ zj.fit("art ~ ment", rows).vcov.to_numpy()
    gaps, apart = (np.subtract.outer(*[rows[name].to_numpy()] * 2) for name in ("wave", "few"))
    kernel = np.maximum(1 - np.abs(gaps) / 5, 0) * ((apart == 0) | (group is None))
    np.testing.assert_allclose(fit.vcov, moves.T @ kernel @ moves, rtol=1e-6)


@FEW
@pytest.mark.parametrize("formula", [FORMULA, "art ~ ment + (1 | b)"])
def test_t_references_keep_the_cluster_errors(formula, data):
    plain, few = (
        zj.fit(formula, data, cluster=data.b // 4, cov=cov) for cov in (None, "cluster_t")
    )
    np.testing.assert_allclose(few.se, plain.se)
    np.testing.assert_allclose(
        few.confint()["conf_high"], plain.coef + stats.t.ppf(0.975, 8) * plain.se
    )
    statistic = zj.wald_test(plain, "ment = 0").statistic
    assert zj.wald_test(few, "ment = 0").p_value == pytest.approx(stats.f.sf(statistic, 1, 8))


def test_a_list_is_of_labels_if_it_has_one_for_each_row(data):
    rows = {"y": [1, 4, 2], "a": [0, 0, 1], "b": [0, 1, 1], "c": [0, 1, 0]}
    with pytest.warns(zj.FitWarning, match="only 3 clusters"):
        zj.fit("y ~ 1", rows, cluster=["a", "b", "c"])
    assert_same_fit(zj.fit(FORMULA, data, cluster=["a"]), zj.fit(FORMULA, data, cluster="a"))


@FEW
def test_a_negative_multiway_variance_is_told(data):
    with pytest.warns(zj.FitWarning, match="negative variance"):
        fit = zj.fit(FORMULA, data.eval("c = k % 2").eval("d = k // 2 % 2"), cluster=["c", "d"])
    assert np.linalg.eigvalsh(fit.vcov).min() > -1e-12


def test_a_jackknife_says_when_one_cluster_holds_a_term(data):
    with pytest.warns(zj.FitWarning, match="Without 1 of the clusters"):
        zj.fit("art ~ I(few == 2)", data, cluster="few", cov="jackknife")


@FEW
def test_the_wild_test_is_the_sign_test_of_the_efficient_scores(data):
    data = data.assign(g=data.k % 12)
    test = zj.wild_test(zj.fit("art ~ ment + kid5", data, cluster="g"), "kid5 = -0.05", seed=1)
    mean = zj.fit("art ~ ment + offset(-0.05 * kid5)", data).predict()
    x, root = np.c_[np.ones(len(data)), data.ment], np.sqrt(mean)
    own = data.kid5 - x @ np.linalg.lstsq(x * root[:, None], data.kid5 * root)[0]
    scores = np.bincount(data.g, own * (data.art - mean))
    assert test.statistic == pytest.approx(scores.sum() ** 2 / (scores @ scores), rel=1e-6)
    signs = np.array(list(itertools.product([-1, 1], repeat=12)))
    exact = np.mean(np.abs(signs @ scores) >= abs(scores.sum()) - 1e-9)
    assert test.p_value == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / 9999))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("art ~ ment | 1", {"cov": "quasi"}, "mean alone"),
        ("amount ~ ment", {"cov": "quasi", "family": "lognormal"}, "exponential family"),
        ("art ~ I(k == 900)", {"cov": "hc3"}, "Row 900 has a leverage of 1"),
        ("art ~ (1 | b)", {"cov": "hc3"}, "not available with random effects"),
        ("art ~ s(phd)", {"cov": "hc3"}, "not available"),
        ("art ~ (1 | b)", {"cluster": ["a", "b"]}, "whole groups"),
        (FORMULA, {"cov": "hc3", "cluster": "a"}, "does not use cluster="),
        (FORMULA, {"cov": "jackknife"}, "needs cluster="),
        (FORMULA, {"cov": "jackknife", "cluster": ["a", "b"]}, "several columns"),
        (FORMULA, {"cluster": ["a", "c"]}, "no column 'c'"),
        (FORMULA, {"cov": "HC3"}, "hc3"),
        (FORMULA, {"cov": zj.NeweyWest("phd")}, "whole numbers"),
    ],
)
def test_what_does_not_apply_is_refused(formula, options, message, data):
    with pytest.raises(ValueError, match=message):
        zj.fit(formula, data, **options)


def test_what_would_ignore_two_way_clusters_is_refused(data):
    fit = zj.fit(FORMULA, data, cluster=["a", "b"])
    for use in (fit.bootstrap, fit.cross_validate, lambda: zj.score_test(fit)):
        with pytest.raises(zj.ModelError, match="not available with multiway"):
            use()


def test_clusters_test_fewer_equations_than_their_number(data):
    fit = zj.fit(FORMULA, data, cluster=data.k % 3, cov="jackknife")
    assert zj.wald_test(fit, "kid5 = ment = 0").reference == "F(2, 2)"
    with pytest.raises(zj.ModelError, match="too few clusters"):
        zj.wald_test(fit, "Intercept = kid5 = ment = 0")
