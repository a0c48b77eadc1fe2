"""Wald, likelihood-ratio, score and Vuong tests, against their formulas written out."""

import brute
import numpy as np
import pytest
from brute import FORMULA
from scipy import stats
from scipy.special import expit

import zijax as zj

quiet = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


def counts(data, seed=3):
    return data.assign(y=np.random.default_rng(seed).poisson(np.exp(0.3 + 0.4 * data["x"])))


def design(data):
    return np.c_[np.ones(len(data)), data["x"]]


@pytest.mark.parametrize("cov", ["observed", "robust"])
def test_wald_in_every_spelling(data, cov):
    fit = zj.fit(FORMULA, data, cov=cov)
    matrix, values = np.array([[0, 2, 0, -1], [1, 0, 0, 0]]), np.array([-0.1, 1])
    gap = matrix @ fit.coef - values
    expected = gap @ np.linalg.solve(matrix @ fit.vcov.to_numpy() @ matrix.T, gap)
    weights = [{("main", "x"): 2, ("zero", "z"): -1}, {("main", "Intercept"): 1}]
    for test in (
        zj.wald_test(fit, "2 * x + 0.1 = zero.z, main.Intercept = 1"),
        zj.wald_test(fit, ["-zero.z/2 + x == -0.05", "Intercept - 1"]),
        zj.wald_test(fit, weights, values),
        zj.wald_test(fit, matrix, values),
    ):
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
        assert test.p_value == pytest.approx(stats.chi2.sf(expected, 2))


def test_whole_terms(data):
    fit = zj.fit("y ~ x * site | site", data)
    table = fit.term_tests().set_index(["part", "term"])
    assert list(table["df"]) == [1, 2, 2, 2, 4]
    text = "x:site[T.north] = x:site[T.west] = 0"
    assert table.loc[("main", "x:site"), "statistic"] == pytest.approx(
        zj.wald_test(fit, text).statistic
    )
    chosen = [term.startswith("site") for _, term in fit.coef.index]
    coef, vcov = fit.coef[chosen], fit.vcov.loc[chosen, chosen]
    assert table.loc[("all", "site"), "statistic"] == pytest.approx(
        coef @ np.linalg.solve(vcov, coef)
    )


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("z = 0", "no coefficient"),
        ("x * zero.z = 0", "not linear"),
        ("exp(x) = 1", "no coefficient"),
        ("x > 0", "equations"),
        ("x = 0, 2 * x = 1", "follows from"),
        ("1 = 1", "empty"),
        ({("main", "w"): 1}, "no .part, term."),
        ([[1, 0]], "4 columns"),
    ],
)
def test_bad_hypotheses(data, hypothesis, message):
    with pytest.raises(zj.ModelError, match=message):
        zj.wald_test(zj.fit(FORMULA, data), hypothesis)


@quiet
def test_lrt_knows_which_nulls_are_boundaries(data):
    data = brute.overdispersed(data).assign(y=lambda d: d["y"].where(d.index % 25 > 0, 6))
    fits = {
        "poisson": zj.fit("y ~ x", data),
        "zip": zj.fit("y ~ x | 1", data),
        "zip z": zj.fit(FORMULA, data),
        "zinb z": zj.fit(FORMULA, data, family="negbin"),
        "zkip": zj.fit("y ~ x", data, inflate={0: "~ 1", 6: "~ 1"}),
        "cmp": zj.fit("y ~ x", data, family="cmp"),
        "modified": zj.fit("y ~ x | 1", data, form="modified"),
    }
    for null, full, laws, approximate in [
        ("poisson", "zip", (0, 1), False),
        ("zip", "zkip", (0, 1), False),
        ("zip z", "zinb z", (0, 1), False),
        ("zip", "zinb z", (1, 2), False),
        ("zip", "zip z", (1, 1), False),
        ("poisson", "cmp", (1, 1), False),
        ("poisson", "modified", (1, 1), False),
        ("poisson", "zip z", (1, 2), True),
        ("poisson", "zkip", (1, 2), True),
    ]:
        test, statistic = (
            zj.lrt(fits[null], fits[full]),
            2 * (fits[full].loglik - fits[null].loglik),
        )
        expected = sum(stats.chi2.sf(statistic, df) for df in laws if df) / 2
        assert test.statistic == pytest.approx(statistic)
        assert test.p_value == pytest.approx(expected, rel=1e-9, abs=0), (null, full)
        assert ("approximate" in repr(test) and "bootstrap=" in repr(test)) == approximate


