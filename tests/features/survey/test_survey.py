"""Survey designs, against R's survey package (references/make_errors.R) and brute force."""

import numpy as np
import pytest
from designs import FORMULA, R, assert_as_in_r, designed
from scipy import stats

import zijax as zj

FULL = {"sampling_weights": "w", "strata": "stratum", "cluster": "psu"}
DOMAIN = "(phd > 2) & ((stratum != 2) | (psu != 1))"


@pytest.fixture(scope="module")
def data(biochemists):
    return designed(biochemists)


def halves(data):
    rounds = np.arange(1, 13)
    a = data.a.to_numpy()[:, None]
    return data.w.to_numpy()[:, None] * np.where((a * rounds + a // rounds) % 5 < 2.5, 1.7, 0.3)


DESIGNS = {
    "weights": {"sampling_weights": "w"},
    "strata": {"sampling_weights": "w", "strata": "stratum"},
    "full": FULL,
    "population": FULL | {"survey": zj.Survey(population="N")},
    "domain": FULL | {"survey": zj.Survey(domain=DOMAIN)},
    **{
        rule: FULL | {"cluster": "alone", "survey": zj.Survey(lonely=rule)}
        for rule in ("remove", "adjust", "average")
    },
}


@pytest.mark.parametrize("name", DESIGNS)
def test_linearization_is_svyglms(name, data):
    assert_as_in_r(zj.fit(FORMULA, data, **DESIGNS[name]), R["survey"][name])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("bootstrap", {}),
        ("brr", {"fay": 0.3, "mse": True}),
        ("jackknife", {}),
        ("sdr", {"mse": True}),
        ("other", {"scales": np.arange(1, 13) / 50}),
    ],
)
def test_so_are_replicate_weights(kind, options, data):
    named = data.assign(**{f"r{k}": own for k, own in enumerate(halves(data).T)})
    names = [f"r{k}" for k in range(12)]
    for given in (halves(data), names, named[names]):
        survey = zj.Survey(replicates=given, kind=kind, **options)
        assert_as_in_r(
            zj.fit(FORMULA, named, sampling_weights="w", survey=survey), R["survey"][kind]
        )


def test_an_inflated_model_has_the_variance_of_its_influences(data):
    fit = zj.fit("art ~ fem + ment | ment", data, **FULL)
    assert_as_in_r(fit, R["survey"]["inflated"], 2e-3)  # pscl's Hessian is by differences


def test_the_wald_and_rao_scott_tests_are_regtermtests(data):
    full, null = (zj.fit(formula, data, **FULL) for formula in (FORMULA, "art ~ ment"))
    for name, test in {
        "wald": zj.wald_test(full, "kid5 = ment = 0"),
        "ratio": zj.lrt(null, full),
    }.items():
        np.testing.assert_allclose([test.statistic, test.p_value], R["tests"][name], 1e-5)
    with pytest.raises(zj.ModelError, match="different designs"):
        zj.lrt(zj.fit("art ~ ment", data, sampling_weights="w"), full)


def test_missing_values_and_weights_of_zero_keep_the_design_as_a_domain_does(data):
    inside = (data.phd > 2) & ((data.stratum != 2) | (data.psu != 1))
    for changed in (data.assign(ment=data.ment.where(inside)), data.assign(w=data.w * inside)):
        assert_as_in_r(fit := zj.fit(FORMULA, changed, **FULL), R["survey"]["domain"])
        assert fit.nobs == inside.sum() and isinstance(fit.nobs, int)
    assert_as_in_r(
        zj.fit(FORMULA, data, **FULL, survey=zj.Survey(domain=inside)), R["survey"]["domain"]
    )


def test_the_weights_scale_and_fractions_for_counts_change_nothing(data):
    share = data.groupby("stratum").psu.transform("nunique") / data.N
    survey = zj.Survey(population=share)
    fit = zj.fit(FORMULA, data.assign(w=data.w * 1e-9), **FULL, survey=survey)
    assert_as_in_r(fit, R["survey"]["population"])


