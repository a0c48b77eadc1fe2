"""Restricted maximum likelihood, against glmmTMB, lme4 and the formula of a balanced design."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from paths import REFERENCES
from scipy import optimize, stats

import zijax as zj
from zijax.compilation.host import host
from zijax.features.mixed import blocks
from zijax.parallel import memory
from zijax.solvers.estimate import Solver, estimate

R = json.loads((REFERENCES / "reml.json").read_text())
DATA = pd.DataFrame(json.loads((REFERENCES / "mixed.json").read_text())["data"])
SERIAL = {"dependence": zj.AR1(), "time": "t", "group": "g"}
CASES = {
    "inflated": ("y ~ x + I(100 * z + 7) + (1 | g)", {"inflate": "~ x"}),
    "crossed": ("y ~ x + z + (1 + x | g) + (1 | h)", {"inflate": "~ 1 + (1 | g)"}),
    "zero_alone": ("y ~ x + z", {"inflate": "~ 1 + (1 | g)"}),
    "serial": ("serial ~ x + (1 | school)", {"inflate": "~ 1", **SERIAL}),
    "negbin": ("y ~ x + (1 | school)", {"inflate": "~ 1", "family": "negbin"}),
}
FORMULA = "y ~ x + (1 | g)"


def restricted(formula=FORMULA, data=DATA, inflate="~ 1", **options):
    return zj.fit(formula, data, inflate=inflate, reml=True, **options)


@pytest.fixture(scope="module")
def fit():
    return restricted()


@pytest.mark.parametrize(
    ("case", "is_sparse"), [*((case, False) for case in CASES), ("serial", True), ("crossed", True)]
)
def test_glmmtmb_agrees(case, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(blocks, "_MOST_DENSE_WORK", 0)
    (formula, options), expected = CASES[case], R["restricted"][case]
    found, count = restricted(formula, **options), len(expected["coef"])
    assert isinstance(found._fitted.problem.model, blocks.SparseLatent) == is_sparse
    chosen = np.flatnonzero(found.coef.index.isin(["main", "zero"], "part"))
    assert (found.status, found.df, len(chosen)) == ("converged", expected["df"], count)
    assert found.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose(found.coef.iloc[chosen], expected["coef"], atol=2e-5)
    scales = np.outer(expected["se"], expected["se"])
    assert_allclose(found.vcov.iloc[chosen, chosen] / scales, expected["vcov"] / scales, atol=2e-4)


def test_a_gaussian_is_lme4s_exact_reml():
    found = restricted("level ~ x + z + (1 + x | g) + (1 | h)", inflate=None, family="gaussian")
    expected = R["gaussian"]
    assert found.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose(found.coef["main"], expected["coef"], rtol=1e-6)
    components = [*found.variance_components()["estimate"], *np.exp(found.coef["dispersion"])]
    assert_allclose(components, expected["components"], rtol=1e-4)
    # lme4 takes the variances as known.
    assert np.all(
        (found.se["main"] >= expected["se"]) & (found.se["main"] < 1.02 * np.array(expected["se"]))
    )


def test_a_balanced_design_gives_the_analysis_of_variance_and_its_profile():
    y = np.random.default_rng(1).normal(size=(8, 5)) + np.linspace(-2, 2, 8)[:, None]
    data = {"y": y.ravel(), "g": np.repeat(np.arange(8), 5)}
    found = restricted("y ~ 1 + (1 | g)", data, None, family="gaussian")
    within, between = y.var(axis=1, ddof=1).mean(), 5 * y.mean(axis=1).var(ddof=1)
    table = found.variance_components(method="profile").iloc[0]
    assert table["estimate"] ** 2 == pytest.approx((between - within) / 5, rel=1e-6)
    assert found.se["main"].item() ** 2 == pytest.approx(between / 40, rel=1e-6)

    def deviance(error, sd):
        ratios = np.array([within / error, between / (error + 5 * sd**2)])
        return [32, 7] @ (ratios - 1 - np.log(ratios))

    for end in table[["conf_low", "conf_high"]]:
        least = optimize.minimize_scalar(deviance, bounds=(0.1, 5), args=(end,)).fun
        assert least == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_weights_starts_and_redundant_columns_change_nothing(fit):
    doubled = restricted(data=pd.concat([DATA, DATA[:50]]))
    weighted = restricted(weights=1 + (np.arange(len(DATA)) < 50))
    with pytest.warns(zj.FitWarning, match="Redundant"):
        redundant = restricted("y ~ x + I(2 * x) + (1 | g)")
    started = restricted(start={"main": [0, 0], "zero": [0], "random": [0]})
    for one, other in [(weighted, doubled), (redundant, fit), (started, fit)]:
        assert one.loglik == pytest.approx(other.loglik, abs=1e-7)
        assert_allclose(one.coef.dropna(), other.coef, atol=1e-6)


def test_a_group_that_a_bootstrap_draws_twice_is_two_groups(fit):
    repeats = np.random.default_rng(0).multinomial(40, np.full(40, 1 / 40))
    pieces = [DATA[DATA.g == g + 1] for g in np.repeat(np.arange(40), repeats)]
    expected = restricted(data=pd.concat([own.assign(g=k) for k, own in enumerate(pieces)]))
    problem = fit._fitted.problem
    with host():
        rows = problem.model.resampled(problem.rows, 1.0 * repeats, problem.rows.context.codes[0])
        found = estimate(problem.model, rows, None, Solver())
    transform = problem.parameters.transform
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert_allclose(transform @ found.coef, expected.coef, atol=1e-6)
    assert_allclose(transform @ found.covariance @ transform.T, expected.vcov, atol=1e-6)


def test_it_is_summarized_and_saved(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = zj.load(tmp_path / "fit")
    assert "random effects; REML" in loaded.summary() == fit.summary()
    assert loaded.profile("zero", "Intercept", [fit.coef["zero"].item()])["loglik"].item() == (
        pytest.approx(fit.loglik, abs=1e-7)
    )


def test_fits_with_the_same_main_part_compare(fit):
    larger = restricted("y ~ I(3 - x) + (1 | g) + (1 | h)")
    assert zj.lrt(fit, larger).statistic == pytest.approx(2 * (larger.loglik - fit.loglik))
    assert list(zj.compare([fit, larger])["aic"]) == [fit.aic, larger.aic]
    assert "AIC" in str(zj.table([fit, larger]))
    both = restricted(inflate="~ z")
    with pytest.warns(zj.FitWarning, match="main part's terms have no ratio test"):
        table = both.drop_one()
    assert list(table["part"]) == ["", "zero"]
    assert table["statistic"].iloc[1] == pytest.approx(2 * (both.loglik - fit.loglik), abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "reml", "cause"),
    [
        ("y ~ x + (1 | g) + (1 | h)", False, "Only one of the fits"),
        ("y ~ x + z + (1 | g)", True, "main part's terms"),
        ("y ~ z + (1 | g)", True, "main part's terms"),
        ("y ~ I(2 * x) + (1 | g) + (1 | h)", True, "units"),
    ],
)
def test_other_fits_do_not(fit, formula, reml, cause):
    other = zj.fit(formula, DATA, inflate="~ 1", reml=reml)
    for use in (lambda fits: zj.lrt(*fits), zj.compare, lambda fits: zj.table(fits, foot=["aic"])):
        with pytest.raises(zj.ModelError, match=cause):
            use([fit, other])
    text = str(zj.table([fit, other]))
    assert "AIC" not in text and "Likelihoods are left out" in text


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda _: restricted("y ~ x"), "needs a random effect"),
        (lambda _: restricted("y ~ 0 + (1 | g)"), "needs a coefficient"),
        (lambda _: restricted(quadrature=5), "takes Laplace's method"),
        (lambda _: restricted("y ~ s(x) + (1 | g)"), "already estimates the variances"),
        (lambda _: restricted(cov="robust"), "no sandwich"),
        (lambda _: restricted(cluster="g"), "no sandwich"),
        (lambda _: zj.Analysis(FORMULA, reml=True, cov="robust"), "no sandwich"),
        (lambda _: zj.fit(FORMULA, DATA, reml="yes"), "reml"),
        (lambda fit: fit.confint(method="profile"), "integrated out"),
        (lambda fit: fit.profile("main", "x"), "integrated out"),
        (lambda fit: fit.drop_one(), "no ratio test"),
        (lambda fit: zj.pool([fit, zj.fit(FORMULA, DATA, inflate="~ 1")]), "REML"),
    ],
)
def test_refusals(fit, use, cause):
    with pytest.raises(zj.ModelError, match=cause):
        use(fit)


def test_a_level_with_only_zeros_has_no_integral():
    data = DATA.assign(y=DATA.y * (DATA.h != 1), rare=1.0 * (DATA.h == 1))
    with pytest.warns(zj.FitWarning, match="do not bound the main part's 'rare'"):
        assert not restricted("y ~ rare + (1 | g)", data, None).converged


def test_a_wide_main_part_is_refused_before_it_exhausts_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**27)
    with pytest.raises(zj.DataError, match="Integrating 120 main coefficients"):
        restricted("y ~ C(g) * (x + z) + (1 | h)", pd.concat([DATA] * 12))


def test_a_variance_of_zero_leaves_the_plain_fit():
    data = pd.DataFrame({"y": np.tile([0, 1, 2, 5], 10), "g": np.repeat(np.arange(10), 4)})
    with pytest.warns(zj.FitWarning, match="Boundary"):
        found = restricted("y ~ 1 + (1 | g)", data, None)
    assert_allclose([found.coef.iloc[0], found.se.iloc[0]], [np.log(2), 80**-0.5], rtol=1e-5)