def test_lrt_matches_aroras_table_17():
    table = {"y": range(6), "n": [226, 68, 128, 46, 26, 6]}
    null, full = (
        zj.fit("y ~ 1", table, family="cmp", inflate=dict.fromkeys(values, "~ 1"), weights="n")
        for values in ([0], [0, 2])
    )
    test = zj.lrt(null, full)
    assert (test.statistic, test.p_value) == (
        pytest.approx(8.46, abs=0.02),
        pytest.approx(0.0018, abs=5e-5),
    )


@quiet
def test_a_full_fit_at_the_boundary_has_p_one(data):
    data = data.assign(y=np.random.default_rng(1).binomial(4, 0.4, 400))
    null, full = zj.fit("y ~ x", data), zj.fit("y ~ x | 1", data)
    assert (zj.lrt(null, full).statistic, zj.lrt(null, full).p_value) == (0, 1)
    assert zj.lrt(null, full, bootstrap=20, seed=1).p_value == 1


def test_lrt_judges_nesting_by_spans_and_offsets(data):
    full = zj.fit("y ~ x + z", data)
    assert zj.lrt(zj.fit("y ~ I(x + 2 * z)", data), full).df == 1
    assert zj.lrt(zj.fit("y ~ x + offset(z / 3)", data), full).df == 1
    plain, zip_ = zj.fit("y ~ x", data), zj.fit(FORMULA, data)
    holed = data.assign(z=data["z"].where(data.index > 0))
    for null, other, message in [
        (full, plain, "swap"),
        (plain, plain, "the same"),
        (zj.fit("y ~ I(x^2)", data), full, "main part"),
        (zj.fit("y ~ x + offset(z^2 - 1)", data), full, "main part"),
        (full, zip_, "main part"),
        (plain, zj.fit("y ~ x", data, hurdle="~ z"), "hurdles"),
        (plain, zj.fit("y ~ x | 0 + z", data), "zero part"),
        (plain, zj.fit(FORMULA, holed), "different rows"),
        (plain, zj.fit(FORMULA, data.assign(y=data["y"][::-1].to_numpy())), "responses"),
        (plain, zj.fit(FORMULA, data, weights=np.full(400, 2)), "weights"),
        (plain, zj.fit("y ~ x + z", data, cov="robust"), "cov="),
    ]:
        with pytest.raises(ValueError, match=message):
            zj.lrt(null, other)
    with pytest.raises(zj.ModelError, match="only with bootstrap"):
        zj.lrt(plain, full, seed=1)


def test_a_robust_lrt_is_rescaled(data):
    data = brute.overdispersed(data)
    null, full = (zj.fit(f, data, cov="robust") for f in ("y ~ x", "y ~ x + z"))
    scale = (full.se / zj.fit("y ~ x + z", data).se)["main", "z"] ** 2
    test = zj.lrt(null, full)
    assert scale > 2
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic / scale, 1), rel=1e-6, abs=0)
    with pytest.raises(zj.ModelError, match="score_test"):
        zj.lrt(null, zj.fit(FORMULA, data, cov="robust"))


@pytest.mark.slow
@quiet
def test_the_bootstrap_lrt_refits_the_null_fits_simulations(data):
    data = counts(data)
    null, full = zj.fit("y ~ x", data), zj.fit("y ~ x | 1", data)
    test = zj.lrt(null, full, bootstrap=1000, seed=4)
    for draw, y in zip(test.draws, null.simulate(8, seed=4), strict=False):
        one, other = (zj.fit(f, data.assign(y=y)) for f in ("y ~ x", "y ~ x | 1"))
        assert draw == pytest.approx(2 * (other.loglik - one.loglik), abs=1e-6)
    assert np.mean(test.draws < 1e-6) == pytest.approx(0.5, abs=0.06)
    assert test.p_value == (1 + np.sum(test.draws >= test.statistic - 1e-6)) / 1001