def test_averages_are_weighted_and_intervals_use_the_designs_df(data):
    fit = zj.fit(FORMULA, data, **FULL)
    effect = fit.effects("ment").iloc[0]
    mean = np.average(fit.predict(), weights=data.w)
    assert effect["estimate"] == pytest.approx(fit.coef["main", "ment"] * mean)
    margin = stats.t.ppf(0.975, R["survey"]["full"]["df"]) * effect["std_error"]
    assert effect["conf_high"] == pytest.approx(effect["estimate"] + margin)
    assert fit.effects("ment", data=data)["estimate"].iloc[0] == pytest.approx(effect["estimate"])


def test_the_dot_leaves_out_the_design(data):
    fit = zj.fit("art ~ .", data[["art", "ment", "w", "stratum", "psu"]], **FULL)
    assert list(fit.coef["main"].index) == ["Intercept", "ment"]


def test_it_is_saved(data, tmp_path):
    fit = zj.fit(FORMULA, data, **DESIGNS["domain"])
    fit.save(tmp_path / "fit")
    loaded = zj.load(tmp_path / "fit")
    assert_as_in_r(loaded, R["survey"]["domain"])
    assert loaded.summary() == fit.summary() and "19 primary units in 7 strata" in fit.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only")
def test_the_bootstrap_has_the_designs_variance(data):
    """Here the strata differ much, so a bootstrap across them would be several times too wide."""
    data = data.assign(art=data.art + 3 * data.stratum)
    fit = zj.fit("art ~ kid5", data, **FULL, survey=zj.Survey(population="N", domain=DOMAIN))
    boot = fit.bootstrap(1000, seed=1)
    assert boot.resample == "design"
    np.testing.assert_allclose(boot.se, fit.se, rtol=0.12)
    unstratified = zj.fit(
        "art ~ kid5", data, sampling_weights="w", cluster=10 * data.stratum + data.psu
    )
    assert unstratified.se.iloc[0] > 1.5 * fit.se.iloc[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (FULL | {"cluster": "alone"}, "only one primary unit.*'3'"),
        (
            FULL | {"cluster": "stratum", "survey": zj.Survey(lonely="remove")},
            "No stratum has more",
        ),
        (FULL | {"weights": "w"}, "weights= is not available with a survey"),
        (FULL | {"cov": "robust"}, "cov= is not available with a survey"),
        (FULL | {"cluster": ["a", "b"]}, "cluster= is one column"),
        ({"strata": "stratum"}, "need sampling_weights"),
        ({"sampling_weights": -np.ones(915)}, "cannot be negative"),
        ({"sampling_weights": np.r_[np.nan, np.ones(914)]}, "missing in row 0"),
        (FULL | {"survey": zj.Survey(population="w")}, "same in all rows of a stratum"),
        (FULL | {"survey": zj.Survey(population=3)}, "which has 4 sampled"),
        (FULL | {"survey": zj.Survey(population=1)}, "every unit was sampled"),
        (FULL | {"survey": zj.Survey(domain="ment")}, "true or false"),
        (FULL | {"survey": zj.Survey(domain="ment < 0")}, "No row is in the domain"),
        (FULL | {"survey": zj.Survey(domain="psu == 0")}, "no degrees of freedom"),
        (FULL | {"survey": zj.Survey(replicates=["w", "w"], kind="brr")}, "leave out strata"),
        (
            {
                "sampling_weights": "w",
                "survey": zj.Survey(replicates=np.ones((915, 3)), kind="brr"),
            },
            "If they are factors",
        ),
        (FULL | {"penalty": "lasso"}, "not available"),
    ],
)
def test_a_bad_design_is_refused(options, message, data):
    with pytest.raises(ValueError, match=message):
        zj.fit(FORMULA, data, **options)


def test_what_would_ignore_the_design_is_refused(data):
    fit = zj.fit(FORMULA, data, **FULL)
    for use in (
        lambda: fit.aic,
        lambda: zj.compare([fit]),
        lambda: zj.score_test(fit),
        lambda: zj.vuong(fit, fit),
        lambda: zj.Scenario.from_fit(fit),
        lambda: fit.bootstrap(9, resample="parametric"),
        lambda: zj.fit("art ~ (1 | a)", data, **FULL),
        lambda: zj.fit("art ~ s(phd)", data, **FULL),
        fit.cross_validate,
        fit.check,
    ):
        with pytest.raises(zj.ModelError, match="design"):
            use()
    assert "AIC" not in fit.summary()