@pytest.mark.parametrize("rate", [0, 3, 8])
def test_van_den_broek_and_dean_for_small_and_large_counts(data, rate):
    rng = np.random.default_rng(2)
    data = data.assign(y=rng.poisson(np.exp(rate + 0.4 * data["x"])))
    fit = zj.fit("y ~ x", data)
    y, mean = data["y"], fit.predict()
    dean = np.sum((y - mean) ** 2 - y) / np.sqrt(2 * np.sum(mean**2))
    test = zj.score_test(fit, "overdispersion")
    assert test.statistic == pytest.approx(dean, rel=1e-4)
    assert test.p_value == pytest.approx(stats.norm.sf(dean), rel=1e-3)
    if rate == 0:
        broek = np.sum((y == 0) * np.exp(mean) - 1) ** 2 / (np.sum(np.expm1(mean)) - y.sum())
        assert zj.score_test(fit, "zero_inflation").statistic == pytest.approx(broek)
    else:
        assert zj.score_test(fit).p_value > 0.9
        data.loc[data["x"].idxmax(), "y"] = 0
        assert zj.score_test(zj.fit("y ~ x", data)).p_value < 1e-6


def test_jansakul_and_hinde_with_a_column_that_the_fit_lacks(data):
    fit = zj.fit("y ~ x", data := counts(data))
    mean, x, g = fit.predict(), design(data), np.c_[np.ones(400), data["z"]]
    score, shared = g.T @ ((data["y"] == 0) * np.exp(mean) - 1), g.T * mean @ x
    variance = g.T * np.expm1(mean) @ g - shared @ np.linalg.solve(x.T * mean @ x, shared.T)
    test = zj.score_test(fit, covariates="~ z", data=data)
    assert (test.statistic, test.df) == (pytest.approx(score @ np.linalg.solve(variance, score)), 2)
    with pytest.raises(zj.DataError, match="Pass data="):
        zj.score_test(fit, covariates="~ z")
    with pytest.raises(zj.DataError, match="not the one"):
        zj.score_test(fit, covariates="~ z", data=data[::-1].reset_index())


def brute_score_test(pmf, point, y, tested):
    """From the pmf of the larger model, as counts × rows, and its expected information."""
    slopes, masses = brute.jacobian(pmf, point, 1e-5), pmf(np.asarray(point, float))
    scores = slopes / np.maximum(masses, 1e-300)[..., None]
    total = scores[y, np.arange(len(y))].sum(axis=0)[-tested:]
    inverse = np.linalg.inv(np.einsum("yna,ynb->ab", slopes, scores))
    return total @ inverse[-tested:, -tested:] @ total


def near_poisson(k, mean, alpha):
    """The negative binomial with θ = 1 / alpha, in a form that passes through alpha = 0."""
    rising = np.cumsum(np.log1p(alpha * np.maximum(k - 1, 0)), axis=0)
    decay = (k + 1 / alpha) * np.log1p(alpha * mean) if alpha else mean
    return stats.poisson.pmf(k, mean) * np.exp(mean + rising - decay)


@quiet
@pytest.mark.parametrize("case", ["negbin", "at k", "ridout", "both"])
def test_score_tests_against_brute_force(data, case):
    k, x = np.arange(250)[:, None], data["x"].to_numpy()

    def tilted(masses, share, value=0):
        return (1 - share) * masses + share * (k == value)

    def pmf(c):
        mean = np.exp(c[0] + c[1] * x)
        if case == "negbin":
            return tilted(stats.nbinom.pmf(k, np.exp(c[2]), 1 / (1 + mean / np.exp(c[2]))), c[3])
        if case == "at k":
            return tilted(brute.pmf(c[:4], data, k), c[4], 2)
        if case == "ridout":
            return tilted(near_poisson(k, mean, c[4]), expit(c[2] + c[3] * data["z"].to_numpy()))
        return tilted(near_poisson(k, mean, c[2]), c[3])

    fit, arguments = {
        "negbin": lambda: (zj.fit("y ~ x", data, family="negbin"), {}),
        "at k": lambda: (zj.fit(FORMULA, data), {"kind": "inflation", "at": 2}),
        "ridout": lambda: (zj.fit(FORMULA, data), {"kind": "overdispersion"}),
        "both": lambda: (zj.fit("y ~ x", data), {"kind": "both"}),
    }[case]()
    test = zj.score_test(fit, **arguments, alternative="two-sided")
    expected = brute_score_test(pmf, [*fit.coef, *[0] * test.df], data["y"], test.df)
    assert test.statistic == pytest.approx(expected, rel=1e-5)


@quiet
def test_the_cluster_robust_score_test(data):
    data = counts(data).assign(group=np.arange(400) // 8)
    fit = zj.fit("y ~ x", data, cluster="group")
    mean, x, y = fit.predict(), design(data), data["y"].to_numpy()
    ratio = (y == 0) * np.exp(mean)
    efficient = ratio - 1 + (y - mean) * (x @ np.linalg.solve(x.T * mean @ x, x.T @ (ratio * mean)))
    sums = np.bincount(data["group"], efficient)
    assert zj.score_test(fit).statistic == pytest.approx(sums.sum() ** 2 / (sums @ sums))


def test_score_tests_say_when_they_do_not_apply(data):
    zip_, plain = zj.fit(FORMULA, data), zj.fit("y ~ x", data)
    for fit, arguments, message in [
        (zip_, {}, "already models 0"),
        (plain, {"kind": "inflation", "at": 0.5}, "no probability"),
        (plain, {"at": 3}, "does not apply"),
        (plain, {"kind": "both", "alternative": "greater"}, "one-sided"),
        (plain, {"data": data}, "only supplies"),
        (zj.fit("y ~ x", data, family="negbin"), {"kind": "overdispersion"}, "check"),
    ]:
        with pytest.raises(zj.ModelError, match=message):
            zj.score_test(fit, **arguments)
    deflated = zj.fit("y ~ x", data.assign(y=np.random.default_rng(1).binomial(3, 0.5, 400)))
    with pytest.warns(zj.FitWarning, match="fewer"):
        assert zj.score_test(deflated).p_value < 0.01
    assert zj.score_test(deflated, alternative="greater").p_value > 0.99


def test_vuong(data):
    first, second = zj.fit(FORMULA, data), zj.fit("y ~ x", data, family="negbin")
    size = np.exp(second.coef["dispersion"].iloc[0])
    gaps = brute.row_logliks(first.coef.to_numpy(), data) - stats.nbinom.logpmf(
        data["y"], size, size / (size + second.predict())
    )
    for correction, penalty in {"none": 0, "aic": 1, "bic": np.log(400) / 2}.items():
        expected = (gaps.sum() - penalty) / (20 * gaps.std())
        test = zj.vuong(first, second, correction)
        assert test.statistic == pytest.approx(expected)
        assert test.p_value == pytest.approx(2 * stats.norm.sf(abs(expected)), rel=1e-5, abs=0)
    for other in (zj.fit("y ~ x", data), zj.fit("y ~ z", data)):
        with pytest.raises(zj.ModelError, match=r"cannot test inflation.*score_test"):
            zj.vuong(first, other)
    with pytest.raises(zj.ModelError, match="nested"):
        zj.vuong(zj.fit("y ~ x | 1", data), first)


def test_wald_does_not_mind_a_far_origin(data):
    near, far = (zj.fit("y ~ x", data.assign(x=data["x"] + shift)) for shift in (0, 1e7))
    tests = [zj.wald_test(fit, "Intercept = `x` = 0").statistic for fit in (near, far)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-6)
